"""Births, deaths, uneven motility, astrocytes and deformation, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest

import lattice
from lattice import Deaths, Layers, Medium, Rule
from lattice.theory.derivation import mean_field_diffusivity
from tests.helpers import long
from tests.lattice import literal
from tests.lattice.master_equation import MasterEquation, distances
from tests.lattice.test_exact import SMALL, paper_rates

P = 0.7
RELEASED = 17.21946197303933, 0.4505434782608699  # a mass and a current, from commit a324c1f
KINDS = "births", "deaths", "motility", "astrocytes", "deformation"


class Setting:
    """Some of the `KINDS` on a small lattice, with values that differ from site to site."""

    def __init__(self, name, kinds):
        self.sites = sites = SMALL[name]()
        rng, n = np.random.default_rng(6), len(sites)
        self.start, self.growth = rng.uniform(0.05, 0.5, n), rng.uniform(0, 0.4, n)
        self.motility, self.survival = rng.uniform(0.05, 1, n) ** 2, rng.uniform(0.2, 0.9, n)
        self.motility *= 2 / self.motility.max()
        self.closed = np.isin(np.arange(n), np.flatnonzero(sites.free)[[1, 6]])
        self.medium = Medium(
            self.growth * ("births" in kinds),
            self.motility if "motility" in kinds else 1,
            0.4 * ("astrocytes" in kinds),
            3,
            0.5 * ("deformation" in kinds),
            seed=1,
        )
        self.deaths = [Deaths(2, closed=self.closed), Deaths(4, self.survival)] * (
            "deaths" in kinds
        )
        self.pace = 2 ** (("motility" in kinds) + ("deformation" in kinds))
        self.pace *= 3 if "astrocytes" in kinds else 1

    def equation(self, medium, closed=False):
        sites = self.sites
        kappa, (astrocyte, points) = np.ones(len(sites)) * medium.motility, medium.drawn(sites)
        weights = 2 * np.outer(kappa, kappa) / np.add.outer(kappa, kappa)
        weights *= (2 - distances(sites, points)) * np.where(astrocyte, medium.astrocyte_weight, 1)
        links = np.outer(*[~self.closed | (not closed)] * 2)
        levels = np.array([np.nan, np.nan, *sites.fixed.values()])[sites.kind]
        births = links * medium.growth[:, None]
        return MasterEquation(sites, levels, paper_rates(sites, P), links * weights, births)

    def exact(self):
        equation = self.equation(self.medium)
        probability = equation.later(equation.after(self.start, 0), 2, self.pace)
        if self.deaths:
            equation = self.equation(self.medium, closed=True)
            probability = equation.thinned(probability, 1.0 - self.closed)
        probability = equation.later(probability, 2, self.pace)
        if self.deaths:
            probability = equation.thinned(probability, self.survival)
        probability = equation.later(probability, 1, self.pace)
        outflow, sites = probability @ equation.outflow, self.sites
        currents = [outflow[sites.kind == 2 + k].sum() for k in range(len(sites.fixed))]
        return [*(probability @ equation.full)[sites.free], *currents]

    def deviation(self, deaths=None, **planted):
        """The largest of any occupation or current, in standard errors."""
        given = {"medium": replace(self.medium, **planted), "deaths": deaths or self.deaths}
        runs = [
            lattice.simulate(
                self.sites,
                Rule(P),
                5,
                initial=self.start,
                precision=0.02,
                seed=k,
                threads=1,
                **given,
            )
            for k in range(40)
        ]
        free = self.sites.free
        found = np.array(
            [[*r.density[-1, free], *(c.mean[-1] for c in r.current.values())] for r in runs]
        )
        error = found.std(axis=0, ddof=1) / 40**0.5
        return np.max(np.abs(found.mean(axis=0) - self.exact()) / (error + 1e-12))


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), KINDS], ids="+".join)
@pytest.mark.parametrize("name", ["cylinder", "fcc", long("hcp ring"), long("partly full")])
def test_media_follow_the_master_equation(name, kinds):
    assert Setting(name, kinds).deviation() < 4


@pytest.mark.parametrize("name", ["cylinder", long("fcc")])
@pytest.mark.slow
def test_planted_errors_are_caught(name):
    births, deaths, uneven, astrocytes, deformed = (Setting(name, [kind]) for kind in KINDS)
    found = [
        births.deviation(growth=1.2 * births.growth),
        deaths.deviation(deaths=[deaths.deaths[0], Deaths(4, 0.9 * deaths.survival)]),
        deaths.deviation(deaths=[Deaths(2, 1.0 - deaths.closed), deaths.deaths[1]]),
        uneven.deviation(motility=np.maximum(uneven.motility, 0.2)),
        astrocytes.deviation(astrocyte_weight=2.5),
        deformed.deviation(deformation=0),
    ]
    print(np.round(found))
    assert min(found) > 8


def test_steady_state_in_a_medium():
    setting = Setting("cylinder", ["births", "motility", "astrocytes"])
    sites, equation = setting.sites, setting.equation(setting.medium)
    run = lattice.steady_state(sites, Rule(P), medium=setting.medium, precision=1e-3)
    probability, current = equation.steady(), run.current["xmax"]
    profile = run.layers.mean(probability @ equation.full)
    assert (np.abs(run.profile.mean - profile) <= 4 * run.profile.error + 1e-8).all()
    assert (
        abs(current.mean - (probability @ equation.outflow)[sites.kind == 3].sum())
        < 4 * current.error
    )


def test_mean_field_in_a_medium_starts_at_the_exact_rate():
    setting = Setting("fcc", ["births", "motility"])
    equation, sites = setting.equation(setting.medium), setting.sites
    rate = equation.generator @ equation.after(setting.start, 0) @ equation.full
    first, second = lattice.mean_field(
        sites, Rule(P), 1e-5, initial=setting.start, medium=setting.medium
    )
    assert (second - first)[sites.free] / 1e-5 == pytest.approx(rate[sites.free], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "p"), [("hex", 0.3), long("hex", 0.95), long("fcc", 0.3), long("fcc", 0.95)]
)
@pytest.mark.slow
def test_fronts_match_a_literal_loop(name, p):
    """On more sites than are ever awake, and on tiles."""
    size, periodic = ([140, 48], "y") if name == "hex" else ([90, 8.5, 8.5], "yz")
    sites, tiles = (
        lattice.box(name, size, None, periodic),
        lattice.tiled_box(name, size, None, periodic, 0.5),
    )
    # The front runs towards the low end, whose sites are awake from the start.
    start, times, layers = 1.0 * (sites.points[:, 0] > size[0] - 6), [150, 450], Layers(sites)
    table = literal.neighbours(sites)
    cells = literal.replicas(table, p, 0.03, start, times, 100, seed=3)
    profiles = cells.reshape(100, 2, len(layers.sizes), -1).mean(axis=3)
    for own, replicas in ((sites, 1024), (tiles, 64)):
        run = lattice.simulate(
            own,
            Rule(p),
            times,
            initial=lambda x: x[0] > size[0] - 6,
            medium=Medium(0.03),
            replicas=replicas,
        )
        # The mass tells where the front is.
        masses = cells.sum(axis=2) * sites.structure.site_volume
        for found, seen in ((run.mass[1:], masses), (run.profile[1:], profiles)):
            error = np.hypot(found.error, seen.std(axis=0, ddof=1) / 10)
            assert (np.abs(found.mean - seen.mean(axis=0)) < 4 * error + 2e-3).all()
        assert (
            run.mass.mean[2] > 3 * run.mass.mean[0] and run.mass.error[2] < 0.01 * run.mass.mean[2]
        )


@pytest.mark.parametrize(
    "medium",
    [
        Medium(),
        Medium(astrocytes=0.5),
        Medium(astrocyte_weight=4),
        Medium(np.zeros(64), np.ones(64)),
    ],
)
@pytest.mark.parametrize("deaths", [[], [Deaths(3)]], ids=["plain", "by the other kernel"])
def test_no_disorder_gives_the_first_release_to_the_bit(medium, deaths):
    run = lattice.simulate(
        lattice.cylinder(8, 8), Rule(0.8), 20, medium=medium, deaths=deaths, seed=5
    )
    assert (run.mass.mean[-1], run.current["xmin"].mean[-1]) == pytest.approx(RELEASED, rel=1e-9)


def test_astrocytes_gather_cells_as_in_equilibrium():
    sites, medium = lattice.box("hex", [17.3, 20], periodic="xy"), Medium(0, 1, 0.3, 4, seed=2)
    run = lattice.simulate(sites, Rule(0.6), 100, initial=0.4, medium=medium)
    flags = medium.drawn(sites)[0]
    on, off = (run.density[-1, chosen].mean() for chosen in (flags, ~flags))
    assert on / (1 - on) / (off / (1 - off)) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(("name", "size"), [("hex", [300, 300]), ("fcc", [40] * 3)])
def test_the_disorder_and_its_mean_field(name, size):
    sites, medium = lattice.box(name, size), Medium(0, 1, 0.3, 4, 0.5, seed=2)
    (flags, points), (i, j) = medium.drawn(sites), sites.bonds[:, :2].T
    shifts = np.linalg.norm(points - sites.points, axis=1) / 0.5
    assert np.mean(shifts ** len(size)) == pytest.approx(0.5, abs=0.004) and shifts.max() <= 1
    assert [flags.mean(), (flags[i] & flags[j]).mean()] == pytest.approx([0.3, 0.09], abs=0.005)
    # The current between two near states of rest, summed over the bonds of this very lattice.
    g, stretch = np.where(flags, 4, 1), 2 - np.linalg.norm(points[i] - points[j], axis=1)
    low, high = (x * g / (1 + x * g) for x in (0.5, 0.5001))
    current = stretch * (g[j] * high[i] * (1 - low[j]) - g[i] * low[j] * (1 - high[i]))
    found, plain = (
        mean_field_diffusivity(name, Rule(0.9), [low.mean()], m)[0] for m in (medium, None)
    )
    assert found / plain == pytest.approx(current.mean() / (high - low).mean(), rel=0.005)


@pytest.mark.slow
def test_measured_diffusivity_of_a_deformed_lattice_is_that_of_its_network():
    """At p = 1/2, the mean density flows as in a network of resistors."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import lsqr

    sites, medium = lattice.box("hex", [104, 120], periodic="xy"), Medium(deformation=0.5, seed=1)
    (i, j), shifts = sites.bonds[:, :2].T, medium.drawn(sites)[1] - sites.points
    bonds = sites.points[j] - sites.points[i]
    bonds -= sites.size * np.rint(bonds / sites.size)
    root, rows = (
        np.sqrt(2 - np.linalg.norm(bonds + shifts[j] - shifts[i], axis=1)),
        np.arange(len(i)),
    )
    slopes = coo_array((np.append(root, -root), (np.tile(rows, 2), np.append(j, i))))
    network = lsqr(slopes.tocsr(), root * bonds[:, 0])[3] ** 2 / np.square(bonds[:, 0]).sum()
    found = lattice.measure_diffusivity(
        "hex", Rule(0.5), [0.5], medium=Medium(deformation=0.5), effort=0.4
    )
    assert abs(8 * found.mean[0] - network) < 3 * 8 * found.error[0] < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"medium": Medium(-1)}, "growth of at least 0"),
        (lambda: {"medium": Medium(motility=[1, 2])}, "one for each of 20 sites"),
        (lambda: {"medium": Medium(deformation=0.6)}, "from 0 to 0.5"),
        (lambda: {"deaths": [Deaths(1, 1.5)]}, "survival between 0 and 1"),
        (lambda: {"deaths": [Deaths(1, closed=np.arange(20))]}, "a flag for each"),
        (lambda: {"deaths": [Deaths(-1)]}, "at least 0"),
    ],
)
def test_bad_media_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lattice.simulate(lattice.cylinder(5, 4), Rule(0.5), 2, **options())
