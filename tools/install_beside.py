"""Install femdiff into a Python that has DOLFINx already, without a second DOLFINx or MPI.

Run it with that Python, in a virtual environment made with --system-site-packages or in conda's.
"""

import argparse
import importlib.util
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
THEIRS = ("dolfinx-solver-real", "mpi4py")  # these would bring an MPI, or miss the cluster's
OLDEST = {"fenics-dolfinx": (0, 9), "mpi4py": (4, 0), "numpy": (2, 1)}
BUILT_AGAINST = ("numpy",)  # so pip must leave it as it is


def requirements(dev: bool) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = project["dependencies"] + project["optional-dependencies"]["dev"] * dev
    wanted = [line for line in listed if re.split(r"[^\w-]", line)[0] not in THEIRS]
    return wanted + [f"{name}=={metadata.version(name)}" for name in BUILT_AGAINST]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dev", action="store_true", help="editable, and with the tests' packages")
    dev = parser.parse_args().dev
    if missing := [n for n in ("dolfinx", "petsc4py", "mpi4py") if not importlib.util.find_spec(n)]:
        sys.exit(
            f"{sys.executable} cannot import {', '.join(missing)}. Load the cluster's DOLFINx "
            "first, and make the virtual environment with --system-site-packages."
        )
    for name, least in OLDEST.items():
        if tuple(map(int, re.findall(r"\d+", found := metadata.version(name))[:2])) < least:
            sys.exit(f"femdiff needs {name} {least[0]}.{least[1]} or later, but this has {found}.")
    for arguments in (requirements(dev), ["--no-deps", *["--editable"] * dev, str(ROOT)]):
        command = [sys.executable, "-m", "pip", "install", *arguments]
        if status := subprocess.run(command, check=False).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main()
