"""The manual's code runs, its references match the product, and imports run one way."""

import ast
import os
import re
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest

import femdiff
import lattice
import meshes
from femdiff.case.values import Section
from femdiff.demonstrations import list_demos

from .helpers import ROOT, finish, summary, write
from .test_patient import save_patient

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    page: re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M) for page in PAGES
}


def shell(script):
    path = f"{Path('bin').resolve()}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    env = {**os.environ, "PATH": path}
    done = finish(
        subprocess.Popen(
            ["bash", "-ec", script], env=env, text=True, start_new_session=True, **pipes
        ),
        400,
    )
    assert done.returncode == 0, done.stderr


def stand_in(name, script):
    Path("bin").mkdir(exist_ok=True)
    write(f"bin/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCKS[page]], ids=lambda page: page.name
)
def test_code_blocks(page):
    # A coarser copy of the case that the first demo leaves, for the pages that build on it.
    if "femdiff demo spheroid" not in page.read_text():
        Path("results/spheroid").mkdir(parents=True)
        coarse = (ROOT / "demos/spheroid.toml").read_text().replace("spacing = 12", "spacing = 30")
        write("results/spheroid/spheroid.toml", coarse + "report = false\n")
        write("case.toml", coarse + "report = false\n")
    stand_in("make", f'exec /usr/bin/env -i PATH=/usr/bin:/bin make -n -C "{ROOT}" "$@"')
    stand_in("srun", 'exec "$@"')
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(code, {})
        elif language in ("sh", "bash"):
            shell(code)
        elif "[fit]" in code:
            x = np.arange(0, 1901, 100)
            gap = {t: np.exp(-((x - 950) ** 2) / (3e4 + 900 * t)) * 20 / (20 + t) for t in (0, 12)}
            pairs = [(t, *pair) for t in gap for pair in zip(x, 1e-3 * (1 - gap[t]), strict=True)]
            rows = [",".join(map(str, row)) for row in pairs]
            case = femdiff.read_case(
                write("page.toml", code), {"domain.spacing": 50, "time.tolerance": 1e-3}
            )
            assert femdiff.fit(case, write("data.csv", "\n".join(rows))).summary["rms"] < 0.1
        else:
            assert language == "toml"
            save_patient()
            Path("later.nii").write_bytes(Path("tumour.nii").read_bytes())
            femdiff.run(write("page.toml", code), "page")
            assert summary("page")["finished"]


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def listed(page, heading):
    """The names in the first column of the tables under a heading."""
    text = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return {
        name
        for cell in re.findall(r"^\| (.*?) \|", text, re.M)
        for name in re.findall(r"`(\w+)`", cell)
    }


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return set(annotation.model_fields)
    return set().union(*map(keys_of, typing.get_args(annotation)))


@pytest.mark.parametrize("section", femdiff.Case.model_fields)
def test_case_reference_matches_the_schema(section):
    assert listed("case-reference.md", section) == keys_of(
        femdiff.Case.model_fields[section].annotation
    )


@pytest.mark.parametrize(
    "package", [femdiff, meshes, lattice], ids=lambda package: package.__name__
)
def test_python_reference_matches_the_public_names(package):
    assert listed("python.md", package.__name__) == set(package.__all__)
    assert all(callable(getattr(package, name)) for name in package.__all__)


def test_every_demo_has_a_test():
    tests = "".join(file.read_text() for file in ROOT.glob("tests/test_*.py"))
    for name in list_demos():
        assert re.search(rf'demo(",|\()\s*"{name}"', tests), name


def test_cylinder_demo():
    result = femdiff.demo("cylinder", overrides={"domain.spacing": 1, "output.report": False})
    assert result.flux["xmin"] * 54.56 / 64 == pytest.approx(1.7 / 12)


FORBIDDEN = {
    "lattice": "dolfinx petsc4py ufl basix mpi4py meshes femdiff",
    "meshes": "femdiff lattice",
    "femdiff/model": "dolfinx petsc4py femdiff.solver femdiff.case femdiff.results femdiff.studies",
    "femdiff/solver": "femdiff.case femdiff.results femdiff.studies",
    "femdiff/case": "dolfinx femdiff.solver femdiff.results femdiff.studies",
    "femdiff/results": "femdiff.studies femdiff.commands femdiff.execution",
}


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_run_one_way(folder):
    for file in (ROOT / folder).rglob("*.py"):
        package = file.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                level = getattr(node, "level", 0)
                base = [
                    *package[: len(package) - level + 1 if level else 0],
                    getattr(node, "module", None),
                ]
                for alias in node.names:
                    name = ".".join(filter(None, [*base, alias.name])) + "."
                    assert not name.startswith(tuple(f"{m}." for m in FORBIDDEN[folder].split())), (
                        file
                    )
