"""The tiled lattice: against closed forms and the other kernel, and on any workers."""

import numpy as np
import pytest

import lattice
from lattice import Deaths, Medium, Rule
from lattice.tiles import experiment
from tests.helpers import ROOT, long, python

SIZES = {"hex": [150, 140], "fcc": [50, 26, 25], "hcp": [56, 30, 36]}


def busy(name, sites):
    """All that a medium can do, in steps that follow the planes across x."""
    middle = SIZES[name][0] / 2
    closed = np.abs(sites.points[:, 0] - middle - 6) < 1.5
    return {
        "initial": lambda x: 0.8 * (x[0] < middle + 9),
        "medium": Medium(
            lambda x: 0.02 * (x[0] > middle), lambda x: np.where(x[0] > 20, 1, 0.3), 0.3, 2, 0.3
        ),
        "deaths": [Deaths(10, closed=closed), Deaths(20, lambda x: np.where(x[0] > 9, 0.5, 1))],
    }


@pytest.mark.parametrize("name", ["hex", long("fcc"), long("hcp")])
@pytest.mark.slow
def test_tiles_agree_with_the_other_kernel(name):
    box = name, SIZES[name], {"xmin": 1, "xmax": 0.4}, "y"
    voxel = [0.1, *SIZES[name][1:]]
    listed, tiled = lattice.box(*box), lattice.tiled_box(*box, voxel)
    assert tiled.counts.sum() == len(listed) and tiled.measure == pytest.approx(listed.measure)
    # The sites of one plane across x lie at one x, so both lattices have the same medium.
    first, second = (
        lattice.simulate(sites, Rule(0.8), [15, 30], replicas=count, threads=1, **busy(name, sites))
        for sites, count in ((listed, 256), (tiled, 64))
    )
    for key in ("profile", "mass"):
        a, b = getattr(first, key), getattr(second, key)
        assert (np.abs(a.mean - b.mean) <= 4.5 * np.hypot(a.error, b.error) + 1e-9).all()
    assert second.profile.error.max() < 0.008
    assert second.density[-1] @ tiled.weights == pytest.approx(
        second.mass.mean[-1] / tiled.structure.site_volume
    )


@pytest.mark.slow
def test_cells_are_kept_or_counted_at_a_reservoir():
    sites = lattice.tiled_box("fcc", [40, 30, 30], {"ymin": 0.7}, "xz")
    run = lattice.simulate(sites, Rule(0.9), [1, 2, 3], replicas=1)
    gained = np.diff(run.mass.mean) / sites.structure.site_volume
    assert gained.min() > 50 and run.current["ymin"].mean[1:] == pytest.approx(gained)


def decay(name, axis, replicas):
    """The rate at which a cosine on a torus decays at p = 1/2, over the exact one."""
    size = np.full(len(SIZES[name]), 512.0 if name == "hex" else 90.0)
    size[axis] = 50
    voxel = np.where(np.arange(len(size)) == axis, 0.01, 1e3)
    sites = lattice.tiled_box(name, size, None, "xyz"[: len(size)], voxel)
    k, cell = 2 * np.pi / sites.size[axis], sites.structure
    wave = np.cos(k * sites.points[:, axis])
    exact = 0.5 * np.mean(1 - np.cos(k * cell.vectors[..., axis]))
    # Sites of one voxel lie to both sides of its middle, and that part of the wave goes at once.
    shifts = np.array(cell.shifts, float)[:, axis] * cell.pitch[axis]
    rates, kept = [], np.abs(np.exp(1j * k * shifts).mean()) ** 2
    for seed in range(replicas):
        run = lattice.simulate(
            sites, Rule(0.5), 1 / exact, initial=0.5 + wave / 2, replicas=1, seed=seed
        )
        rates.append(np.log(kept * np.divide(*(run.density @ wave))))
    return np.mean(rates), np.std(rates, ddof=1) / replicas**0.5


@pytest.mark.parametrize(
    ("name", "axis", "replicas"),
    [("fcc", 0, 5), *(long(name, k, 100) for name in ("hex", "fcc") for k in (0, -1))],
)
@pytest.mark.slow
def test_the_order_of_tiles_brings_no_bias(name, axis, replicas):
    ratio, error = decay(name, axis % len(SIZES[name]), replicas)
    print(f"{ratio - 1:.5f} ± {error:.5f}")
    assert abs(ratio - 1) < 4 * error < 0.012


@pytest.mark.slow
def test_rounds_that_are_too_long_would_be_seen(monkeypatch):
    monkeypatch.setattr(experiment, "ROUND", 1e3)
    monkeypatch.setattr("lattice.runs.schedule._SERIES_ROWS", 1)
    ratio, error = decay("fcc", 0, 4)
    assert 1 - ratio > 10 * error


def test_a_seed_far_from_the_walls_wakes_its_tiles():
    """At p = 1/2 the second moment of the density grows by exactly 1/2 a step."""
    sites = lattice.tiled_box("hex", [700, 700], voxel=2)
    squared = np.square(sites.points - 350).sum(axis=1)
    run = lattice.simulate(
        sites, Rule(0.5), 2000, initial=1.0 * (squared < 900), replicas=2, threads=1
    )
    cells = run.density * sites.counts
    assert np.diff(cells @ squared / cells.sum(axis=1)) == pytest.approx(1000, rel=0.05)
    assert np.ptp(run.series["mass"]) < 1e-9


def outcome(periodic, **options):
    sites = lattice.tiled_box("fcc", [110, 26, 25], {"ymin": 0.6}, periodic, 4)
    run = lattice.simulate(sites, Rule(0.8), [15, 30], replicas=2, **busy("fcc", sites), **options)
    return np.concatenate([run.density.ravel(), run.snapshots.ravel(), run.current["ymin"].mean])


@pytest.mark.slow
def test_one_result_on_any_threads_and_ranks(tmp_path):
    script = (
        "import numpy; from mpi4py import MPI; from tests.lattice.test_tiles import outcome\n"
        "found = [outcome(axes, comm=MPI.COMM_WORLD) for axes in ('', 'xz')]\n"
        "numpy.save(f'{folder}/{MPI.COMM_WORLD.rank}.npy', found)"
    )
    expected = [outcome(axes, threads=1) for axes in ("", "xz")]
    assert (outcome("xz", threads=3) == expected[1]).all()
    for ranks in (2, 3):
        python("-c", f"folder = {str(tmp_path)!r}\n{script}", ranks=ranks, cwd=ROOT)
        assert (np.load(tmp_path / f"{ranks - 1}.npy") == expected).all()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda sites: lattice.steady_state(sites, Rule(0.5)), "only runs in time"),
        (lambda sites: lattice.simulate(sites, Rule(0.5), 1, cells=3), "neither cells nor pairs"),
        (lambda _: lattice.tiled_box("hex", [9, 9], voxel=0), "voxel must be"),
        (lambda _: lattice.tiled_box("fcc", [1e4] * 3), "FEMDIFF_MAX_SITES"),
    ],
)
def test_what_tiles_cannot_do_is_refused(job, message):
    with pytest.raises(ValueError, match=message):
        job(lattice.tiled_box("hex", [40, 40], {"xmin": 1}))
