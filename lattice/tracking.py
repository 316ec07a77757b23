"""Tagged cells. These follow the paper's rule to the letter, one replica at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .bits import choose, draw, load, store, stream
from .compiling import kernel
from .estimates import Estimate, over_groups
from .replicas.groups import whole_number
from .replicas.kernel import Limits, fill, limits_of, refill
from .rule import Rule
from .runs.schedule import attempts_between, saved_steps
from .runs.workers import Workers
from .sites import FREE, SPECIAL, WALL, Density, Sites, Tables
from .structure import Array


@dataclass(frozen=True, eq=False)
class Tracks:
    """The paths of the cells that were on free sites at the start, as `track` returns them.

    The first axis of each array has a row for the start and one for each saved time.

    Attributes:
        trajectories: the positions in one replica, in lattice steps, by time, cell and axis. They
            are unwrapped across periodic sides, and are NaN once a reservoir has taken the cell.
        squared_displacement: an `Estimate` of the mean squared distance from the start, in squared
            lattice steps. It is taken over all replicas, of the cells that remain.

    Example:
        >>> sites = lattice.disk(10)
        >>> hexagon = 1.0 * (sites.distance() < 1.5)
        >>> tracks = lattice.track(sites, lattice.Rule(p=0.8), [10, 20], initial=hexagon)
        >>> tracks.trajectories.shape  # 3 times, 7 cells, 2 axes
        (3, 7, 2)
    """

    times: Array
    trajectories: Array
    squared_displacement: Estimate


@kernel
def _follow(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: Limits,
    attempts: int,
    tags: Array,
    vectors: Array,
    moved: Array,
) -> None:
    entries, offsets, kinds, _ = tables
    generator, m, one = load(rng), len(limits) - 1, np.uint64(1)
    for _ in range(attempts):
        word, generator = draw(generator)
        site, word = choose(word, len(entries))
        way, word = choose(word, 3 * m)
        i, row = np.uint64(entries[site] >> 8), entries[site] & (SPECIAL - 1)
        j = i + np.uint64(offsets[row, way, 0])
        if entries[site] & SPECIAL:
            generator = refill(state, tables, i, row, way, generator)
        if kinds[j] == WALL or not state[i] & ~state[j] & one:
            continue
        full = np.int64(0)
        for k in range(1, m + 1):
            full += np.int64(state[i + np.uint64(offsets[row, way, k])] & one)
        if word >> one >= limits[full]:
            continue
        tag = tags[i]
        if kinds[i] == FREE:
            state[i], tags[i] = 0, -1
        if kinds[j] == FREE:
            state[j], tags[j] = one, tag
        if tag >= 0:
            for axis in range(moved.shape[1]):
                step = vectors[row % len(vectors), way, axis]
                moved[tag, axis] += step if kinds[j] == FREE else np.nan
    store(rng, generator)


def track(
    sites: Sites,
    rule: Rule,
    times: float | Sequence[float],
    *,
    initial: Density,
    replicas: int = 32,
    seed: int = 0,
    comm: Any = None,
    threads: int | None = None,
) -> Tracks:
    """Run the automaton, and follow each cell that is there at the start.

    Args:
        sites, rule, times, initial, seed, comm, threads: as for `simulate`.
        replicas: the number of independent runs.

    Example:
        >>> # At p = 1/2 a lone cell hops every other step, so its mean squared displacement is t/2.
        >>> sites = lattice.disk(10)
        >>> lone = 1.0 * (sites.distance() < 0.5)
        >>> tracks = lattice.track(sites, lattice.Rule(p=0.5), [2, 4], initial=lone, replicas=500)
        >>> print(tracks.squared_displacement.mean.round())
        [0. 1. 2.]
    """
    saved = saved_steps(times)
    density = sites.density(initial)
    cell = sites.structure
    tables = sites.tables
    limits = limits_of(rule.floats(cell.common))
    places = tables.entries >> 8

    def run(number: int) -> tuple[Array, Array, Array | None]:
        state = np.zeros(len(tables.kinds), np.uint64)
        rng = stream(seed, number)
        fill(state, rng, tables, density)
        cells = np.flatnonzero(sites.free & (state[places] & np.uint64(1) == 1))
        tags = np.full(len(state), -1)
        tags[places[cells]] = np.arange(len(cells))
        moved = np.zeros((len(cells), cell.dimension))
        history = []
        for attempts in attempts_between(saved, sites):
            _follow(state, rng, tables, limits, attempts, tags, cell.vectors, moved)
            history.append(moved.copy())
        squared = np.square(history).sum(axis=2)
        paths = sites.points[cells] + history if number == 0 else None
        return np.nansum(squared, axis=1), np.isfinite(squared).sum(axis=1), paths

    runs = Workers(comm, threads).map(run, range(whole_number("replicas", replicas, 1)))
    totals, counts = (np.array([each[k] for each in runs]).T for k in (0, 1))
    with np.errstate(invalid="ignore"):
        rows = [over_groups(x, n) for x, n in zip(totals, counts, strict=True)]
    squared = Estimate(np.array([r.mean for r in rows]), np.array([r.error for r in rows]))
    return Tracks(saved, np.asarray(runs[0][2]), squared)
