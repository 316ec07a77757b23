"""Reactions, motilities and boundaries of the user's own, against closed forms."""

import json

import numpy as np
import pytest
from scipy import integrate, special

import femdiff
import meshes
from femdiff import Model, PowerLaw, read_case, solve
from femdiff.model.starts.front import wave
from meshes.domain import Mesh
from meshes.facets import boundary_weights
from meshes.notices import code_of
from tests.cases import TREATED
from tests.helpers import ROOT, phantom, python, slope, write

LINEAR = PowerLaw(0)
GOMPERTZ = "growth * rho * log(1 / rho) * step(t - lag)"
MOTILITIES = {  # κ, and its derivative in x
    "even": ("1", "0"),
    "paced": ("(1 + x) * (1 + sin(3 * t) / 2)", "(1 + sin(3 * t) / 2)"),
    "moving": ("(1 + sin(x - 3 * t) / 2)", "cos(x - 3 * t) / 2"),
}


def codes(result):
    return [code_of(text) for text in result.warnings]


def triangles(count):
    grid = meshes.box([1, 1], 1 / count)
    cells = grid.connectivity()[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    halves = meshes.parallel.gather(grid.comm, cells)[
        meshes.parallel.block(2 * count**2, grid.comm)
    ]
    mesh = Mesh(grid.comm, "triangle", grid.points, halves)
    mesh.boundaries = grid.boundaries
    return mesh


def manufactured(kind, count, step, motility="even"):
    """ρ = 0.4 + 0.2 sin θ, under D = ρ and logistic growth. Returns the result, and its error."""
    domain = triangles(count) if kind == "triangles" else meshes.box([1, 1, 1], 1 / count)
    waves = dict(zip("xyz"[: domain.axes], [2, 1, 1.5], strict=False))
    theta = " + ".join(f"{k} * {axis}" for axis, k in waves.items()) + " - 3 * t"
    u, du = f"(0.4 + 0.2 * sin({theta}))", f"0.2 * cos({theta})"
    kappa, kappa_x = MOTILITIES[motility]
    squares = sum(k**2 for k in waves.values())
    spreading = (
        f"{kappa} * {squares} * (({du}) ** 2 - {u} * ({u} - 0.4)) + {kappa_x} * 2 * {u} * {du}"
    )
    reaction = f"rho * (1 - rho) - {u} * (1 - {u}) - 3 * {du} - ({spreading})"
    fixed = {f"{axis}max": {"flux": f"{kappa} * rho * {k} * {du}"} for axis, k in waves.items()}
    fixed |= {f"{axis}min": u for axis in waves}
    fixed["ymin"] = {"flux": f"-{kappa} * {u} * {du}"}

    def exact(x, t=0):
        return 0.4 + 0.2 * np.sin(np.dot([*waves.values()], x) - 3 * t)

    model = Model(PowerLaw(1), motility=kappa, reaction=reaction)
    result = solve(model, domain, initial=exact, fixed=fixed, times=1, step=step, tolerance=1e-7)
    assert result.summary["budget"]["error"] < 1e-12
    return result, np.sqrt(np.mean((result.density() - exact(result.points.T, 1)) ** 2))


def orders(kind, motility):
    counts, steps = np.array([4, 8, 16]), np.array([1 / 16, 1 / 32, 1 / 64])
    both = [manufactured(kind, count, 0.25 / count, motility)[1] for count in counts]
    densities = [manufactured(kind, 2, step, motility)[0].density() for step in steps]
    changes = np.abs(np.diff(densities, axis=0)).mean(axis=1)
    return [slope(1 / counts, both), slope(steps[1:], changes)]


@pytest.mark.parametrize(
    ("kind", "motility"), [("triangles", "even"), ("voxels", "paced"), ("triangles", "moving")]
)
def test_a_manufactured_solution_converges_at_second_order(kind, motility):
    assert orders(kind, motility) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(("kind", "motility"), [("triangles", "moving"), ("voxels", "even")])
@pytest.mark.slow
def test_the_same_on_two_ranks(kind, motility):
    script = f"from {__name__} import *; print(json.dumps(orders('{kind}', '{motility}')))"
    found = json.loads(python("-c", script, ranks=2, cwd=ROOT).stdout.partition("]")[0] + "]")
    assert found == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(
    "reaction", ["rho * (1 - rho) * (rho - 0.2)", lambda rho, x, t: rho * (1 - rho) * (rho - 0.2)]
)
def test_nagumos_wave(reaction):
    model, line = Model(LINEAR, reaction=reaction), meshes.box(80, 0.1)
    result = solve(model, line, initial=lambda x: 1.0 * (x[0] < 15), times=[50, 100])
    masses = np.interp([50, 100], result.series["time"], result.series["mass"])
    assert np.diff(masses)[0] / 50 == pytest.approx(0.6 / np.sqrt(2), rel=1e-3)
    assert not result.warnings


@pytest.mark.parametrize("plateau", [1, 0.9])
def test_the_front_of_a_start_is_nagumos(plateau):
    model = Model(PowerLaw(0, 0.3), reaction=f"2 * rho * ({plateau} - rho) * (rho - 0.2)")
    lags, logits = wave(model, meshes.box(1, 1))
    wanted = np.array([0.02, 0.16, 0.5, 0.8])
    exact = special.logit(wanted / plateau) * np.sqrt(0.3) / plateau
    found = np.interp(special.logit(wanted), logits, lags)
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=0.01)


@pytest.mark.parametrize("step", [None, 5])
@pytest.mark.parametrize(
    "reaction", [GOMPERTZ, lambda rho, x, t: 0.05 * rho * np.log(1 / rho) * (t > 12)]
)
def test_gompertz_after_a_lag(reaction, step):
    """The left half is empty and closed off, and must stay so."""
    model = Model(LINEAR, 0.05, "step(x - 2)", reaction=reaction, parameters={"lag": 12})
    start = np.array([0, 0, 0.05, 0.05, 0.05])
    result = solve(model, meshes.box(4, 1), initial=start, times=[11, 130, 40], step=step)
    assert result.density(11) == pytest.approx(start, rel=1e-12)
    assert result.density(40) == pytest.approx(
        start ** np.exp(-0.05 * 28), rel=3e-3 if step else 1e-5
    )
    assert not result.density()[:2].any()


@pytest.mark.parametrize("growth", [0.05, "0.05 * exp(-x * x / 400)"])
def test_the_logistic_formula_is_the_built_in_term(growth):
    white, grey, affine = phantom((44, 52, 40))
    brain = meshes.brain(meshes.Image(white, affine), meshes.Image(grey, affine))
    given = {"initial": femdiff.Gaussian([8, -1, 3], 3, 0.5), "times": 60}
    given["treatments"] = [femdiff.Resection(20, threshold=0.5), femdiff.Chemotherapy([30], 0.1, 2)]
    built_in, own = (
        solve(Model(femdiff.ContactLaw(0.9, "fcc", 0.2), growth, reaction=text), brain, **given)
        for text in (None, "growth * (rho - rho ** 2)")
    )
    assert np.abs(own.density() - built_in.density()).max() < 1e-10
    assert own.summary["linear_iterations"] == built_in.summary["linear_iterations"]


@pytest.mark.parametrize(
    ("reaction", "added"),
    [
        ("100 * step(t - 50) * step(50.001 - t)", 0.1),
        ("exp(-((t - 37) / 0.1) ** 2)", 0.1 * np.sqrt(np.pi)),
        ("step(0.05 - abs(t - 61))", 0.1),
        ("4e-9 * t ** 3", 0.1),
        ("exp(-((t - 37) / 1e-4) ** 2) * 1e3", 0.1 * np.sqrt(np.pi)),
        ("100 * max(0, 1 - abs(t - 41) / 0.001)", 0.1),
        ("step(sin(2 * pi * t) - cos(pi / 1000))", 0.1),
        ("step(t - 90) * exp(-10 * (t - 90))", 0.1),
        (lambda rho, x, t: 0.002 * (0.25 < t % 1 < 0.75), 0.1),
        (lambda rho, x, t: 0.001 * (1 + np.sin(np.pi * t)), 0.1),
        (lambda rho, x, t: 0.1 * (40 < t < 41), 0.1),
    ],
)
def test_no_step_jumps_over_a_pulse(reaction, added):
    result = solve(Model(LINEAR, reaction=reaction), meshes.box(1, 0.25), times=100)
    assert result.mass == pytest.approx(added, rel=2e-3) and not result.warnings


def test_growth_and_motility_that_change_in_time():
    line = meshes.box(1, 0.01)
    model = Model(LINEAR, motility="0.1 * t * step(t - 1)")
    result = solve(model, line, initial=lambda x: 0.5 + 0.4 * np.cos(np.pi * x[0]), times=2)
    assert result.density()[0] - 0.5 == pytest.approx(0.4 * np.exp(-0.15 * np.pi**2), rel=3e-3)
    result = solve(Model(LINEAR, "exp(-t / 2)"), line, initial=0.2, times=5)
    assert result.mass == pytest.approx(special.expit(np.log(0.25) + 2 - 2 * np.exp(-2.5)), 1e-3)


def test_a_source_wakes_nodes_far_from_the_tumour():
    model = Model(LINEAR, reaction="0.1 * (1 - rho) * step(t - 5) * step(3 - abs(x - 150))")
    given = {"initial": femdiff.Gaussian([20, 20], 3), "times": 10}
    result = solve(model, meshes.box([170, 130], 1), **given)
    assert result.sample([[150, 100]]) > 0.2
    whole = solve(model, result.domain, restrict=False, **given)
    assert np.abs(result.density() - whole.density()).max() < 1e-6


@pytest.mark.parametrize(
    "keys",
    [
        {"reaction": "rho * (1 - rho) * (rho + 0.1) * step(t - 3) * (1 + x / 200)"},
        {"reaction": "0.1 * rho * log(1 / rho)"},
        {"growth": 0.2, "motility": "4 * step(t - 20)"},
    ],
)
def test_the_live_nodes_change_nothing(keys):
    box = meshes.box([170, 130], 1)
    given = {"initial": femdiff.Gaussian([60, 60], 3), "times": 30, "tolerance": 1e-3}
    part, whole = (solve(Model(LINEAR, **keys), box, restrict=k, **given) for k in (True, False))
    assert np.abs(part.density() - whole.density()).max() < 1e-6


@pytest.mark.parametrize(
    ("keys", "fixed", "end"),
    [
        ({"reaction": "rho"}, {}, 1),
        ({"reaction": "-0.3"}, {}, 0),
        ({}, {"xmin": {"flux": -0.3}}, 0),
        ({}, {"xmin": {"flux": 0.3}}, 1),
    ],
)
def test_leaving_the_bounds_is_told(keys, fixed, end):
    result = solve(Model(LINEAR, **keys), meshes.box(1, 0.1), initial=0.5, fixed=fixed, times=4)
    assert codes(result) == ["out-of-bounds"] and result.mass == pytest.approx(end, abs=0.02)
    assert result.summary["budget"]["error"] < 1e-12
    with pytest.raises(femdiff.SolverError, match="no steady state"):
        solve(Model(LINEAR, **keys), meshes.box(1, 0.1), initial=0.5, fixed=fixed, steady=True)


@pytest.mark.slow
def test_a_run_that_stalls_ends():
    with pytest.raises(femdiff.SolverError, match="stalled"):
        solve(Model(LINEAR), meshes.box(2, 0.5), fixed={"xmin": {"flux": 1e20}}, times=1)


def test_a_meshs_own_overshoots_are_not_blamed_on_the_reaction():
    model = Model(femdiff.ContactLaw(1, "fcc", 1), 0.1, reaction="growth * rho * log(1 / rho)")
    result = solve(model, meshes.ball(4, 1), initial=femdiff.Ball(None, 2), times=1)
    assert result.summary["mass_moved"] > 0 and "out-of-bounds" not in codes(result)


def test_steady_states():
    line = meshes.box(2, 0.02)
    x = line.points[:, 0]
    dying = solve(Model(LINEAR, reaction="-rho"), line, fixed={"xmin": 1}, steady=True)
    assert dying.density() == pytest.approx(np.cosh(2 - x) / np.cosh(2), abs=1e-4)
    fed = solve(Model(LINEAR, reaction="0.1"), line, fixed={"xmin": 0}, steady=True)
    assert fed.density() == pytest.approx(0.05 * x * (4 - x), abs=1e-8)
    ends = {"xmin": {"flux": 0.1}, "xmax": {"flux": lambda rho, x, t: -0.5 * rho}}
    robin = solve(Model(LINEAR), line, fixed=ends, steady=True)
    assert robin.density() == pytest.approx(0.4 - 0.1 * x, abs=1e-8)
    assert robin.flux == pytest.approx({"xmin": 0.1, "xmax": -0.1})
    ramp = solve(Model(LINEAR), meshes.disk(1, 0.2), fixed={"outer": "(1 + x) / 2"}, steady=True)
    assert ramp.density() == pytest.approx((1 + ramp.points[:, 0]) / 2, abs=1e-8)


@pytest.mark.parametrize(("start", "end"), [(0.301, 1), (0.299, 0)])
def test_a_steady_state_is_not_the_saddle_beside_the_start(start, end):
    model = Model(LINEAR, reaction="rho * (1 - rho) * (rho - 0.3)")
    found = solve(model, meshes.box(1, 0.25), initial=start, steady=True)
    assert found.mass == pytest.approx(end, abs=1e-8)
    with pytest.raises(femdiff.InputError, match="depends on t"):
        solve(Model(LINEAR, reaction=lambda rho, x, t: -rho * (t > 5)), found.domain, steady=True)


def test_the_flux_through_a_boundary_that_rises():
    """For ρ = t / 10 on the wall of a half-space, it is √(t / π) / 5."""
    given = {"fixed": {"xmin": lambda x, t: t / 10}, "times": 4, "estimate_error": True}
    result = solve(Model(LINEAR), meshes.box(20, 0.2), **given)
    assert result.flux["xmin"] == pytest.approx(np.sqrt(4 / np.pi) / 5, rel=1e-3)
    error = abs(result.mass / integrate.quad(lambda t: np.sqrt(t / np.pi) / 5, 0, 4)[0] - 1)
    assert error < result.summary["errors"]["mass"] < 10 * error


@pytest.mark.parametrize(
    ("domain", "name", "measure"),
    [
        (lambda: meshes.box([1, 2, 3], 0.5), "xmax", 6),
        (lambda: meshes.disk(2, 0.1, core=1), "core", 2 * np.pi),
        (lambda: meshes.ball(2, 0.1, radial=True), "outer", 16 * np.pi),
        (lambda: meshes.ball(1, 0.15), "outer", 4 * np.pi),
    ],
)
def test_the_measure_of_a_boundary(domain, name, measure):
    assert boundary_weights(domain(), name).sum() == pytest.approx(measure, rel=0.01)


@pytest.mark.slow
def test_a_restart_with_treatments_goes_on_as_it_would_have():
    keys = {
        "domain.size": [80, 90],
        "model.reaction": "growth * rho * (1 - rho) * step(t - 110) + 1e-4 * (1 - rho)",
        "model.motility": "1 / (1 + t / 100)",
        "boundary": {"xmin": "0.5 * step(t - 100)", "xmax": {"flux": "0.01 * (1 - rho)"}},
        "solver.estimate_error": False,
        "treatment.1.threshold": 0.2,
    }
    path = write("c.toml", TREATED)
    whole = femdiff.run(read_case(path, keys), "whole")
    femdiff.run(read_case(path, keys | {"time.end": 100, "time.save": [25, 50, 75]}), "parts")
    parts = femdiff.run(read_case(path, keys), "parts", restart=True)
    assert np.abs(parts.density() - whole.density()).max() < 1e-4  # the tolerance
    assert parts.summary["budget"]["error"] < 1e-12
    inside = parts.domain.lump(1.0, ~parts.frame().cavity) == 0
    assert inside.any() and not parts.density()[inside].any()  # no source fills the cavity
    with pytest.raises(femdiff.InputError, match=r"model\.motility"):
        femdiff.run(read_case(path, keys | {"model.motility": "2"}), "parts", restart=True)
