"""Every loop in C runs under the address and undefined-behaviour sanitisers."""

import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import femdiff
import meshes
from femdiff.compiling import compiler
from femdiff.native import Loops
from tests.cases import CASES, TREATED, save_phantom
from tests.femdiff.solver.test_adjoint import gradient, setting
from tests.femdiff.solver.test_populations import starving
from tests.femdiff.test_native import SOURCE
from tests.helpers import ROOT, python, write


def run_every_loop():
    from femdiff.solver.line import Line

    for name in [*CASES, "treated"]:
        keys = {"output.report": False, "time.checkpoint_every": 1e3}
        femdiff.run(femdiff.read_case(f"{name}.toml", keys))
    model = femdiff.Model(femdiff.PowerLaw(1.5))
    smooth = meshes.smooth_brain(meshes.brain("white.nii.gz", "grey.nii.gz"), 3)
    femdiff.solve(model, smooth, initial=0.5, times=1, out="painted")
    seed = femdiff.Ball([80, 70], 4)
    for petsc in ({}, {"snes_type": "newtonls"}):
        femdiff.solve(model, meshes.box([163, 131], 1), initial=seed, times=5, petsc=petsc)
    gradient(*setting("large"))
    line = meshes.box(10, 1, comm=MPI.COMM_SELF)
    own = femdiff.Model(model.law, "0.1 * x", "1 + x * t", reaction="growth * rho * log(1 / rho)")
    assert Line(line, []).solve(own, np.full(11, 0.1), np.arange(4.0)) is not None
    femdiff.solve(own, meshes.box([3, 3], 0.5), fixed={"xmin": {"flux": "1 - rho"}}, times=0.1)
    for domain in (meshes.box([163, 131], 1), meshes.ball(9, 2), meshes.box(21, 1)):
        start = femdiff.Ball([4] * domain.axes, 3)
        cells = replace(starving("0.5 * step(0.9 - air)"), motility="1 + 0.01 * x")
        drug = femdiff.Chemotherapy([1], 1, 1, into="dead")
        femdiff.solve(cells, domain, initial=start, times=3, treatments=drug)


def read_past_the_end():
    Loops(write("sum.c", SOURCE)).scaled_sum(1001, 1, np.ones(1000))


def sanitised(function, **options):
    runtime = subprocess.check_output([*compiler(), "-print-file-name=libasan.so"], text=True)
    environment = os.environ | {
        "CC": " ".join([*compiler(), "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]),
        "LD_PRELOAD": f"{runtime.strip()} libstdc++.so.6",  # whose exceptions it must find
        "ASAN_OPTIONS": "detect_leaks=0",
        "XDG_CACHE_HOME": str(Path("cache").resolve()),
        "PYTHONPATH": str(ROOT),
    }
    script = f"from {__name__} import *; {function.__name__}()"
    return python("-c", script, env=environment, timeout=900, **options)


@pytest.mark.slow
def test_the_loops_stay_within_their_arrays():
    assert "heap-buffer-overflow" in sanitised(read_past_the_end, status=1).stderr
    save_phantom()
    for name, text in {**CASES, "treated": TREATED}.items():
        write(f"{name}.toml", text)
    sanitised(run_every_loop, ranks=2)
    built = {library.stem.rpartition("-")[2] for library in Path("cache").glob("*/loops/*.so")}
    assert built == {"sum", *(source.stem for source in ROOT.glob("femdiff/**/*.c"))}
