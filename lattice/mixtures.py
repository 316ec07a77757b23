"""An ensemble with several kinds of cell."""

from collections.abc import Mapping, Sequence
from typing import Any

from .ensemble import Ensemble
from .layers import Layers
from .medium import Deaths
from .populations import Phase, Population, Transition
from .replicas.groups import PRECISION, Progress, group_sizes
from .replicas.mixed_groups import MixedExperiment
from .runs.averages import Averages, run_groups
from .runs.journal import Journal
from .runs.schedule import Schedule
from .runs.workers import Workers
from .sites import Sites
from .tiled_sites import TiledSites

ALL_CELLS = "all"


def simulate_populations(
    sites: Sites,
    populations: Mapping[str, Population],
    times: float | Sequence[float],
    *,
    transitions: Sequence[Transition] = (),
    deaths: Sequence[Deaths] = (),
    replicas: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    layers: Layers | None = None,
    comm: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
    _phases: Sequence[Phase] = (),
    _journal: Journal | None = None,
) -> dict[str, Ensemble]:
    """Run many replicas of the automaton with several kinds of cell, and average each kind.

    An attempt picks a site and a neighbour, as in `simulate`, and at most one thing happens. The
    cell on that site hops by its own rule, or gives birth, or makes a transition.

    Args:
        sites: the lattice, as from `box` or `disk`. It cannot be tiled.
        populations: the kinds of cell, by their names.
        times: when to save the averages, in steps. The start is always saved.
        transitions: between the populations.
        deaths, replicas, precision, seed, layers, comm, threads, progress: as for `simulate`.
            The precision holds for each population.

    Returns:
        An `Ensemble` for each population by its name, and one for their sum, named "all".

    Example:
        >>> # Two colours mix, while their sum stays even.
        >>> sites, rule = lattice.box("hex", [16, 16], periodic=["y"]), lattice.Rule(p=0.5)
        >>> left = 0.8 * (sites.points[:, 0] < 8)
        >>> red = lattice.Population(rule, initial=left)
        >>> blue = lattice.Population(rule, initial=0.8 - left)
        >>> run = lattice.simulate_populations(sites, {"red": red, "blue": blue}, 200)
        >>> print(run["red"].profile.mean[-1, [0, -1]].round(1), run["all"].density.mean().round(1))
        [0.8 0. ] 0.8
    """
    if isinstance(sites, TiledSites):
        raise ValueError("A tiled lattice has one bit a site, so no kinds of cell. Use `box`.")
    if not populations or ALL_CELLS in populations:
        raise ValueError(f"Give at least one population, and name none '{ALL_CELLS}'.")
    schedule = Schedule(times, [*deaths, *_phases])
    workers = Workers(comm, threads)
    experiment = MixedExperiment(sites, Phase(0, populations, transitions), layers, seed, schedule)
    sizes = group_sizes(replicas, precision, experiment.pace * schedule.saved[-1] * len(sites))
    wanted = None if replicas else precision or PRECISION
    averages = [Averages(each, schedule, workers, sizes, wanted) for each in experiment.censuses]
    named = dict(zip([ALL_CELLS, *populations], averages, strict=True))
    if resumed := _journal.load() if _journal else None:
        for k, each in enumerate(averages):
            each.resume(
                {key[len(f"{k}.") :]: a for key, a in resumed.items() if key.startswith(f"{k}.")}
            )
    for _ in run_groups(averages, experiment.run, workers, progress):
        if _journal and _journal.due(averages[0].finished):
            states = [each.state() for each in averages]
            _journal.save(
                {f"{k}.{key}": a for k, own in enumerate(states) for key, a in own.items()}
            )
    return {name: each.ensemble() for name, each in named.items()}
