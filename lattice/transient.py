"""An ensemble that starts from a given density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .ensemble import Ensemble
from .layers import Layers
from .medium import Deaths, Medium
from .replicas.groups import FEWEST_GROUPS, PRECISION, Experiment, Progress, group_sizes
from .rule import Rule
from .runs.averages import Averages, run_groups
from .runs.census import Tally
from .runs.journal import Journal
from .runs.schedule import Schedule, attempts_between
from .runs.workers import Workers
from .sites import Density, Sites
from .tiled_sites import TiledSites
from .tiles.experiment import TiledExperiment

_LONG = 1e9  # attempts of a group in a medium, from which given replicas make do with fewer groups
_FEW_GROUPS = 8


def simulate(
    sites: Sites,
    rule: Rule,
    times: float | Sequence[float],
    *,
    initial: Density = 0.0,
    medium: Medium | None = None,
    deaths: Sequence[Deaths] = (),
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
    """Run many replicas of the automaton in time, and average them.

    One step of time is N attempts on N sites. An attempt picks a site and one of its neighbours,
    and a cell hops to an empty site with the probability that the rule gives.

    Args:
        sites: the lattice, as from `box` or `disk`.
        rule: the probabilities of a hop.
        times: when to save the averages, in steps. The start is always saved.
        initial: the probability that a site starts full: a number, an array with one for each
            site, or a function of an array `x` of positions that has one row for each axis.
        medium: gives births, uneven motility, astrocytes or a deformed lattice.
        deaths: cells that die at given times. What is saved at such a time comes after the deaths.
        cells: in place of `initial`, exactly this many cells on free sites chosen at random.
        replicas: how many to run. A tiled lattice has 4, unless this or `precision` is given.
        precision: in place of `replicas`, the standard error wanted on the profile; by default
            0.005.
        seed: of the random numbers. One seed gives one result, on any number of threads and ranks.
        layers: where the profile is taken; by default along x, or the radius of a disk or ball.
        pairs: rows of the numbers of two free sites, for `Ensemble.correlation`.
        comm: an mpi4py communicator whose ranks share the work. All of them make the same call.
        threads: how many each rank uses; by default its share of the cores, or `NUMBA_NUM_THREADS`.
        progress: a function that is called now and then with the fraction done and a line of text.

    Example:
        >>> # Cells leave a full reservoir. Their density is erfc(x / √(4 D t)), with D = 1/8.
        >>> sites = lattice.box("hex", [20, 8], fixed={"xmin": 1}, periodic=["y"])
        >>> run = lattice.simulate(sites, lattice.Rule(p=0.5), times=100)
        >>> print(run.layers.position[:10:3].round(1), run.profile.mean[-1, :10:3].round(1))
        [0.  2.6 5.2 7.8] [1.  0.6 0.3 0.1]
    """
    if any(each.sensitivity or each.into for each in deaths):
        raise ValueError("sensitivity and into need kinds of cell. Use `simulate_populations`.")
    schedule = Schedule(times, deaths)
    density = sites.density(initial)
    workers = Workers(comm, threads)
    frames = len(schedule.saved)
    if cells is not None and density.any():
        raise ValueError("Give either initial or cells, and not both.")
    if isinstance(sites, TiledSites):
        if cells is not None or pairs is not None:
            raise ValueError("A tiled lattice takes neither cells nor pairs. Remove them.")
        tiled = TiledExperiment(sites, rule, layers, seed, medium or Medium(), schedule, workers)
        return tiled.run(density, replicas, precision, progress, _journal)
    experiment = Experiment(sites, rule, layers, pairs, seed, frames, medium, schedule.deaths)
    attempts = attempts_between(experiment.pace * schedule.stops, sites)
    plan = np.column_stack([attempts, schedule.slot, schedule.frame])
    work = experiment.pace * schedule.saved[-1] * len(sites)
    fewest = FEWEST_GROUPS if experiment.plain or work < _LONG else _FEW_GROUPS
    sizes = group_sizes(replicas, precision, work, fewest)
    averages = Averages(
        experiment, schedule, workers, sizes, None if replicas else precision or PRECISION
    )

    def run(number: int, lanes: int) -> list[Tally]:
        group = experiment.start(number, lanes, density, cells)
        return [experiment.run(group, plan, skipping=True)]

    if resumed := _journal.load() if _journal else None:
        averages.resume(resumed)
    for _ in run_groups([averages], run, workers, progress):
        if _journal and _journal.due(averages.finished):
            _journal.save(averages.state())
    return averages.ensemble()
