"""Other packages with our names, and libraries that are loaded only when needed."""

import shutil
from pathlib import Path

import pytest

from tests.helpers import ROOT, cli, python, write

SCRIPT = "import femdiff; print(femdiff.ContactLaw(0.5)(0.2))"
RUN = """
import sys
from femdiff.cli import main
sys.argv[1:] = "demo spheroid --set domain.spacing=60 --set output.report=false".split()
assert main() == 0
print("loaded:", *(name for name in {heavy} if name in sys.modules))
"""


def test_folders_of_data_with_our_names_do_no_harm():
    for name in ("meshes", "lattice"):
        Path(name).mkdir()
        write(f"{name}/notes.py", "raise SystemExit('this must not run')")
    assert "The case is valid" in cli("check", ROOT / "demos/cylinder.toml").stdout


@pytest.mark.parametrize("name", ["meshes/__init__.py", "meshes.py", "lattice.py"])
def test_a_module_that_hides_ours_is_named(name):
    Path(name).parent.mkdir(exist_ok=True)
    write(name, "raise SystemExit('this must not run')")
    text = f"{Path(name.removesuffix('/__init__.py')).resolve()} hides femdiff's own package"
    assert cli("--help", status=2).stderr.startswith(f"error: {text}")
    assert f"ImportError: {text}" in python("-c", SCRIPT, status=1).stderr


def test_a_package_that_pip_wrote_over_ours_is_named():
    for name in ("femdiff", "meshes", "lattice"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__"))
    write("lattice/__init__.py", '"""Another project."""')
    assert "'lattice' was overwritten" in cli("demo", status=2).stderr


def test_a_plain_run_loads_no_library_that_it_does_not_need():
    heavy = "matplotlib nibabel nilearn numba pydicom SimpleITK skimage vtkmodules meshio".split()
    assert python("-c", RUN.format(heavy=heavy)).stdout.endswith("loaded:\n")
