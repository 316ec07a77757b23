"""`make lint` holds the layers. These tests show that it can fail, and what it cannot see."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import femdiff
from tests.helpers import ROOT, cli, python

PACKAGES = "femdiff", "meshes", "lattice"


def copy_source():
    for package in PACKAGES:
        shutil.copytree(ROOT / package, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", ".")


@pytest.mark.parametrize(
    ("file", "line", "broken"),
    [
        ("femdiff/model/laws.py", "", None),
        ("femdiff/model/laws.py", "from ..runs import solve", "The layers of femdiff"),
        (
            "femdiff/case/dates.py",
            "def f():\n from ..storage import files",
            "The layers of femdiff",
        ),
        ("femdiff/model/laws.py", "from femdiff import run", "No way up through the public names"),
        ("femdiff/loose.py", "", "The layers of femdiff"),
        ("femdiff/runs/summary.py", "if TYPE_CHECKING:\n from . import recorder", "No circles"),
        ("meshes/image.py", "from .scans import maps", "The layers of meshes"),
        ("lattice/theory/radii.py", "from ..replicas import groups", "The layers of lattice"),
        ("lattice/rule.py", "import meshes", "The packages"),
    ],
)
def test_a_planted_import_fails_the_check(file, line, broken):
    copy_source()
    with open(file, "a") as source:
        source.write(f"\n{line}\n")
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == bool(broken), done.stdout
    assert f"{broken} BROKEN" in done.stdout if broken else "0 broken" in done.stdout


def test_help_loads_nothing_heavy():
    script = """
import sys, femdiff.cli
try:
    femdiff.cli.main(["--help"])
finally:
    assert not {"numpy", "mpi4py", "pydantic"} & set(sys.modules)
"""
    text = python("-c", script).stdout
    for file in ROOT.glob("femdiff/commands/[a-z]*.py"):
        assert f"    {file.stem}" in text and file.stem in femdiff.__all__
    assert "--restart" in cli("compare", "--help").stdout


def test_the_demos_import_public_names_only():
    for file in ROOT.glob("demos/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGES):
                assert node.module in (*PACKAGES, "femdiff.figures"), file
                public = __import__(node.module, fromlist=["__all__"]).__all__
                assert {alias.name for alias in node.names} <= set(public), file


# For each row of "Where a new thing goes": the file, what is added to it, and a use of that.
ROWS = {
    "law": (
        "femdiff/model/laws.py",
        """
class Cubic(Law):
    def _diffusivity(self, density): return 4 * density**3
    def _potential(self, density): return density**4
""",
        """
from femdiff.model.laws import Cubic
line = meshes.box(1, 0.125)
found = femdiff.solve(femdiff.Model(Cubic()), line, fixed={"xmin": 1, "xmax": 0}, steady=True)
assert abs(found.density()[4] - 0.5**0.25) < 1e-6
""",
    ),
    "shape": (
        "meshes/shapes.py",
        """
def rod(comm=MPI.COMM_WORLD):
    grid = Grid(comm, (8,), np.zeros(1), np.eye(1))
    grid.boundaries["tip"] = grid.face(0, last=True)
    return grid
""",
        """
from meshes.shapes import rod
assert abs(femdiff.solve(MODEL, rod(), fixed={"tip": 0.5}, steady=True).mass - 4) < 1e-6
""",
    ),
    "format": (
        "meshes/files/formats.py",
        """
import numpy as np
from .raw import Block
def read_corners(source):
    points = np.loadtxt(source.path)
    return Content(points, [Block("triangle", np.arange(len(points)).reshape(-1, 3), {})])
READERS[".corners"] = read_corners
""",
        """
open("a.corners", "w").write("0 0 0\\n2 0 0\\n0 3 0")
assert abs(meshes.read_mesh("a.corners").measure - 3) < 1e-12
""",
    ),
    "treatment": (
        "femdiff/model/treatment.py",
        """
class Halving(Treatment):
    def __init__(self, times): self.times = times
    def apply(self, frame, domain): return Jump(0.5)
""",
        """
open("c.toml", "a").write("treatment = [{kind = 'halving', times = [1]}]")
assert abs(femdiff.run("c.toml").mass - 1) < 1e-12
""",
    ),
    "warning": (
        "femdiff/notices.toml",
        '[too-kind]\nmessage = "{who} is too kind."\nadvice = "Be firm."',
        """
assert femdiff.notices.notice("too-kind", who="It") == "It is too kind. [too-kind]"
femdiff.read_case("c.toml", {"output.silence": "too-kind"})
""",
    ),
    "command": (
        "femdiff/commands/again.py",
        """\"""Solve a case again.\"""
from ..runs.cases import run_in
from ._shared import case_command
@case_command
def again(case, folder, progress) -> object: return run_in(case, folder, progress)
""",
        """
assert not femdiff.cli.main(["again", "c.toml"])
assert femdiff.load("results/c-again").mass == 2
""",
    ),
}


@pytest.mark.parametrize("row", ROWS)
def test_a_new_thing_needs_only_the_file_that_the_architecture_names(row):
    file, addition, use = ROWS[row]
    assert f"`{file.replace('again', '<name>')}`" in (ROOT / "docs/architecture.md").read_text()
    copy_source()
    with open(file, "a") as source:
        source.write(addition)
    Path("c.toml").write_text(
        "model.p = 0.5\ndomain = {shape = 'box', size = [2], spacing = 1}\n"
        "initial.value = 1\ntime.end = 2\noutput.report = false\n"
    )
    start = "import femdiff.cli, femdiff.notices, meshes\n"
    python("-c", f"{start}MODEL = femdiff.Model(femdiff.ContactLaw(0.5))\n{use}")
