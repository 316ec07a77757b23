"""Debian 13's DOLFINx 0.9 and Open MPI, beside this build. `make debian` runs these."""

import subprocess

import numpy as np
import pytest

from tests.cases import TREATED
from tests.helpers import ROOT, cli, finish, frames, summary, write

pytestmark = pytest.mark.debian


def debian(*command, timeout=3600):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    process = subprocess.Popen([ROOT / "tools/debian", *command], start_new_session=True, **pipes)
    done = finish(process, timeout)
    assert done.returncode == 0, done.stdout
    return done.stdout


def theirs(*arguments, ranks):
    debian("mpirun", "-n", str(ranks), "femdiff", *arguments)


def test_no_second_dolfinx_or_mpi_is_installed():
    debian("true")  # the first command builds the tree, and prints what apt installs
    added = debian("pip", "list", "--local").casefold()
    assert "femdiff" in added
    assert not [name for name in ("dolfinx", "fenics", "mpi4py", "mpich", "petsc") if name in added]


def test_the_solver_and_its_ranks():
    folders = "femdiff/solver", "femdiff/storage", "femdiff/cli", "meshes/parallel"
    folders += ("femdiff/runs/test_dolfinx.py",)
    paths = (f"/femdiff/tests/{folder}" for folder in folders)
    print(debian("pytest", "-q", "-n", "2", "-p", "no:cacheprovider", *paths)[-200:])


@pytest.mark.parametrize("demo", ["glioma", "spheroid", "patient"])
def test_the_demos_agree(demo):
    cli("demo", demo, "--out", "ours", timeout=900)
    for ranks in (1, 2):
        theirs("demo", demo, "--out", f"theirs{ranks}", ranks=ranks)
        found = summary(f"theirs{ranks}")
        assert found["versions"]["dolfinx"] == "0.9.0" and "Open MPI" in found["versions"]["mpi"]
        assert found["mass"] == pytest.approx(summary("ours")["mass"], rel=1e-4)


@pytest.mark.parametrize(("first", "second"), [(cli, theirs), (theirs, cli)])
@pytest.mark.parametrize(
    "text", [TREATED, (ROOT / "demos/glioma.toml").read_text()], ids=["treated", "glioma"]
)
def test_a_checkpoint_resumes_on_the_other_build(first, second, text):
    command = "run", write("case.toml", text), "--set=time.save=[100]", "--out"
    cli(*command, "whole")
    first(*command, "parts", "--set=time.end=100", ranks=2)
    second(*command, "parts", "--restart", ranks=3)
    assert summary("parts")["mass"] == pytest.approx(summary("whole")["mass"], rel=1e-4)
    assert np.abs(frames("parts")[-1] - frames("whole")[-1]).max() < 1e-3
