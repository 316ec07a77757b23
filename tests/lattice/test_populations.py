"""Several kinds of cell: against the master equation, and against their derived fluxes."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import lattice
from lattice import Population, Rule, Transition, simulate_populations
from tests.helpers import ROOT, python
from tests.lattice.master_equation import adjacency


def exact(sites, rules, starts, growths, motilities, transitions, held, steps, pace=1):
    """[population, site]: the mean densities, and the net inflow from reservoirs in a step."""
    near, z, free = adjacency(sites), 6 * (sites.points.shape[1] - 1), np.flatnonzero(sites.free)
    base = len(rules) + 1
    states = np.arange(base ** len(free))
    digit = np.zeros(len(sites), int)
    digit[free] = base ** np.arange(len(free))
    # [kind, site, state]: the chance of that kind there, where 0 is empty
    has = np.array([[np.full(len(states), level) for level in row] for row in held])
    has[:, free] = states // digit[free, None] % base == np.arange(base)[:, None, None]
    moves, inflow = [], np.zeros((len(rules), len(states)))
    for i, j in zip(*np.nonzero(near & (sites.free[:, None] | sites.free)), strict=True):
        common = 1 - has[0, near[i] & near[j]].T
        for k, rates in enumerate(rules):
            hop = sum(
                rates[sum(filling)] * np.where(filling, common, 1 - common).prod(axis=1)
                for filling in itertools.product((0, 1), repeat=common.shape[1])
            )
            a, b = motilities[k][[i, j]]
            picked = has[1 + k, i] * has[0, j] / z
            hop = hop * picked * (2 * a * b / (a + b) if a + b else 0)
            moves.append((hop, (1 + k) * (digit[j] - digit[i])))
            moves.append((growths[k][i] * picked, (1 + k) * digit[j]))
            inflow[k] += hop * (int(sites.free[j]) - int(sites.free[i]))
    for (source, target, rate), i in itertools.product(transitions, free):
        moves.append((rate[i] * has[source, i], (target - source) * digit[i]))
    generator = sparse.csr_array((len(states),) * 2)
    for rate, shift in moves:
        on = np.flatnonzero(rate)
        generator += sparse.csr_array((rate[on], (on + shift, on)), generator.shape)
        generator -= sparse.diags_array(rate)
    chances = np.vstack([1 - starts.sum(axis=0), starts])
    probability = np.einsum("ki,kis->is", chances[:, free], has[:, free]).prod(axis=0)
    attempts = round(steps * pace * len(sites))
    for _ in range(attempts):
        probability = probability + generator @ probability / (pace * len(sites))
    return has[1:] @ probability, inflow @ probability


def deviations(name, error=1.0, **options):
    """In standard errors: of each site's densities, and of the inflows."""
    if name == "hex":
        whole = lattice.disk(2)
        x = whole.points[:, 0]
        sites = whole.carve(whole.distance() < 1.1, {"well": (0.7, x > 1.7)})
        rules = [[0.2, 0.9, 0.5], [0.7, 0.1, 1.0]]
    else:
        whole = lattice.ball(name, 1.1)
        x = whole.points[:, 0]
        order = np.argsort(np.argsort(x, kind="stable"))
        sites = whole.carve(order < 7, {"well": (0.7, (order >= 7) & (order < 9))})
        rules = [[0.2, 0.9, 0.5, 1, 0], [0.7, 0.1, 1.0, 0.3, 0.6]]
    rng = np.random.default_rng(1)
    starts, growths, motilities, rates = rng.uniform(0, 0.5, (4, 2, len(sites)))
    motilities = motilities * [[4], [2]]
    motilities[0, 0], motilities[1, 1] = 3, 0
    populations = {
        kind: Population(
            Rule(rates=rules[k]),
            initial=starts[k],
            growth=growths[k],
            motility=motilities[k],
            fixed={"well": level},
        )
        for k, (kind, level) in enumerate({"a": 0.5, "b": 0.2}.items())
    }
    transitions = [Transition("a", "b", error * rates[0] / 2), Transition("b", None, rates[1] / 4)]
    layers = lattice.Layers.of(sites, "x", np.arange(len(sites), dtype=float), 1.0)
    given = {"transitions": transitions, "replicas": 64 * 600, "layers": layers, **options}
    run = simulate_populations(sites, populations, 4, **given)
    held = np.outer([0.3, 0.5, 0.2], np.ones(len(sites)))
    turns = [(1, 2, rates[0] / 2), (2, 0, rates[1] / 4)]
    means, inflows = exact(sites, rules, starts, growths, motilities, turns, held, 4, pace=3)
    found = []
    for kind, mean, inflow in zip(
        ("a", "b", "all"), [*means, means.sum(axis=0)], [*inflows, inflows.sum()], strict=True
    ):
        profile, current = run[kind].profile[-1], run[kind].current["well"][-1]
        assert run[kind].density[-1][sites.free] == pytest.approx(profile.mean)
        assert run[kind].density[-1][~sites.free] == pytest.approx(mean[~sites.free])
        found += [*((profile.mean - mean[sites.free]) / profile.error)]
        found.append((current.mean - inflow) / current.error)
    return np.array(found)


@pytest.mark.parametrize("name", ["hex", "fcc"])
def test_the_master_equation(name):
    found = deviations(name)
    assert np.abs(found).max() < 4 and 0.5 < found.std() < 1.5


def test_a_planted_error_fails_it():
    assert np.abs(deviations("hex", error=1.15)).max() > 4


@pytest.mark.slow
def test_threads_and_ranks_change_nothing():
    script = f"""from {__name__} import *
from mpi4py import MPI
found = deviations("hex", comm=MPI.COMM_WORLD, threads=1)
assert found.tolist() == {deviations("hex", threads=2).tolist()}"""
    python("-c", script, ranks=3, cwd=ROOT)


@pytest.mark.slow
def test_deaths_turn_and_spare_kinds_of_cell_and_close_sites():
    sites, rule = lattice.box("hex", [20, 20], periodic=["x", "y"]), Rule(0.5)
    kinds = {
        "weak": Population(rule, initial=0.4),
        "tough": Population(rule, initial=0.4),
        "dead": Population(rule),
    }
    closed = sites.points[:, 0] < 5
    deaths = [
        lattice.Deaths(1, 0.25, sensitivity={"tough": 0.5}, into="dead"),
        lattice.Deaths(3, closed=closed),
    ]
    run = simulate_populations(sites, kinds, [2, 50], deaths=deaths, replicas=512)
    assert [run[name].density[1].mean() for name in kinds] == pytest.approx(
        [0.1, 0.2, 0.5], abs=0.004
    )
    assert not run["all"].density[2][closed].any()
    assert run["all"].density[2][~closed].mean() == pytest.approx(0.8, abs=0.004)
    with pytest.raises(ValueError, match="simulate_populations"):
        lattice.simulate(sites, rule, 2, deaths=deaths)


def test_the_derived_fluxes_of_equal_rules():
    """Their sum diffuses by D(ρ), and their shares by f (1 − ρ) times that."""
    law = 2 / 8 * (0.95 - 0.9 * 0.2**2)
    tracer = (1 - 0.44 / 1.56) * 1.2 / (1.2 + 0.4 * 0.44 / 1.56)
    for mixing, factor in (("tracer", tracer), ("mean-field", 1)):
        matrix = lattice.derive("hex", [Rule(0.95)] * 2, mixing=mixing)([0.5, 0.3])
        assert sorted(np.linalg.eigvals(matrix)) == pytest.approx([0.2 * factor * law, law])


@pytest.mark.parametrize(
    ("populations", "keys", "words"),
    [
        (
            {"a": Population(Rule(1), initial=0.6), "b": Population(Rule(1), initial=0.6)},
            {},
            "more than one cell",
        ),
        ({"a": Population(Rule(1), fixed={"xmin": 1})}, {}, "no reservoir"),
        ({"all": Population(Rule(1))}, {}, "name none 'all'"),
        ({"a": Population(Rule(1))}, {"transitions": [Transition("a", "c", 1)]}, "two different"),
        ({"a": Population(Rule(1))}, {"transitions": [Transition("a", None, -1)]}, "at least 0"),
    ],
)
def test_refusals(populations, keys, words):
    with pytest.raises(ValueError, match=words):
        simulate_populations(lattice.box("hex", [5, 5]), populations, 1, **keys)
