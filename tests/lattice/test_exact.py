"""The automaton against answers that are exact."""

from fractions import Fraction

import numpy as np
import pytest

import lattice
from femdiff import ContactLaw
from lattice import Rule
from tests.helpers import long
from tests.lattice.master_equation import MasterEquation, adjacency
from tests.references import paper_diffusivity

ENDS = {"xmin": 1, "xmax": 0}
SMALL = {
    "cylinder": lambda: lattice.cylinder(5, 4),
    "fcc": lambda: lattice.box("fcc", [2.1, 2.1, 2.8], ENDS),
    "hcp": lambda: lattice.box("hcp", [2.45, 1.73, 3], ENDS),
    "hcp ring": lambda: lattice.box("hcp", [1.63, 2.6, 4], ENDS, ["z"]),
    "partly full": lambda: lattice.box("hex", [3.5, 3], {"xmin": 0.7, "xmax": 0.2}),
    "source": lambda: lattice.disk(2, core=1, fixed={"core": 1}),
}


def exact(sites, rates):
    levels = np.array([np.nan, np.nan, *sites.fixed.values()])[sites.kind]
    return MasterEquation(sites, levels, rates)


def paper_rates(sites, p):
    return [1 - p] + [p] * sites.structure.common


def deviations(sites, rule, rates):
    """Of each occupation and current from the master equation's, in standard errors."""
    start = np.random.default_rng(4).uniform(0.1, 0.7, len(sites))
    runs = [
        lattice.simulate(sites, rule, 6, initial=start, precision=0.01, seed=k, threads=1)
        for k in range(40)
    ]
    found = np.array(
        [[*r.density[-1, sites.free], *(c.mean[-1] for c in r.current.values())] for r in runs]
    )
    equation = exact(sites, rates)
    probability = equation.after(start, 6)
    density, outflow = probability @ equation.full, probability @ equation.outflow
    currents = [outflow[sites.kind == 2 + k].sum() for k in range(len(sites.fixed))]
    error = found.std(axis=0, ddof=1) / 40**0.5
    return np.abs(found.mean(axis=0) - [*density[sites.free], *currents]) / (error + 1e-12)


@pytest.mark.parametrize("p", [0, 0.3, 1])
@pytest.mark.parametrize("name", SMALL)
def test_occupations_and_currents_follow_the_master_equation(name, p):
    sites = SMALL[name]()
    assert 9 <= sites.free.sum() <= 12
    assert deviations(sites, Rule(p), paper_rates(sites, p)).max() < 4


@pytest.mark.parametrize("rates", [[0.9, 0.1, 0.6], [0.2, 1, 0, 0.7, 0.4]])
def test_general_rates_follow_it_too(rates):
    sites = SMALL["cylinder" if len(rates) == 3 else "hcp"]()
    assert deviations(sites, Rule(rates=rates), rates).max() < 4


@pytest.mark.parametrize("name", ["cylinder", "fcc", "hcp"])
def test_a_broken_rule_is_caught(name):
    sites = SMALL[name]()
    assert deviations(sites, Rule(0.7), paper_rates(sites, 0.3)).max() > 8
    sites.tables.offsets[:, :, -1] = sites.tables.offsets[:, :, -2]  # drops a common neighbour
    assert deviations(sites, Rule(0), paper_rates(sites, 0)).max() > 8


@pytest.mark.parametrize("p", [0.3, 1])
@pytest.mark.parametrize("name", ["cylinder", "fcc", "hcp", "partly full"])
def test_steady_state_follows_the_master_equation(name, p):
    sites = SMALL[name]()
    equation = exact(sites, paper_rates(sites, p))
    probability = equation.steady()
    run = lattice.steady_state(sites, Rule(p), precision=5e-4, seed=2)
    assert run.finished and run.profile.error.max() <= 5e-4
    profile = run.layers.mean(probability @ equation.full)
    assert (np.abs(run.profile.mean - profile) <= 4 * run.profile.error + 1e-8).all()
    current = (probability @ equation.outflow)[sites.kind == 2].sum()
    for end, sign in (("xmin", 1), ("xmax", -1)):
        assert abs(run.current[end].mean - sign * current) < 4 * run.current[end].error


@pytest.mark.parametrize("steady", [False, long(True)])
@pytest.mark.slow
def test_error_bars_cover_the_exact_answer(steady):
    sites = SMALL["cylinder"]()
    equation = exact(sites, paper_rates(sites, 0.8))
    probability = equation.steady() if steady else equation.after(np.zeros(len(sites)), 8)
    profile = (probability @ equation.full).reshape(5, 4).mean(axis=1)[1:-1]
    current = (probability @ equation.outflow)[:4].sum()
    covered = []
    for seed in range(400):
        if steady:
            run = lattice.steady_state(sites, Rule(0.8), precision=0.004, seed=seed, threads=1)
        else:
            run = lattice.simulate(sites, Rule(0.8), 8, precision=0.008, seed=seed, threads=1)
        found, flow = run.profile[-1, 1:-1], run.current["xmin"][-1]
        scores = [*(found.mean - profile) / found.error, (flow.mean - current) / flow.error]
        covered.append(np.abs(scores) < 1.96)
    print(np.mean(covered, axis=0))
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 4, abs=0.035)


@pytest.mark.parametrize(
    ("name", "size", "z", "m"),
    [("hex", [3.5, 4], 6, 2), ("fcc", [4.2, 4.2, 4.2], 12, 4), ("hcp", [3.3, 3.5, 4], 12, 4)],
)
def test_neighbours_across_periodic_seams(name, size, z, m):
    sites = lattice.box(name, size, periodic="xyz"[: len(size)])
    near = adjacency(sites)
    assert (near.sum(axis=1) == z).all() and len(sites.bonds) == len(sites) * z // 2
    assert len({(i, j) for i, j, *_ in sites.bonds}) == len(sites.bonds)
    for i, j, *common in sites.bonds:
        assert near[i, j] and len(common) == m
        assert sorted(common) == np.flatnonzero(near[i] & near[j]).tolist()
    assert sites.measure / len(sites) == pytest.approx(3**0.5 / 2 if z == 6 else 0.5**0.5)


def test_fcc_and_hcp_are_different_lattices():
    def has_inversion(name):
        points = lattice.ball(name, 1).points
        return all(np.isclose(points, -point).all(axis=1).any() for point in points)

    assert has_inversion("fcc") and not has_inversion("hcp")


@pytest.mark.parametrize(("name", "dim"), [("hex", 2), ("fcc", 3), ("hcp", 3)])
def test_derived_law_is_the_one_that_drives_the_solver(name, dim):
    def value(rule, rho):
        return sum(c * rho**k for k, c in enumerate(lattice.derive(name, rule)))

    for p in map(Fraction, ("0", "1/20", "1/2", "2/3", "1")):
        for rho in (Fraction(k, 7) for k in range(8)):
            assert value(Rule(p), rho) == paper_diffusivity(rho, p, dim)
            assert ContactLaw(float(p), name)(float(rho)) == pytest.approx(value(Rule(p), rho))
    rates, rho = [0.2, 1, 0, 0.7, 0.4][: 2 * dim - 1], np.linspace(0, 1, 9)
    assert ContactLaw(None, name, rates=rates)(rho) == pytest.approx(value(Rule(rates=rates), rho))


def test_mean_field_is_exact_without_interactions():
    sites = SMALL["fcc"]()
    equation = exact(sites, paper_rates(sites, 0.5))
    steady = equation.steady() @ equation.full
    assert lattice.steady_mean_field(sites, Rule(0.5)) == pytest.approx(steady, abs=1e-7)
    transient = equation.after(np.zeros(len(sites)), 6) @ equation.full
    assert lattice.mean_field(sites, Rule(0.5), 6)[-1] == pytest.approx(transient, abs=2e-3)


def test_mean_field_starts_at_the_exact_rate():
    # Sites are independent at the start, so there the mean field makes no error.
    sites = SMALL["hcp"]()
    start = np.random.default_rng(5).random(len(sites))
    equation = exact(sites, paper_rates(sites, 0.9))
    rate = -equation.after(start, 0) @ equation.outflow
    first, second = lattice.mean_field(sites, Rule(0.9), 1e-5, initial=start)
    assert (second - first)[sites.free] / 1e-5 == pytest.approx(rate[sites.free], abs=1e-5)
