import numpy as np
import pytest

import lattice
from lattice import Rule
from tests.helpers import python

# p: j·L and its standard error, and ρ on rings 1 and 14, from a literal loop on 16 × 16 sites.
CYLINDER = {
    0.05: (0.0885, 1e-4, 0.593, 0.022),
    0.5: (0.1443, 1e-4, 0.934, 0.067),
    1: (0.1915, 2e-4, 0.956, 0.274),
}


@pytest.mark.parametrize("p", CYLINDER)
def test_reference_cylinder(p):
    current, error, first, last = CYLINDER[p]
    run = lattice.steady_state(lattice.cylinder(16, 16), Rule(p), precision=5e-4, seed=3)
    found = run.current["xmin"][0].scaled(15 * 3**0.5 / 2 / 16)
    assert abs(found.mean - current) < 3 * np.hypot(error, found.error)
    # The densities come to three decimals with no error, which scales as the current's does.
    rings = run.profile[0, [1, 14]]
    allowed = 3 * rings.error * np.hypot(1, error / found.error) + 5e-4
    assert (np.abs(rings.mean - [first, last]) < allowed).all()


@pytest.mark.parametrize("p", [0.05, 1])
def test_no_correlations_in_equilibrium(p):
    sites = lattice.box("hex", [5.2, 6], periodic="xy")
    pairs, labels = sites.bonds[:, :2], np.zeros(len(sites.bonds))
    run = lattice.simulate(sites, Rule(p), 50, cells=12, pairs=pairs, precision=1.5e-3, seed=6)
    assert run.snapshots.sum(axis=1).tolist() == [12, 12]
    finite, plain = (run.correlation(labels, fixed)[-1, 0] for fixed in (True, False))
    assert abs(finite.mean) < 3.5 * finite.error < 1e-3
    assert abs(plain.mean + (2 / 9) / 35) < 3.5 * plain.error  # −ρ(1 − ρ)/(N − 1)


@pytest.mark.parametrize(("p", "ring", "sign"), [(1, 14, -1), (0.01, 1, 1)])
def test_correlations_beside_the_reservoirs(p, ring, sign):
    sites = lattice.cylinder(16, 16)
    pairs = sites.bonds[:, :2][(sites.plane(0)[sites.bonds[:, :2]] == ring).all(axis=1)]
    run = lattice.steady_state(sites, Rule(p), pairs=pairs, precision=2e-3, seed=7)
    found = run.correlation(np.zeros(16))[0, 0]
    assert sign * found.mean > 5 * found.error


def test_a_jammed_lattice_says_that_it_is_not_steady():
    run = lattice.steady_state(lattice.cylinder(8, 8), Rule(0), max_steps=2000)
    assert not run.finished and "not reached" in run.warnings[0]


def test_replicas_and_precision_are_met():
    sites = lattice.cylinder(8, 8)
    few, many = (lattice.simulate(sites, Rule(0.5), 20, replicas=n) for n in (200, 3200))
    assert (few.replicas, many.replicas) == (200, 3200)
    assert few.profile.error.max() / many.profile.error.max() == pytest.approx(4, rel=0.4)
    assert 7e-4 < lattice.simulate(sites, Rule(0.5), 20, precision=1e-3).profile.error.max() <= 1e-3


@pytest.mark.parametrize("name", ["hex", "fcc", "hcp"])
def test_tagged_cells(name):
    dim = 2 if name == "hex" else 3
    sites = lattice.box(name, [10] * dim, periodic="xyz"[:dim])
    alone = 1.0 * (np.arange(len(sites)) == 0)
    walk = lattice.track(sites, Rule(0.2), [200], initial=alone, replicas=1500 // dim, seed=8)
    squared = walk.squared_displacement[-1]
    assert abs(squared.mean - 0.8 * 200) < 3.5 * squared.error  # well beyond the box: unwrapped
    stuck = lattice.track(sites, Rule(1), 50, initial=alone, replicas=2)
    assert (stuck.trajectories == sites.points[0]).all()
    # In the first instants a cell hops at the mean-field rate, (1 − ρ) ⟨w⟩.
    crowd = lattice.track(sites, Rule(0.9), 0.05, initial=0.4, replicas=400, seed=9)
    rate, squared = 0.6 * (0.9 - 0.8 * 0.6 ** (2 * dim - 2)), crowd.squared_displacement[-1]
    assert abs(squared.mean - rate * round(0.05 * len(sites)) / len(sites)) < 3.5 * squared.error


def test_a_swallowed_cell_leaves_the_tracks():
    tracks = lattice.track(lattice.cylinder(4, 4), Rule(0.5), 500, initial=1, replicas=1)
    assert np.isfinite(tracks.trajectories[0]).all() and np.isnan(tracks.trajectories[1]).all()


def test_one_site_has_its_known_effective_radius():
    # The potential kernel of the triangular lattice gives exp(−γ)/(2√3).
    core, _ = lattice.effective_radii(lattice.disk(20, core=0.5, fixed={"core": 1}))
    assert core == pytest.approx(np.exp(-np.euler_gamma) / 12**0.5, rel=0.01)


SCRIPT = """
import hashlib, sys, lattice
from mpi4py import MPI
sites, rule = lattice.cylinder(8, 6), lattice.Rule(0.8)
options = dict(seed=int(sys.argv[2]), comm=MPI.COMM_WORLD, threads=int(sys.argv[1]))
runs = [lattice.simulate(sites, rule, [5, 20], initial=0.3, precision=0.003, **options),
        lattice.steady_state(sites, rule, precision=0.002, **options)]
arrays = [a for r in runs for a in (r.profile.mean, r.profile.error, r.density, r.snapshots)]
arrays += [r.current["xmin"].mean for r in runs]
arrays.append(lattice.track(sites, rule, 5, initial=0.5, **options).squared_displacement.mean)
assert not {"dolfinx", "petsc4py", "femdiff", "meshes"} & set(sys.modules)
if MPI.COMM_WORLD.rank == 0:
    print(hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest())
"""


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_threads_and_ranks():
    def digest(ranks, threads, seed=1):
        return python("-c", SCRIPT, threads, seed, ranks=ranks).stdout

    assert digest(1, 1) == digest(1, 3) == digest(3, 2) != digest(1, 1, seed=2)
