import numpy as np
import pytest
from scipy.integrate import solve_bvp

import meshes
from femdiff import ContactLaw, Gaussian, Model, PowerLaw, SolverError, solve
from tests.helpers import slope
from tests.references import paper_potential, steady_profile

RESERVOIRS = {"xmin": 1, "xmax": 0}


@pytest.mark.parametrize("p", [0, 0.01, 0.05, 0.2, 0.4, 0.5, 0.7, 0.95, 1])
@pytest.mark.parametrize(("lattice", "size"), [("hex", [32, 8]), ("fcc", [32, 4, 3])])
def test_papers_profile_and_current(p, lattice, size):
    dim = len(size)
    result = solve(
        Model(ContactLaw(p, lattice)), meshes.box(size, 1), fixed=RESERVOIRS, steady=True
    )
    exact = steady_profile(result.points[:, 0] / 32, p, dim)
    assert np.abs(result.density() - exact).max() < 1e-3
    # In 2D the paper's j counts cells, of which there are 2/√3 to a unit area.
    current = (1 + p) / (6 * 3**0.5) / (2 / 3**0.5) if dim == 2 else paper_potential(1, p, 3)
    flux = current / 32 * np.prod(size[1:])
    assert result.flux == pytest.approx({"xmin": flux, "xmax": -flux}, rel=1e-4)


@pytest.mark.parametrize("p", [0, 1])
def test_time_stepping_reaches_the_same_profile(p):
    result = solve(Model(ContactLaw(p)), meshes.box([16, 2], 1), fixed=RESERVOIRS, times=1e5)
    assert result.density() == pytest.approx(
        steady_profile(result.points[:, 0] / 16, p, 2), abs=1e-3
    )


@pytest.mark.parametrize(("shape", "dim"), [(meshes.disk, 2), (meshes.ball, 3)])
def test_flux_from_a_core_converges_at_second_order(shape, dim):
    exact = paper_potential(1, 0.9, dim) * (2 * np.pi / np.log(2) if dim == 2 else 8 * np.pi)
    model = Model(ContactLaw(0.9, "hex" if dim == 2 else "fcc"))
    for radial, spacings in ((True, [0.1, 0.05, 0.025]), (False, [0.15, 0.075 * (dim - 1) ** 0.5])):
        domains = [shape(2, h, core=1, radial=radial) for h in spacings]
        results = [solve(model, d, fixed={"core": 1, "outer": 0}, steady=True) for d in domains]
        errors = [abs(result.flux["core"] / exact - 1) for result in results]
        assert errors[-1] < 1e-2
        assert slope(spacings, errors) > 1.7


def test_motility_in_series():
    model = Model(PowerLaw(0), motility=lambda x: np.where(x[0] < 1, 1, 0.1))
    result = solve(model, meshes.box(2, 0.1), fixed=RESERVOIRS, steady=True)
    assert result.flux["xmin"] == pytest.approx(1 / 11)


def test_a_closed_part_keeps_its_mass_and_an_open_one_fills():
    model = Model(ContactLaw(0, "fcc"), motility=lambda x: np.abs(x[0] - 1.05) > 0.01)
    result = solve(
        model, meshes.box([2, 1], 0.1), initial=lambda x: x[1] / 2, fixed={"xmin": 1}, steady=True
    )
    assert result.density() == pytest.approx(np.where(result.points[:, 0] < 1.05, 1, 0.25))


def test_growth_between_absorbing_walls():
    def coefficients(x, y):
        return [y[1], -20 * y[0] * (1 - y[0])]

    x = np.linspace(0, 1, 201)
    guess = [0.6 * np.sin(np.pi * x), 2 * np.cos(np.pi * x)]
    exact = solve_bvp(
        coefficients, lambda a, b: [a[0], b[0]], x, guess, tol=1e-9, max_nodes=10**5
    ).sol

    def settled(growth):
        model, walls = Model(PowerLaw(0), growth), {"xmin": 0, "xmax": 0}
        seed = Gaussian([0.3], 0.05, 1e-6)
        return solve(model, meshes.box(1, 0.005), initial=seed, fixed=walls, steady=True)

    result = settled(20)
    assert result.density() == pytest.approx(exact(x)[0], abs=1e-4)
    assert result.flux["xmin"] == pytest.approx(-exact(0)[1], rel=1e-4)
    assert settled(5).summary["max"] == 0  # below the critical rate, π²


def test_growth_fills_only_what_the_seed_can_reach():
    model = Model(ContactLaw(0.95), 0.5, lambda x: np.abs(x[0] - 5.25) > 0.01)
    result = solve(model, meshes.box([10, 2], 0.5), initial=lambda x: 0.1 * (x[0] < 1), steady=True)
    assert result.density() == pytest.approx(1.0 * (result.points[:, 0] < 5.25), abs=1e-8)


def test_a_solver_that_only_claims_to_converge_is_caught():
    model, box = Model(ContactLaw(0.9)), meshes.box([20, 10], 0.5)
    with pytest.raises(SolverError, match="of the residual is left"):
        solve(model, box, fixed=RESERVOIRS, steady=True, petsc={"ksp_type": "preonly"})
