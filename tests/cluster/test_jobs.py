"""Jobs under Slurm on three hosts, against one rank. `make cluster` runs these."""

import os
import re
import time
from pathlib import Path

import numpy as np
import pytest

from tests.cluster.slurm import HOSTS, sh, until
from tests.cohorts import CASE, made_up, save_cohort
from tests.helpers import ROOT, cli, frames, python, summary, table, write

pytestmark = pytest.mark.cluster
SCRIPT = ROOT / "tools/femdiff.sbatch"
GLIOMA = ROOT / "demos/glioma.toml"
# A coarser brain with more steps, so that a run is mostly steps and checkpoints.
LONGER = [
    f"--set={key}"
    for key in (
        "domain.spacing=2",
        "time.step=1",
        "output.report=false",
        "solver.estimate_error=false",
    )
]
CELLS = """
model.p = 0.8
domain = {shape = "box", size = [40, 40], spacing = 1}
boundary = {xmin = 1, xmax = 0}
time.end = 300
automaton = {replicas = 400, seed = 3}
"""


@pytest.fixture(scope="module", autouse=True)
def _launcher():
    vendor = python("-c", "from mpi4py import MPI; print(MPI.get_vendor()[0])").stdout
    os.environ["FEMDIFF_LAUNCHER"] = f"srun --mpi={'pmix' if 'Open' in vendor else 'pmi2'}"


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The longer case on one rank."""
    cli("run", GLIOMA, *LONGER, "--out", folder := tmp_path_factory.mktemp("alone") / "run")
    return folder


def assert_same_run(folder, reference):
    assert summary(folder)["finished"]
    ours, theirs = table(f"{folder}/series.csv"), table(f"{reference}/series.csv")
    assert ours["time"] == pytest.approx(theirs["time"], rel=1e-6)
    assert ours["mass"] == pytest.approx(theirs["mass"], rel=1e-4)
    (*_, times, fields), (*_, saved, expected) = frames(folder), frames(reference)
    assert times == saved and np.abs(fields - expected).max() < 1e-4
    print(f"masses differ by {ours['mass'][-1] / theirs['mass'][-1] - 1:.1e}")


def newest(folder="run"):
    found = Path(folder).glob("checkpoints/checkpoint-*.h5")
    return max((int(file.name.split("-")[1]) for file in found), default=0)


def test_the_glioma_on_three_hosts_of_two_ranks(slurm):
    job = slurm.submit("-N3", "--ntasks-per-node=2", SCRIPT, "run", GLIOMA, "--out", "run")
    assert job.wait() == "COMPLETED" and job.hosts == list(HOSTS) and summary("run")["ranks"] == 6
    assert "warning" not in job.output
    cli("run", GLIOMA, "--out", "alone")
    assert_same_run("run", "alone")


@pytest.mark.parametrize("more", [[], ["--set=automaton.tiled=true", "--set=automaton.replicas=4"]])
def test_the_automaton_on_three_hosts(slurm, more):
    command = "automaton", write("cells.toml", CELLS), *more, "--out"
    assert slurm.submit("-N3", SCRIPT, *command, "run").wait() == "COMPLETED"
    cli(*command, "alone")
    assert summary("run")["ranks"] == 3 and summary("run")["mass"] > 0
    for name in ("series.csv", "profile.csv"):
        assert Path("run", name).read_text() == Path("alone", name).read_text()


def test_a_cohort_on_three_hosts_goes_on_after_a_warning(slurm):
    case, visits, _ = save_cohort(".", made_up(12), [], CASE + "cohort.learn = true\n")
    command = "cohort", case, "--visits", visits, "--out"
    job = slurm.submit("-N3", SCRIPT, *command, "run")
    until(lambda: len([*Path("run").glob("checkpoints/record-*")]) > 6, "some records")
    sh("scancel", "--batch", "--signal=USR1", job.number)
    assert job.wait() == "COMPLETED" and job["Restarts"] == "1"
    cli(*command, "alone")
    for name in ("cohort.csv", "prior.toml"):
        assert Path("run", name).read_text() == Path("alone", name).read_text()


def test_a_job_that_meets_its_time_limit_requeues_itself(slurm):
    # Slurm looks at its limits twice a minute, so the run must last longer than that.
    command = "run", GLIOMA, *LONGER, "--set=time.step=0.03", "--out"
    job = slurm.submit("-N3", "--time=2", "--signal=B:USR1@60", SCRIPT, *command, "run")
    assert job.wait(1800) == "COMPLETED" and int(job["Restarts"]) > 0
    assert job.output.count("Stopped by a signal") == int(job["Restarts"])
    cli(*command, "alone")
    assert_same_run("run", "alone")


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_job_that_fails_on_resuming_is_not_requeued(slurm, launcher, monkeypatch):
    if launcher == "mpiexec":
        monkeypatch.setenv("FEMDIFF_LAUNCHER", "mpiexec")
    command = "run", GLIOMA, *LONGER, "--set=time.step=0.04", "--set=time.checkpoint_every=1"
    job = slurm.submit("-N3", "-n3", SCRIPT, *command, "--out", "run")
    until(newest, "a checkpoint")
    sh("scancel", "--batch", "--signal=USR1", job.number)
    until(lambda: job["Restarts"] == "1", "the requeue")
    assert summary("run")["stopped"] and summary("run")["ranks"] == 3
    Path("run/series.csv").unlink()
    Path("run/series.csv").mkdir()  # so that the next attempt cannot write it
    assert job.wait() == "FAILED" and (job["Restarts"], job["ExitCode"]) == ("1", "1:0")
    assert "Cannot write" in job.output


@pytest.mark.parametrize("trial", range(10))
def test_a_run_outlives_a_killed_host_and_one_that_is_cut_off(slurm, alone, trial):
    rng, faults = np.random.default_rng(trial), [slurm.kill, slurm.cut_off][:: (-1) ** trial]
    command = "run", GLIOMA, *LONGER, "--set=time.checkpoint_every=0.2", "--out", "run"
    job, reached = slurm.submit("-N1-3", "--ntasks-per-node=1", SCRIPT, *command), 0
    for done, fault in enumerate(faults):
        goal = reached + rng.integers(1, 5)
        until(lambda goal=goal: newest() >= goal, "more checkpoints", pause=0.01)
        hosts = job.hosts
        assert len(hosts) == 3 - done
        victim = hosts[(trial // 2 + done) % len(hosts)]
        if (trial // 2) % 2 == done:
            until(lambda: any(Path("run").glob("checkpoints/.partial-*")), "a write", pause=0)
        else:
            time.sleep(rng.uniform(0, 0.2))
        fault(victim)
        until(lambda n=done: job["Restarts"] == str(n + 1), "the requeue")
        reached, torn = newest(), any(Path("run").glob("checkpoints/.partial-*"))
        print(f"{fault.__name__} {victim} of {hosts}; a checkpoint was left unfinished: {torn}")
        if fault == slurm.cut_off and victim == hosts[0]:
            # A file server would by now have freed this host's lock on the folder. Ours cannot.
            slurm.kill(victim)
    assert job.wait() == "COMPLETED" and summary("run")["ranks"] == 1
    resumed = [float(time) for time in re.findall(r"resuming at time (\S+)", job.output)]
    assert len(resumed) == 2 and 0 < resumed[0] < resumed[1] and "damaged" not in job.output
    assert_same_run("run", alone)
