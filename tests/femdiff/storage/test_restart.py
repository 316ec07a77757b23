"""Kills, signals and restarts."""

import os
import shutil
import signal
import time
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import femdiff
import meshes
from femdiff import InputError, read_case
from meshes.parallel.libraries import load_h5py
from tests.cases import CYLINDER, SPHEROID, TREATED
from tests.helpers import ROOT, cli, finish, frames, long, start, summary, table, write


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process, 1).stderr
        time.sleep(0.002)


def kill_at(step, case, ranks):
    """Run a case into the folder out, and kill all its processes once it has that many steps."""
    process = start("-m", "femdiff", "run", case, "--out", "out", ranks=ranks)
    wait_for(lambda: Path("out").exists() and steps_done("out") >= step, process)
    for pid in reversed(descendants(process.pid)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert finish(process, 30).returncode != 0


def descendants(pid):
    found = [pid]
    for parent in found:
        for children in Path(f"/proc/{parent}/task").glob("*/children"):
            found += map(int, children.read_text().split())
    return found


def checkpoints(folder):
    return sorted(Path(folder).glob("checkpoints/checkpoint-*.h5"))


def steps_done(folder):
    return max((int(file.name.split("-")[1]) for file in checkpoints(folder)), default=0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    case = write(folder / "case.toml", TREATED)
    assert femdiff.run(read_case(case, {"time.checkpoint_every": 600}), folder).summary["min"] == 0
    return folder


def assert_same(folder, whole):
    assert summary(folder)["finished"] and frames(folder)[2] == frames(whole)[2]
    assert np.abs(frames(folder)[3] - frames(whole)[3]).max() < 1e-9
    for name in ("series.csv", "probes.csv", "profile.csv"):
        found, wanted = table(Path(folder, name)), table(whole / name)
        for column in set(wanted) - {"newton_iterations", "linear_iterations", "rejected_steps"}:
            assert found[column] == pytest.approx(wanted[column], rel=1e-7, abs=1e-7), column
    assert not list(Path(folder).rglob(".partial*"))


@pytest.mark.parametrize("seed", [0, 1, 2, *(long(k) for k in range(3, 20))])
@pytest.mark.slow
def test_killed_and_resumed(seed, whole):
    rng, case = np.random.default_rng(seed), write("case.toml", TREATED)
    process = start("-m", "femdiff", "run", case, "--out", "out", ranks=1 + seed // 2 % 2)
    step = rng.integers(0, summary(whole)["steps"] - 25)
    wait_for(lambda: Path("out").exists() and steps_done("out") >= step, process)
    family = descendants(process.pid)
    if seed % 2:  # in the middle of writing a file
        wait_for(lambda: any(Path("out").rglob(".partial*")), process)
    else:
        time.sleep(rng.uniform(0, 0.02))
    for pid in reversed(family):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert finish(process, 30).returncode != 0
    if Path("out/summary.json").exists():
        saved = femdiff.load("out")
        assert not saved.summary["finished"] and len(frames("out")[2]) >= len(saved.times)
        assert saved.density() == pytest.approx(
            femdiff.load(whole).density(saved.times[-1]), abs=1e-9
        )
    cli("run", case, "--out", "out", "--restart", ranks=1 + (seed + 1) % 3)
    assert_same("out", whole)


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 2), (signal.SIGUSR1, 1)])
def test_a_signal_saves_and_stops(number, ranks, whole):
    slow = write("case.toml", TREATED.replace("checkpoint_every = 0", 'checkpoint_every = "1 h"'))
    process = start("-m", "femdiff", "run", slow, "--out", "out", ranks=ranks)
    wait_for(Path("out/fields/density-0000.h5").exists, process)
    os.kill(descendants(process.pid)[-1], number)  # one rank is enough
    done = finish(process, 60)
    assert done.returncode == 1 and "Continue with --restart" in done.stderr
    assert len(checkpoints("out")) == 1 and not summary("out")["finished"]
    femdiff.run(slow, "out", restart=True)
    assert_same("out", whole)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_to_the_launcher(number, whole):
    slow = write("case.toml", TREATED.replace("checkpoint_every = 0", 'checkpoint_every = "1 h"'))
    process = start("-m", "femdiff", "run", slow, "--out", "out", ranks=2)
    wait_for(Path("out/fields/density-0000.h5").exists, process)
    process.send_signal(number)
    done = finish(process, 60)
    if number == signal.SIGUSR1 or MPI.get_vendor()[0] != "Open MPI":  # which does not wait
        assert done.returncode == 1 and summary("out")["stopped"] and len(checkpoints("out")) == 1
    femdiff.run(slow, "out", restart=True)
    assert_same("out", whole)


@pytest.mark.slow
def test_two_jobs_cannot_share_a_folder():
    case = write("case.toml", TREATED)
    process = start("-m", "femdiff", "run", case, "--out", "out")
    wait_for(lambda: checkpoints("out"), process)
    process.send_signal(signal.SIGSTOP)
    try:
        for option in ({"restart": True}, {"overwrite": True}):
            with pytest.raises(InputError, match="Another job is writing"):
                femdiff.run(case, "out", **option)
    finally:
        process.send_signal(signal.SIGCONT)
    assert finish(process, 120).returncode == 0


@pytest.mark.slow
def test_extending_a_run_and_falling_back(whole):
    case = write("case.toml", TREATED)
    femdiff.run(read_case(case, {"time.end": 100}), "out", restart=True)
    older, newest = checkpoints("out")
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes(data)
    shutil.copytree("out", "broken")
    assert "is damaged" in cli("run", case, "--out", "out", "--restart", timeout=60).stderr
    assert frames("out")[2] == frames(whole)[2]
    assert np.abs(frames("out")[3] - frames(whole)[3]).max() < 1e-4
    Path("broken/checkpoints", older.name).write_bytes(b"")
    with pytest.raises(InputError, match="Every checkpoint"):
        femdiff.run(case, "broken", restart=True)
    assert femdiff.load("broken").times[-1] == 100


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"model.p": 0.8}, "model.p was 0.9 and is 0.8"),
        ({"domain.spacing": 2}, "domain.spacing was 1.0 and is 2.0"),
        ({"treatment.2.dose": 3}, "treatment.2.dose was 2.0"),
        ({"time.end": 150}, "is at 200 already"),
    ],
)
def test_a_changed_case_is_refused(overrides, message, whole):
    before = (whole / "series.csv").read_text()
    with pytest.raises(InputError, match=message):
        femdiff.run(read_case(whole / "case.toml", overrides), whole, restart=True)
    assert (whole / "series.csv").read_text() == before


def test_a_mesh_that_comes_out_differently_is_refused(monkeypatch):
    case = read_case(ROOT / "tests" / "format1" / "case.toml")
    femdiff.run(case, "out")
    box = meshes.box  # as when another release of gmsh meshes the same shape
    monkeypatch.setattr(meshes, "box", lambda size, spacing, comm: box(size, spacing / 2, comm))
    with pytest.raises(InputError, match="the mesh has changed"):
        femdiff.run(case, "out", restart=True)


@pytest.mark.parametrize(
    "text",
    [SPHEROID + "automaton.replicas = 60000", CYLINDER.replace("0.002", "0.0002")],
    ids=["transient", "steady"],
)
@pytest.mark.slow
def test_an_ensemble_resumes_to_the_very_same_result(text):
    case = write("case.toml", text)
    wanted = femdiff.automaton(case, "whole")
    process = start(
        "-m", "femdiff", "automaton", case, "--out", "out", "--set", "time.checkpoint_every=0.2"
    )
    wait_for(lambda: checkpoints("out"), process)
    process.terminate()
    done = finish(process, 60)
    assert done.returncode == 1 and "--restart" in done.stderr
    cli("automaton", case, "--out", "out", "--restart", ranks=2)
    found = femdiff.load("out")
    assert np.array_equal(found.profile().density, wanted.profile().density)
    assert np.array_equal(found.profile().error, wanted.profile().error)
    assert found.summary["flux"] == wanted.summary["flux"]
    assert np.array_equal(frames("out")[3], frames("whole")[3])


def test_format_1_opens_and_resumes():
    shutil.copytree(ROOT / "tests" / "format1", "kept")
    stored = femdiff.load("kept/results")
    assert stored.times == [0, 2, 6] and stored.frame().cavity.any()
    assert stored.sample([6, 2]) == pytest.approx(table("kept/results/probes.csv")["probe_1"][-1])
    assert stored.frame().masses(stored.domain).sum() == pytest.approx(stored.mass)
    longer = read_case("kept/case.toml", {"time.end": 10, "time.save": [2, 6]})
    resumed, direct = (
        femdiff.run(longer, "kept/results", restart=True),
        femdiff.run(longer, "direct"),
    )
    assert resumed.times == [0, 2, 6, 10]
    assert resumed.density() == pytest.approx(direct.density(), abs=1e-4)
    write("direct/summary.json", '{"format": 3}')
    with pytest.raises(InputError, match="later femdiff"):
        femdiff.load("direct")


def test_a_treatment_still_to_come_may_be_added():
    shutil.copytree(ROOT / "tests" / "format1", "kept")
    dose = '[[treatment]]\nkind = "radiation"\ntimes = [{}]\ndose = 2\nalpha = 1\n'
    text, keys = Path("kept/case.toml").read_text(), {"time.end": 9, "time.save": [2, 6]}
    past, future = (read_case(write("c.toml", text + dose.format(t)), keys) for t in (6, 7))
    with pytest.raises(InputError, match=r"treatment\.3\.kind was not set"):
        femdiff.run(past, "kept/results", restart=True)
    resumed = femdiff.run(future, "kept/results", restart=True)
    assert resumed.density() == pytest.approx(femdiff.run(future, "direct").density(), abs=1e-6)


@pytest.mark.slow
def test_a_block_that_was_written_wrongly_is_noticed():
    """The file's own checksum is taken after the fault, and so holds."""
    case = write("case.toml", TREATED)
    cli("run", case, "--set=time.end=30", "--out=out", ranks=2)
    newest = checkpoints("out")[-1]
    with load_h5py().File(newest, "r+") as file:
        file["density"][-1] = 0.5
    newest.rename(newest.with_stem(f"{newest.stem[:-8]}{zlib.crc32(newest.read_bytes()):08x}"))
    done = cli("run", case, "--set=time.end=31", "--out=out", "--restart")
    assert "is damaged, so an earlier one is used" in done.stderr
