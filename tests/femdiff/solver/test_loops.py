"""The loops in C, against the same sums in NumPy and SciPy."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import meshes
from femdiff import Ball, ContactLaw, CustomLaw, Model, Population, PowerLaw, TableLaw, solve
from femdiff.model.problem import Problem
from meshes.parallel.libraries import start_petsc


class Doubled(CustomLaw):
    def _diffusivity(self, density):
        return 2 * super()._diffusivity(density)

    def _potential(self, density):
        return 2 * super()._potential(density)


LAWS = {
    "subclass": Doubled(lambda rho: 1 + rho**2),
    "custom": CustomLaw(lambda rho: 0.1 + np.sqrt(rho * (1 - rho))),
    "steep": TableLaw([0, 0.5, 0.5 + 1e-9, 0.5 + 2e-9, 0.5 + 3e-9, 1], [1, 1, 5, 2, 9, 9]),
    "power": PowerLaw(0.7, 2),
}


@pytest.fixture(autouse=True)
def petsc():
    start_petsc(MPI.COMM_WORLD)


def ring(inner=6):
    """Voxels whose rows end often, around a hole."""
    x, y, _ = np.indices((40, 40, 21)) - 19.5
    affine = np.eye(4)
    affine[:2, 3] = -19.5
    white = (np.hypot(x, y) > inner) * (np.hypot(x, y) < 19) * (0.8 + 0.2 * np.sin(x))
    white = white.transpose(2, 0, 1).copy()
    affine = affine[:, [2, 0, 1, 3]]
    return meshes.brain(meshes.Image(white, affine), meshes.Image(0 * white, affine))


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_law_in_pieces_is_the_law(law):
    from femdiff.solver.stiffness import Rows
    from femdiff.solver.tabulation import Tabulation

    rng = np.random.default_rng(0)
    small = 10 ** rng.uniform(-12, 0, 3000)
    ends = [-0.1, 0, 1, 1.1, *law.pieces[0][1:9]]
    density = np.concatenate([ends, small, 1 - small, np.sort(small), 0.5 + small / 1e7])
    density = np.append(density, [0.3] * 21)
    rows = Rows.of(len(density), np.arange(-(-len(density) // 8), dtype=np.int32))
    potential, diffusivity = np.zeros(len(density)), np.zeros(len(density))
    Tabulation(law, MPI.COMM_SELF).fill(rows, density, potential, diffusivity, 3)
    # The first piece, below a density of 4e-15, cannot follow a power.
    assert potential == pytest.approx(3 * law.potential(density), rel=1e-10, abs=1e-25)
    assert diffusivity == pytest.approx(3 * law(density), rel=1e-8, abs=1e-300)


@pytest.mark.parametrize("law", [ContactLaw(0.95, "fcc", 1), LAWS["custom"]], ids=repr)
@pytest.mark.parametrize("cells", ["voxels", "tetrahedra"])
@pytest.mark.parametrize("is_windowed", [False, True])
def test_a_newton_step_is_that_of_sparse_matrices(law, cells, is_windowed):
    from femdiff.solver.discretisation import Prediction
    from femdiff.solver.krylov import Krylov
    from femdiff.solver.linear import KrylovSettings
    from femdiff.solver.operator import Operator
    from femdiff.solver.stage import Stage
    from femdiff.solver.workspace import Workspace
    from meshes.backend import TAKES_ORDERED_CELLS
    from meshes.patch import Patch

    domain = ring() if cells == "voxels" else meshes.ball(5, 1)
    model, patch, tau = Model(law, 0.3), Patch(domain), 0.4
    matrices = Workspace().matrices(model, domain, patch, None)
    rng = np.random.default_rng(1)
    live = patch.pull(domain.points) @ [1, 2, 3] < (4 if is_windowed else np.inf)
    operator = Operator(Problem(model, domain, times=[1]), matrices, live if is_windowed else None)
    is_banded = matrices.stiffness.bands[:-1] >= 0
    least = 0.3 if TAKES_ORDERED_CELLS else 0  # other releases reorder a grid's nodes
    assert least < is_banded.mean() < 1 if cells == "voxels" else is_banded.mean() < 0.05

    ends, columns, entries = matrices.stiffness.compressed(live, np.zeros(0, int))
    k, mass = sparse.csr_array((entries, columns, ends))[live][:, live], matrices.mass[live]
    start = rng.uniform(0.1, 0.9, patch.size) * live
    x = start[live]
    rate = 0.3 * x * (1 - x) - k @ law.potential(x) / mass
    assert operator.rate(start).density[live] == pytest.approx(rate, abs=1e-12 * np.ptp(rate))

    stage = Stage(operator)
    stage.begin(Prediction((start, start, start)), tau, 0, operator.zeros())
    stage.linearise(evaluated=False)
    settings = KrylovSettings("jacobi", 1e-9, (0.01, 3), 5)
    change, _ = Krylov(operator, stage.sweeps).solve(settings, stage.inverse, stage.scaled)
    stage.correct(change, stage.x)
    jacobian = k * law(x) + sparse.diags_array(mass * (1 / tau - 0.3 * (1 - 2 * x)))
    step = stage.x[live] - x
    # The sweeps have the couplings in single precision.
    assert jacobian @ step == pytest.approx(mass * rate, abs=1e-6 * np.ptp(mass * rate))
    assert not stage.x[~live].any()


def test_a_motility_is_not_asked_for_between_nodes_that_share_no_edge():
    motility = "1 + 0 * sqrt(x ** 2 + y ** 2 - 5 ** 2)"
    found = [
        solve(
            Model(ContactLaw(0.95, "fcc"), populations=[Population("a", share=1, motility=own)]),
            ring(),
            initial=Ball([10, 0, 10], 4),
            times=1,
        ).density()
        for own in (motility, 1)
    ]
    assert np.abs(np.subtract(*found)).max() < 1e-9
