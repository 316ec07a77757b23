"""Solving only where the tumour can reach must not change the answer."""

import numpy as np
import pytest

import meshes
from femdiff import Ball, ContactLaw, Gaussian, Model, Output, PowerLaw, load, read_case, run, solve
from tests.cases import LINE
from tests.helpers import cli, python, write

SEED = Gaussian([50, 60], 3, 0.5)
CASES = {
    "linear": (
        Model(ContactLaw(0.5, diffusivity=0.13), 0.025),
        {"initial": SEED, "times": [100, 300]},
    ),
    "sharp": (
        Model(ContactLaw(1, diffusivity=0.13), 0.025),
        {"initial": Ball([50, 60], 4), "times": 400},
    ),
    "reservoir": (Model(PowerLaw(1, 0.5)), {"fixed": {"xmin": 1, "ymax": 0}, "times": 200}),
    "faint second seed": (
        Model(PowerLaw(0, 0.02), 0.1),
        {
            "initial": lambda x: (x[0] < 3) + 1e-10 * (np.hypot(x[0] - 150, x[1] - 70) < 3),
            "times": 250,
        },
    ),
}


def difference(model, domain, **options):
    near, whole = (solve(model, domain, restrict=flag, **options) for flag in (True, False))
    assert near.summary["budget"]["error"] < 1e-12
    return max(np.abs(near.density(t) - whole.density(t)).max() for t in near.times), near


@pytest.mark.parametrize("estimate", ["good", "far too small"])
@pytest.mark.parametrize("name", CASES)
def test_a_region_changes_nothing(name, estimate, monkeypatch):
    from femdiff.model import reach

    if estimate != "good":
        monkeypatch.setattr(reach, "_distance", lambda *_: 0.0)
    model, options = CASES[name]
    change, near = difference(model, meshes.box([220, 140], 1), **options)
    assert change < 1e-6
    assert estimate != "good" or (near.density() == 0).mean() > 0.3


@pytest.mark.long
@pytest.mark.parametrize(("spacing", "p", "days"), [(1, 0.5, 300), (2, 0.5, 900), (2, 0.95, 1100)])
def test_in_the_atlas_until_a_hemisphere_is_full(spacing, p, days):
    model, brain = (
        Model(ContactLaw(p, "fcc", 0.13), 0.025),
        meshes.brain(atlas="mni152", spacing=spacing),
    )
    change, near = difference(
        model, brain, initial=Gaussian([28, 10, 30], 3, 0.5), times=[days / 2, days]
    )
    print(change, near.summary["volumes"]["0.16"] / brain.measure)
    assert change < 1e-6


def test_a_long_extension_is_warned_of():
    keys = {"model": {"p": 0.5, "growth": 0.5}, "initial": {"shape": "ball", "radius": 3}}
    keys |= {"domain.size": [150, 150], "time.tolerance": 1e-2}
    for end, warned in ((5, False), (6, False), (60, True)):
        case = read_case(write("c.toml", LINE), {**keys, "time.end": end})
        assert ("left out densities" in str(run(case, restart=True).warnings)) == warned


def test_live_nodes_among_triangles():
    model = Model(ContactLaw(0.8, diffusivity=0.13), 0.025)
    change, near = difference(
        model, meshes.disk(90, 1.3), initial=Gaussian(None, 3, 0.5), times=200
    )
    assert change < 1e-6 and (near.density() == 0).mean() > 0.6


def test_a_front_that_crosses_many_cells_in_a_step():
    options = {"initial": Ball([50, 60], 4), "times": 400, "step": 80}
    for law in (ContactLaw(0.5, diffusivity=0.1), ContactLaw(1, diffusivity=0.1)):
        assert difference(Model(law, 0.005), meshes.box([220, 140], 1), **options)[0] < 1e-6


def test_a_faint_outline_does_not_feel_the_wall():
    options = {"initial": SEED, "times": 50, "output": Output(thresholds=[1e-10])}
    near, whole = (
        solve(CASES["linear"][0], meshes.box([220, 140], 1), restrict=flag, **options).summary
        for flag in (True, False)
    )
    assert near["volumes"] == pytest.approx(whole["volumes"], rel=1e-4)


WIDE = """
model = {p = 0.8, diffusivity = 0.13, growth = 0.025}
domain = {shape = "box", size = [220, 140], spacing = 1}
initial = {shape = "gaussian", center = [50, 60], width = 3, value = 0.5}
time = {end = 300, save = [100], tolerance = 1e-3, checkpoint_every = 0}
output.report = false
treatment = [{kind = "resection", time = 200, threshold = 0.5}]
"""
STOPPED = """
import os, signal, femdiff, femdiff.solver.stepper as module
advance = module.Stepper.advance
def interrupted(self, state, until):
    if state.time > 150:
        os.kill(os.getpid(), signal.SIGUSR1)
    return advance(self, state, until)
module.Stepper.advance = interrupted
assert femdiff.run("c.toml", "out").summary["stopped"]
"""


@pytest.mark.slow
def test_the_live_nodes_are_the_same_on_any_ranks_and_after_a_restart():
    whole = run(write("c.toml", WIDE), "whole").density()
    python("-c", STOPPED, ranks=3)
    cli("run", "c.toml", "--out", "out", "--restart", ranks=2)
    resumed = load("out").density()
    assert ((resumed > 0) == (whole > 0)).all() and (whole == 0).mean() > 0.6
    assert np.abs(resumed - whole).max() < 1e-12
