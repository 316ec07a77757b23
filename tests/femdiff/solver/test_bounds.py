import numpy as np
import pytest

import meshes
from femdiff import Ball, ContactLaw, Model, solve
from meshes.patch import Patch

DOMAINS = {
    "tetrahedra": lambda: meshes.ball(1, 0.12),
    "triangles": lambda: meshes.disk(1, 0.05),
    "hexahedra": lambda: meshes.box([1, 1, 1], 0.07),
}


@pytest.mark.parametrize("p", [0, 0.95, 1])
@pytest.mark.parametrize("cells", DOMAINS)
def test_bounds_and_mass_at_every_step(cells, p):
    domain = DOMAINS[cells]()
    law = ContactLaw(p, "hex" if domain.dimension == 2 else "fcc")
    result = solve(Model(law), domain, initial=lambda x: (x**2).sum(axis=0) < 0.2, times=0.5)
    series = result.series
    assert series["min"].min() >= -1e-12 and series["max"].max() <= 1 + 1e-12
    assert np.abs(series["mass"] / series["mass"][0] - 1).max() < 1e-9
    assert result.summary["mass_moved"] == series["mass_moved"][-1]
    if cells == "tetrahedra":
        assert 0 < result.summary["mass_moved"] < 0.1 * result.mass


def test_budget_closes_with_growth_and_reservoirs():
    domain = meshes.ball(1, 0.2, core=0.6)
    result = solve(Model(ContactLaw(1, "fcc"), 2), domain, fixed={"core": 1, "outer": 0.1}, times=1)
    series = result.series
    assert series["min"].min() >= 0 and series["max"].max() <= 1
    gained = series["mass"] - series["mass"][0]
    assert gained == pytest.approx(series["grown"] + series["inflow"], abs=1e-11)
    net = np.trapezoid(series["flux_core"] + series["flux_outer"], series["time"])
    assert series["inflow"][-1] == pytest.approx(net, rel=0.01)


def test_a_sharp_front_leaves_far_tissue_empty():
    model, domain = Model(ContactLaw(1, "fcc"), growth=1), meshes.ball(1.4, 0.1)
    result = solve(model, domain, initial=Ball(radius=0.25), times=0.05)
    assert result.summary["mass_moved"] > 0
    assert result.density()[np.linalg.norm(result.points, axis=1) > 1.2].max() < 1e-30


@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
def test_repair_touches_neither_empty_nor_full_nodes(cells):
    from femdiff.model.problem import Problem
    from femdiff.solver.bounds import Bounds
    from femdiff.solver.operator import Operator
    from femdiff.solver.workspace import Workspace

    model, domain = Model(ContactLaw(1)), DOMAINS[cells]()
    operator = Operator(
        Problem(model, domain), Workspace().matrices(model, domain, Patch(domain), None)
    )
    before = np.random.default_rng(1).choice([-0.05, 0, 0, 0.3, 0.8, 1, 1.2], domain.nodes)
    after = before.copy()
    moved = Bounds(operator).restore(after)
    assert (after[before <= 0] == 0).all() and (after[before >= 1] == 1).all()
    assert after.min() >= 0 and after.max() <= 1
    assert operator.mass @ after == pytest.approx(operator.mass @ before, rel=1e-13)
    assert moved == pytest.approx(operator.mass @ np.abs(before - before.clip(0, 1)))
