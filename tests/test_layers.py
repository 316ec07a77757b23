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
