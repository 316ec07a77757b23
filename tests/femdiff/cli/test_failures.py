"""Faults end a job at once, with one message and with earlier results intact."""

import gzip
import os
import resource
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
from tests.cases import BRAIN, CASES, TREATED, save_phantom
from tests.helpers import ROOT, cli, finish, frames, long, python, start, summary, write

SMALL = """
model.p = 1
domain = {shape = "box", size = [3], spacing = 1}
time.end = 1
output.report = false
"""


@contextmanager
def small_disk(options):
    Path("disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", options, "tmpfs", "disk"], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount")
    try:
        yield
    finally:
        subprocess.run(["umount", "-l", "disk"], check=True)


@pytest.mark.parametrize(("size", "ranks"), [("3m", 1), ("2900k", 2)])
@pytest.mark.slow
def test_a_full_disk(size, ranks):
    case = write("case.toml", TREATED)
    with small_disk(f"size={size}"):
        done = cli("run", case, "--out", "disk/out", "--quiet", ranks=ranks, status=1, timeout=60)
        assert done.stderr.count("\n") == 1 and "No space left" in done.stderr
        assert len(femdiff.load("disk/out").times) > 1 and len(frames("disk/out")[2]) > 1
        shutil.copytree("disk/out", "out")
    assert femdiff.run(case, "out", restart=True).summary["finished"]


def test_an_unwritable_folder():
    with small_disk("ro"):
        done = cli(
            "run", write("case.toml", TREATED), "--out", "disk/out", ranks=2, status=2, timeout=60
        )
    assert done.stderr.count("\n") == 1 and "Cannot write to disk/out" in done.stderr


FAULTY = """
import sys, femdiff.cli, femdiff.solver.operator as module
from mpi4py import MPI
rate, calls = module.Operator.rate_and_defect, []
def faulty(*arguments):
    calls.append(1)
    if MPI.COMM_WORLD.rank == 1 and len(calls) > 150:
        raise ZeroDivisionError("on rank one alone")
    return rate(*arguments)
module.Operator.rate_and_defect = faulty
"""


@pytest.mark.parametrize(
    "call",
    [
        "sys.exit(femdiff.cli.main(['run', 'case.toml', '--out', 'out']))",
        "femdiff.run('case.toml', 'out')",
    ],
    ids=["command", "script"],
)
@pytest.mark.slow
def test_an_exception_on_one_rank_ends_all(call):
    write("case.toml", TREATED)
    done = finish(start("-c", FAULTY + call, ranks=2), 60)
    assert done.returncode != 0 and done.stderr.count("ZeroDivisionError: on rank one alone") == 1
    assert len(femdiff.load("out").times) > 1


ALONE = """
import os, select, threading, time
from femdiff.cli.launch import launch
from meshes.parallel.launchers import guard_script
from mpi4py import MPI
def fail(reader):
    if MPI.COMM_WORLD.rank == 0:
        MPI.COMM_WORLD.recv()
    source, sink = os.pipe()
    os.dup2(sink, 2)
    reader(source)
    raise ZeroDivisionError("on rank one alone")
def slow(source):
    def read():
        while select.select([source], [], []):
            time.sleep(1)
            os.splice(source, log, 1 << 16)
    log = os.open("log", os.O_WRONLY | os.O_CREAT)
    threading.Thread(target=read, daemon=True).start()
"""
ENTRIES = {
    "command": "launch(lambda: fail({}))",
    "script": "guard_script(); fail({})",
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.slow
def test_the_abort_waits_for_a_launcher_that_is_slow_to_read(entry):
    python("-c", ALONE + ENTRIES[entry].format("slow"), ranks=2, status=1, timeout=60)
    assert Path("log").read_text().count("ZeroDivisionError: on rank one alone") == 1


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("reader", ["os.close", long("lambda source: None")], ids=["gone", "deaf"])
def test_the_job_ends_though_nobody_reads_the_message(entry, reader):
    python("-c", ALONE + ENTRIES[entry].format(reader), ranks=2, status=1, timeout=60)


def test_a_wrong_flag_is_named_before_any_rank_leaves(monkeypatch, capsys):
    """Open MPI and srun --kill-on-bad-exit end the job at the first bad status."""
    from femdiff.cli import main

    def outcome(rank):
        waits = []
        monkeypatch.setattr("time.sleep", waits.append)
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
        monkeypatch.setenv("SLURM_PROCID", str(rank))
        with pytest.raises(SystemExit, match="2"):
            main(["run", "case.toml", "--fast"])
        return "--fast" in capsys.readouterr().err, bool(waits)

    assert (outcome(0), outcome(1)) == ((True, False), (False, True))
    monkeypatch.setenv("FEMDIFF_INDEPENDENT", "1")
    assert outcome(1) == (True, False)


def test_a_solve_that_fails_exits_1():
    done = cli(
        "run",
        write("c.toml", TREATED),
        "--set",
        "petsc.snes_max_it=0",
        "--quiet",
        ranks=2,
        status=1,
    )
    assert done.stderr.count("\n") == 1 and not summary("results/c")["finished"]


def test_a_launcher_of_another_mpi_is_noticed():
    foreign = {**os.environ, "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    done = cli("run", write("case.toml", SMALL), env=foreign, status=2)
    assert (
        "another MPI" in done.stderr and "mpiexec" in done.stderr and not Path("results").exists()
    )
    cli("run", "case.toml", env={**foreign, "FEMDIFF_INDEPENDENT": "1"})


@pytest.mark.slow
def test_as_many_ranks_as_cells_and_more():
    case = write("case.toml", SMALL + "\nboundary.xmin = 1")
    cli("run", case, "--out", "three", ranks=3)
    assert summary("three")["mass"] == pytest.approx(femdiff.run(case).mass)
    assert "at most that many ranks" in cli("run", case, "--out", "four", ranks=4, status=2).stderr


@pytest.mark.parametrize(
    "name",
    [
        "brain",
        long("tetrahedra"),
        long("steady"),
    ],
)
@pytest.mark.parametrize("counts", [[3, 8], long([2, 4])])
@pytest.mark.slow
def test_any_number_of_ranks_agree(name, counts):
    save_phantom()
    case = write("case.toml", CASES[name].replace("end = 100, save = [50]", "end = 20"))
    alone = femdiff.run(femdiff.read_case(case, {"output.report": False}), "1")
    for ranks in counts:
        cli("run", case, "--out", ranks, "--set", "output.report=false", ranks=ranks)
        assert femdiff.load(str(ranks)).density() == pytest.approx(alone.density(), abs=1e-6)


def two_gigabytes():
    resource.setrlimit(resource.RLIMIT_AS, (2_000_000_000,) * 2)


@pytest.mark.parametrize(
    ("command", "text", "setting", "message"),
    [
        ("run", SMALL, "domain={shape='box', size=[9,9,9], spacing=1e-4}", "FEMDIFF_MAX_NODES"),
        ("run", SMALL, "domain={shape='ball', radius=9, spacing=1e-300}", "FEMDIFF_MAX_NODES"),
        ("automaton", SMALL, "domain.size=[1e5,1e5]", "FEMDIFF_MAX_SITES"),
        ("run", SMALL, f"time.save={[k / 1e5 for k in range(11_000)]}", "FEMDIFF_MAX_FRAMES"),
        ("run", BRAIN, "domain.spacing=0.001", "FEMDIFF_MAX_VOXELS"),
        ("run", BRAIN, "domain.white=huge.nii.gz", "FEMDIFF_MAX_VOXELS"),
        ("run", BRAIN, "domain.white=large.nii.gz", "too short for the shape"),
    ],
    ids=["box", "ball", "lattice", "frames", "brain", "huge header", "large header"],
)
@pytest.mark.slow
def test_absurd_sizes_are_refused_before_memory_is_taken(command, text, setting, message):
    save_phantom()
    for name, side in (("huge", 30_000), ("large", 750)):
        header = nibabel.Nifti1Image(np.zeros((2, 2, 2)), np.eye(4)).header
        header.set_data_shape([side] * 3)
        Path(f"{name}.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    case = write("case.toml", text)
    done = cli(command, case, "--set", setting, status=2, timeout=60, preexec_fn=two_gigabytes)
    assert message in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.slow
def test_the_form_cache_survives_rivals_damage_and_having_no_home():
    case = write("case.toml", SMALL)
    env = {**os.environ, "XDG_CACHE_HOME": str(Path("cache").resolve())}
    rivals = [start("-m", "femdiff", "run", case, "--out", k, env=env) for k in range(2)]
    assert [finish(rival, 120).returncode for rival in rivals] == [0, 0]
    forms = [*Path("cache").glob("*/forms-*/*.so")]
    assert [os.truncate(library, 6000) for library in forms]
    broken = {**env, "CC": "false"}
    complaint = cli("run", case, "--out", 2, "--quiet", env=broken, status=1).stderr
    assert complaint.startswith("error: The C compiler 'false' cannot build a form")
    cli("run", case, "--out", 3, env=env, ranks=2)
    cli("run", case, "--out", 4, env=broken)  # the cache has healed
    cli("run", case, "--out", 5, env={**env, "XDG_CACHE_HOME": "/dev/null/cache"})


@pytest.mark.slow
def test_the_kernel_cache_survives_damage_and_a_read_only_install():
    shutil.copytree(ROOT / "lattice", "lattice", ignore=shutil.ignore_patterns("__pycache__"))
    script = "import lattice as l; print(l.steady_mean_field(l.cylinder(3, 4), l.Rule(0.5))[5])"
    assert float(python("-c", script).stdout) == pytest.approx(0.5)
    damaged = [file.write_bytes(file.read_bytes()[:40]) for file in Path("lattice").rglob("*.nb?")]
    assert damaged and float(python("-c", script).stdout) == pytest.approx(0.5)
    shutil.rmtree("lattice/__pycache__")
    write("lattice/__pycache__", "in the way, even for root")
    nowhere = {**os.environ, "XDG_CACHE_HOME": "/dev/null/cache", "HOME": "/dev/null"}
    assert float(python("-c", script, env=nowhere).stdout) == pytest.approx(0.5)
