"""Time-dependent solutions against closed forms and independent solvers."""

import numpy as np
import pytest
from scipy.special import erfc

import meshes
from femdiff import ContactLaw, CustomLaw, Model, PowerLaw, solve
from tests.helpers import slope
from tests.references import barenblatt, paper_potential, spectral

# By radial finite volumes: ρ at 200, 300 and 400 µm at 12 h and at 36 h, and the mass at 36 h.
SPHEROID = {
    "hex": ([0.7769, 0.4352, 0.1586], [0.8394, 0.6003, 0.4118], 4.440e5),
    "fcc": ([0.6662, 0.3209, 0.1243], [0.7180, 0.4279, 0.2666], 2.252e8),
}


@pytest.mark.parametrize(
    ("lattice", "domain"),
    [
        ("hex", lambda: meshes.disk(1200, 5, core=150, radial=True)),
        ("hex", lambda: meshes.disk(1000, 15, core=150)),
        ("fcc", lambda: meshes.ball(1200, 5, core=150, radial=True)),
    ],
)
def test_spheroid(lattice, domain):
    early, late, mass = SPHEROID[lattice]
    model = Model(ContactLaw(0.95, lattice, 1240))
    result = solve(model, domain(), fixed={"core": 1}, times=[12, 36])
    profile = result.profile("radius")
    assert profile.at([200, 300, 400], 12) == pytest.approx(early, abs=3e-3)
    assert profile.at([200, 300, 400], 36) == pytest.approx(late, abs=3e-3)
    assert result.mass == pytest.approx(mass, rel=3e-3)


@pytest.mark.parametrize(
    ("domain", "spacings", "bound"),
    [
        (lambda h: meshes.disk(3.5, h), [0.2, 0.1, 0.05], 1.5e-3),
        (lambda h: meshes.ball(3.5, h), [0.45, 0.3, 0.2], 2e-2),
    ],
    ids=["triangles", "tetrahedra"],
)
@pytest.mark.slow
def test_barenblatt_converges(domain, spacings, bound):
    errors = []
    for mesh in map(domain, spacings):
        radius = np.linalg.norm(mesh.points, axis=1)
        start, end = (barenblatt(radius, t, mesh.dimension, 0.5) for t in (1, 3))
        result = solve(Model(PowerLaw(1)), mesh, initial=start, times=2)
        errors.append(mesh.weights @ np.abs(result.density() - end) / (mesh.weights @ end))
    assert errors[-1] < bound
    assert slope(spacings, errors) > 1.3  # the kink at the front keeps it below 2


def bump(x):
    return 0.5 + 0.3 * np.cos(np.pi * x)


@pytest.fixture(scope="module")
def smooth():
    exact = spectral(bump, lambda rho: paper_potential(rho, 0.9, 2), growth=1, end=0.5)

    def error(size, spacing, **options):
        model, domain = Model(ContactLaw(0.9), growth=1), meshes.box(size, spacing)
        result = solve(model, domain, initial=lambda x: bump(x[0]), times=0.5, **options)
        return np.abs(result.density() - exact(result.points[:, 0])).max()

    return error


@pytest.mark.parametrize("size", [[1], [1, 0.25], [1, 0.125, 0.125]])
@pytest.mark.slow
def test_second_order_in_space(smooth, size):
    spacings = [1 / 8, 1 / 16, 1 / 32]
    errors = [smooth(size, h, tolerance=1e-8) for h in spacings]
    assert slope(spacings, errors) == pytest.approx(2, abs=0.1)


def test_second_order_in_time(smooth):
    steps = [0.5 / 4, 0.5 / 8, 0.5 / 16]
    errors = [smooth(1, 1 / 4000, step=dt, tolerance=1e-7) for dt in steps]
    assert slope(steps, errors) == pytest.approx(2, abs=0.1)


def test_error_follows_the_tolerance(smooth):
    tolerances = [1e-4, 1e-5, 1e-6]
    errors = [smooth(1, 1 / 4000, tolerance=tolerance) for tolerance in tolerances]
    assert errors[0] < 3e-4
    assert 2 / 3 < slope(tolerances, errors) < 1  # of the error control, and of the limit on r dt


def test_erfc_and_its_flux():
    result = solve(Model(CustomLaw(lambda _: 2)), meshes.box(20, 0.02), fixed={"xmin": 1}, times=2)
    assert result.density() == pytest.approx(erfc(result.points[:, 0] / 4), abs=3e-4)
    assert result.flux["xmin"] == pytest.approx(np.pi**-0.5, rel=1e-3)


# The strip goes through the iterative solver, whose errors ahead of the front must not grow.
@pytest.mark.parametrize("width", [[], [0.6]], ids=["line", "strip"])
@pytest.mark.parametrize(("exponent", "speed", "spacing"), [(0, 2, 0.2), (1, 0.5**0.5, 0.1)])
def test_travelling_waves(exponent, speed, spacing, width):
    domain = meshes.box([80 * speed + 20, *width], spacing)
    model = Model(PowerLaw(exponent), growth=1)
    result = solve(model, domain, initial=lambda x: x[0] < 5, times=[70, 80])
    before, after = np.interp([70, 80], result.series["time"], result.series["mass"])
    assert (after - before) / 10 / np.prod(width) == pytest.approx(speed, rel=0.02)


def test_growth_that_varies_in_space():
    model = Model(PowerLaw(0), growth=lambda x: 1 + x[0], motility=0)
    result = solve(model, meshes.box(1, 0.01), initial=1e-4, times=5, tolerance=1e-6)
    logistic = 1 / (1 + 9999 * np.exp(-5 * (1 + result.points[:, 0])))
    assert result.density()[1:-1] == pytest.approx(logistic[1:-1], rel=1e-3)


def test_steps_land_on_the_saved_times():
    times = [1e-7, 0.1, 0.1 + 1e-9, 0.3, 7]
    result = solve(Model(PowerLaw(1)), meshes.box(5, 0.1), fixed={"xmin": 1}, times=times)
    assert result.times == [0, *times]
    assert set(times) <= set(result.series["time"])


def test_a_failed_step_is_retried_shorter():
    # Newton moves a sharp front by one cell an iteration, so it cannot take this step whole.
    model, domain = Model(PowerLaw(2)), meshes.box(4, 0.01)
    forced = solve(model, domain, fixed={"xmin": 1}, times=1, step=1)
    assert forced.summary["rejected_steps"] > 0
    assert forced.mass == pytest.approx(solve(model, domain, fixed={"xmin": 1}, times=1).mass, 0.02)
