"""Swelling tissue against closed forms, and against solutions that share no code with it."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import femdiff
import meshes
from femdiff import InputError, Mechanics, Model, Population, PowerLaw, SolverError, solve
from tests.helpers import slope

LINEAR = PowerLaw(0)


def bump(radius):
    return 0.25 * np.exp(-((radius / 0.4) ** 2))


def doubled(domain, swelling, size=1, **keys):
    """Cells that stay in their tissue double, so the gain in mass is the start."""
    mechanics = Mechanics(swelling, **keys)
    model = Model(LINEAR, 1, motility=0, reaction="growth * rho", mechanics=mechanics)

    def start(x):
        return bump(np.linalg.norm(x, axis=0) / size)

    return solve(model, domain, initial=start, times=np.log(2), tolerance=1e-7)


def small_strain(radii, poisson):
    """The displacement in a held ball of radius 1, over the swelling."""

    def moment(radius):
        return quad(lambda s: bump(s) * s**2, 0, radius)[0]

    table = np.linspace(0, 1, 2001)[1:]
    exact = [moment(r) / r**2 - r * moment(1) for r in table]
    return (1 + poisson) / (1 - poisson) / 3 * np.interp(radii, [0, *table], [0, *exact])


def ball_error(domain, poisson):
    """The root mean square over the ball, relative to the solution's."""
    moved = doubled(domain, 1e-5, poisson=poisson).frame().deformation.on_nodes
    radii = np.linalg.norm(domain.points, axis=1)
    exact = domain.points * (small_strain(radii, poisson) / np.maximum(radii, 1e-9))[:, None]
    squares = [
        domain.weights @ np.sum(u**2, 1) for u in (moved["displacement"] / 1e-5 - exact, exact)
    ]
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.parametrize("poisson", [0.3, 0.45])
def test_a_swelling_ball_converges_at_second_order(poisson):
    spacings = [0.1, 0.05, 0.025]
    errors = [ball_error(meshes.ball(1, h, radial=True), poisson) for h in spacings]
    assert errors[-1] < 0.01 and slope(spacings, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("poisson", [0.3, 0.45])
def test_and_so_does_a_ball_of_tetrahedra(poisson):
    spacings = [0.16, 0.08, 0.05]
    errors = [ball_error(meshes.ball(1, h), poisson) for h in spacings]
    assert errors[-1] < 0.01 and slope(spacings, errors) == pytest.approx(2, abs=0.2)


def finite_strain(swelling, poisson, is_held):
    """By shooting on dP/dR = 2 (Q − P) / R, with the nominal stresses along R and around it."""
    lam = 2 * poisson / (1 - 2 * poisson)  # over μ

    def stress(radius, stretch, others):
        g = 1 + swelling * bump(radius)
        return g ** (1 / 3) * stretch + g * (lam * np.log(stretch * others / g) - 1) / stretch

    def rates(radius, y):
        hoop = y[0] / radius
        along = brentq(lambda s: stress(radius, s, hoop**2) - y[1], 0.05, 3, xtol=1e-13)
        return along, 2 * (stress(radius, hoop, along * hoop) - y[1]) / radius

    def shot(stretch):
        start = 1e-4 * stretch, stress(0, stretch, stretch**2)
        return solve_ivp(rates, (1e-4, 1), start, rtol=1e-8, atol=1e-12, dense_output=True).sol

    stretch = brentq(lambda s: shot(s)(1)[0] - 1 if is_held else shot(s)(1)[1], 1.2, 1.5)
    return shot(stretch)


@pytest.mark.parametrize(("poisson", "held"), [(0.3, None), (0.45, None), (0.4, [])])
def test_a_large_swelling_matches_a_radial_solution(poisson, held):
    ball = meshes.ball(1, 0.01, radial=True)
    result = doubled(ball, 10, poisson=poisson, held=held)
    radii, moved = ball.points[1:, 0], result.frame().deformation.on_nodes
    places, _ = finite_strain(10, poisson, held is None)(radii)
    assert moved["jacobian"][0] > 2
    assert moved["displacement"][1:, 0] == pytest.approx(places - radii, abs=1e-4)
    # The density is asked for where the tissue is now.
    jacobian = np.gradient(places, radii) * (places / radii) ** 2
    found = result.sample(places[5:80, None])
    assert found == pytest.approx((2 * bump(radii) / jacobian)[5:80], rel=3e-3)


def test_the_pressure_of_a_ball_that_cannot_swell():
    mechanics = Mechanics(1e-3, young=3000, poisson=0.25)
    model = Model(LINEAR, 1, reaction="growth * rho", mechanics=mechanics)
    result = solve(model, meshes.ball(1, 0.5), initial=0.25, times=np.log(2), tolerance=1e-6)
    bulk = 3000 / (3 * (1 - 2 * 0.25))
    assert result.summary["mechanics"]["pressure"] == pytest.approx(bulk * 0.25e-3, rel=1e-3)


def test_a_soft_gel_yields_to_a_stiff_spheroid():
    """A core that swells evenly by g − 1 in a free shell, as Lamé solved it."""
    radii = np.linspace(0, 2, 801)
    ball = meshes.ball(2, 0.0025, radial=True)
    ball.regions = {"spheroid": np.flatnonzero(radii[1:] < 1.001)}
    mechanics = Mechanics(1e-3, young={"tissue": 500, "spheroid": 3000}, poisson=0.25, held=[])
    model = Model(LINEAR, 1, motility=0, reaction="growth * rho", mechanics=mechanics)
    result = solve(model, ball, initial=lambda x: 0.3 * (x[0] < 1.001), times=np.log(2))
    # The pressure p at the wall moves the core by p / 3K, and the shell by p (1/3K + 8/4μ) / 7.
    core, shell = 1 / 6000, (1 / 1000 + 8 / 800) / 7
    assert result.summary["mechanics"]["displacement"] == pytest.approx(
        1e-4 * shell / (core + shell), rel=0.01
    )


@pytest.mark.slow
def test_a_free_bar_moves_its_cells_and_the_updates_converge_at_second_order():
    """With no stress J = 1 + β (m − m₀), so that ∂m/∂t = ∂(D/J ∂ρ/∂X)/∂X + J r ρ (1 − ρ)."""
    bar = meshes.box(10, 0.05)
    weights, start = bar.weights, 0.6 * np.exp(-(bar.points[:, 0] ** 2))

    def rates(t, mass):
        jacobian = 1 + 0.8 * (mass - start)
        density = mass / jacobian
        flux = 0.3 * np.diff(density) / 0.05 * 2 / (jacobian[1:] + jacobian[:-1])
        return np.diff(flux, prepend=0, append=0) / weights + mass * (1 - density)

    exact = weights @ solve_ivp(rates, (0, 4), start, "BDF", rtol=1e-9, atol=1e-12).y[:, -1]
    errors, intervals = [], [0.4, 0.2, 0.1]
    for interval in intervals:
        mechanics = Mechanics(0.8, held="xmin", interval=interval)
        model = Model(PowerLaw(0, 0.3), 1, mechanics=mechanics)
        result = solve(model, bar, initial=start, times=4, tolerance=1e-7)
        errors.append(result.mass / exact - 1)
        assert result.summary["budget"]["error"] < 1e-12
    assert abs(errors[-1]) < 1e-3 and 3 < (errors[0] - errors[1]) / (errors[1] - errors[2]) < 5
    gain = 0.8 * (exact - weights @ start)
    assert result.summary["mechanics"]["displacement"] == pytest.approx(gain, rel=2e-3)


SPREADING = {"initial": femdiff.Gaussian([0, 0], 1, 0.5), "times": 4}


def spreading(swelling=1.0, **keys):
    mechanics = None if swelling is None else Mechanics(swelling, interval=0.5)
    return Model(femdiff.ContactLaw(0.9, "hex", 0.3), 1, mechanics=mechanics, **keys)


@pytest.mark.slow
def test_triangles_agree_with_the_radius_alone():
    """Distances change by other factors along the radius and around it."""
    line, plane = (
        solve(spreading(), meshes.disk(8, 0.12, radial=radial), **SPREADING)
        for radial in (True, False)
    )
    points = np.outer(np.linspace(0, 7, 30), [0.6, 0.8])
    assert np.abs(plane.sample(points) - line.sample(points)).max() < 0.005
    assert plane.summary["volumes"]["0.16"] == pytest.approx(
        line.summary["volumes"]["0.16"], rel=0.005
    )
    profile = line.profile("radius")
    assert profile.density[-1] == pytest.approx(line.sample(profile.position[:, None]), abs=0.01)
    above = np.linspace(0, 8, 4001)[line.sample(np.linspace(0, 8, 4001)[:, None]) > 0.16]
    assert line.summary["volumes"]["0.16"] == pytest.approx(np.pi * above.max() ** 2, rel=0.003)


def test_no_swelling_is_the_plain_run():
    plain, still = (solve(spreading(s), meshes.disk(8, 0.4), **SPREADING) for s in (None, 0))
    assert np.array_equal(plain.density(), still.density())
    assert still.summary["mechanics"] == {"displacement": 0, "least_jacobian": 1, "pressure": 0}


@pytest.mark.slow
def test_populations_treatments_and_boundaries_keep_their_budgets():
    disk = meshes.disk(6, 0.3)
    treatments = [
        femdiff.Radiation([1.2], 2, alpha=0.2),
        femdiff.Resection(2.3, threshold=0.5),
        femdiff.Chemotherapy([3], 0.3, 1),
    ]
    keys = SPREADING | {"treatments": treatments, "tolerance": 1e-6}
    halves = [Population(name, share=0.5) for name in "ab"]
    one, two = (solve(spreading(populations=p), disk, **keys) for p in ([], halves))
    fed = solve(spreading(), disk, fixed={"outer": 0.2}, **keys)
    assert two.of("a").mass == pytest.approx(one.mass / 2, rel=1e-4)
    assert all(each.summary["budget"]["error"] < 1e-10 for each in (one, two, two.of("a"), fed))
    assert one.summary["budget"]["removed"] > 0 and fed.summary["budget"]["inflow"] < -1


def test_a_simulation_goes_on_with_its_deformation():
    disk = meshes.disk(8, 0.4)
    simulation = femdiff.Simulation(spreading(), disk, initial=SPREADING["initial"])
    for time in (1, 4):
        simulation.advance(time)
    whole = solve(spreading(), disk, **SPREADING | {"times": [1, 4]})
    assert simulation.mass == pytest.approx(whole.mass, rel=1e-6)


def test_a_fold_is_an_error_with_a_remedy():
    mechanics = Mechanics(20, young={"tissue": 1, "tumour": 1e5})
    model = Model(LINEAR, 1, motility=0, mechanics=mechanics)
    with pytest.raises(SolverError, match=r"would fold.*Lower mechanics\.swelling"):
        solve(model, meshes.disk(1, 0.2), initial=lambda x: 0.2 * (np.hypot(*x) < 0.5), times=3)


@pytest.mark.slow
def test_a_brain_of_one_material_is_the_ball():
    """Through the grid of its own, which has neither the tissue's nodes nor a round wall."""
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -63
    radii = np.linalg.norm(2 * np.indices([64] * 3) - 63, axis=0)
    white = meshes.Image((30.5 - radii / 2).clip(0, 1), affine)
    brain = meshes.brain(white, white.with_data(0 * radii))
    result = doubled(brain, 4, 60, young=2000, poisson=0.4)
    radial = doubled(meshes.ball(60, 0.5, radial=True), 4, 60, young=2000, poisson=0.4)
    ours, theirs = result.summary["mechanics"], radial.summary["mechanics"]
    assert ours["displacement"] == pytest.approx(theirs["displacement"], rel=0.01)
    assert ours["pressure"] == pytest.approx(theirs["pressure"], rel=0.04)
    points = np.outer(np.linspace(0, 40, 9), [0.6, 0, 0.8])
    assert result.sample(points) == pytest.approx(radial.sample(points), rel=0.02)
    assert 8 * result.voxels().sum() == pytest.approx(result.mass, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"swelling": -1}, "swelling"),
        ({"poisson": 0.5}, "poisson"),
        ({"young": {"tumor": 1}}, "Did you mean 'tumour'"),
        ({"held": []}, "could drift"),
        ({"held": "skull"}, "skull"),
        ({"dura_stiffness": 1}, "only a brain"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        doubled(meshes.disk(1, 0.5), **{"swelling": 1} | keys)


def test_maps_that_are_laid_on_a_mesh_are_refused():
    white = meshes.Image(np.ones((8, 8, 8)), np.eye(4))
    laid = meshes.with_tissue(
        meshes.box([6, 6, 6], 2), meshes.brain(white, white.with_data(0 * white.data))
    )
    with pytest.raises(InputError, match="laid on a mesh"):
        doubled(laid, swelling=1)
