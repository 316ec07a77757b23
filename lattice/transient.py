"""An ensemble that starts from a given density."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .ensemble import Ensemble
from .estimates import Moments
from .groups import LANES, PRECISION, Experiment, Progress, Tally, group_sizes
from .journal import Journal
from .layers import Layers
from .rule import Rule
from .sites import Density, Sites
from .structure import Array
from .workers import Workers

_SERIES_ROWS = 100


def saved_steps(times: float | Sequence[float]) -> Array:
    """The start and the given times, in order."""
    saved = np.unique(np.append(np.asarray(times, dtype=float), 0))
    if not (saved[0] == 0 < saved[-1] < math.inf):
        raise ValueError("times must be finite numbers of steps, not negative and not all zero.")
    return saved


def attempts_between(times: Array, sites: Sites) -> Array:
    """A step is N attempts on N sites, so a time need not be a whole number of steps."""
    if times.max() * len(sites) > 1e18:
        raise ValueError(f"{times.max():.3g} steps would never end. Give a shorter time.")
    return np.diff(np.rint(times * len(sites)).astype(np.int64), prepend=0)


def simulate(
    sites: Sites,
    rule: Rule,
    times: float | Sequence[float],
    *,
    initial: Density = 0.0,
    cells: int | None = None,
    replicas: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    layers: Layers | None = None,
    pairs: ArrayLike | None = None,
    comm: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
    _journal: Journal | None = None,
) -> Ensemble:
    """Run replicas of the automaton, and average them at the start and at `times`, in steps.

    One seed gives one result, on any number of threads and ranks.

    Args:
        initial: the probability that a site starts full: a number, an array or a function of x.
        cells: in place of `initial`, exactly this many cells on sites chosen at random.
        replicas: how many to run.
        precision: in place of `replicas`, the standard error wanted on the profile (0.005).
        layers: where the profile is taken; by default along x, or the radius of a disk or ball.
        pairs: rows of two site numbers, for `Ensemble.correlation`.
        comm: an mpi4py communicator whose ranks share the work.
        threads: on each rank; by default its share of the cores, or NUMBA_NUM_THREADS.
        progress: called now and then with the fraction done and a line of text.
    """
    saved = saved_steps(times)
    sizes = group_sizes(replicas, precision, saved[-1] * len(sites))
    density = sites.density(initial)
    if cells is not None and density.any():
        raise ValueError("Give either initial or cells, and not both.")
    looks = np.union1d(saved, np.arange(0, saved[-1], np.ceil(saved[-1] / _SERIES_ROWS)))
    slots = np.searchsorted(looks, saved)
    plan = np.column_stack(
        [attempts_between(looks, sites), np.arange(len(looks)), [-1] * len(looks)]
    )
    plan[slots, 2] = np.arange(len(saved))
    experiment = Experiment(sites, rule, layers, pairs, seed, len(saved))
    workers = Workers(comm, threads)
    counted = Moments((len(looks), len(experiment.layers.sizes) + 1))
    current = Moments((len(saved), len(sites.fixed)))
    pair_counts: list[Array] = []

    def run(number: int) -> Tally:
        return experiment.run(experiment.start(number, sizes[number], density, cells), plan)

    def state() -> dict[str, Array]:
        sums = {"cells": counted.sums, "current": current.sums, "moments": counted.sizes}
        return {
            "sizes": np.array(sizes),
            "pairs": np.array(pair_counts),
            **sums,
            **experiment.fields(workers),
        }

    if resumed := _journal.load() if _journal else None:
        sizes, pair_counts = resumed["sizes"].tolist(), list(resumed["pairs"])
        counted.sums, counted.sizes = resumed["cells"], resumed["moments"]
        current.sums, current.sizes = resumed["current"], resumed["moments"].copy()
        experiment.resume(workers, resumed)
    batch, finished = 1, False
    while not finished:
        began, done = time.monotonic(), len(pair_counts)
        numbers = range(
            done, min(len(sizes), done + workers.least(batch * workers.threads * workers.ranks))
        )
        for number, tally in zip(numbers, workers.map(run, numbers), strict=True):
            counted.add(tally.profile, sizes[number])
            current.add(tally.current, sizes[number])
            pair_counts.append(tally.pairs)
        batch *= 2 if time.monotonic() - began < 0.25 else 1
        # The error decides only once all planned groups are in, so batches change nothing.
        if replicas is None and numbers.stop == len(sizes):
            shortfall = experiment.worst_error(counted.estimate()[slots]) / (precision or PRECISION)
            if shortfall > 1:
                sizes += [LANES] * math.ceil(len(sizes) * (max(0.8 * shortfall**2, 1.1) - 1))
        if progress:
            progress(numbers.stop / len(sizes), f"{sum(sizes[: numbers.stop]):,} replicas")
        finished = numbers.stop == len(sizes)
        if _journal and _journal.due(finished):
            _journal.save(state())
    return experiment.ensemble(
        workers,
        looks,
        slots,
        counted.estimate(),
        current.estimate(),
        pair_counts,
        np.array(sizes),
        replicas=sum(sizes),
        steps=float(saved[-1]),
        warnings=[],
    )
