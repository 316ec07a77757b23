"""The steady state, reached from a full and an empty family of replicas as in the paper."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .ensemble import Ensemble
from .estimates import over_groups
from .layers import Layers
from .medium import Medium
from .replicas.families import Families, relaxation_time
from .replicas.groups import PRECISION, Experiment, Progress, group_sizes
from .rule import Rule
from .runs.journal import Journal
from .runs.workers import Workers
from .sites import Sites
from .structure import Array

_PATIENCE = 300  # relaxation times at p = 1/2


def check_families(sites: Sites, replicas: int | None) -> None:
    if not sites.fixed:
        raise ValueError("A steady state needs a reservoir. Fix a boundary, or give an end time.")
    if replicas is not None and replicas < 8:
        raise ValueError("A steady state needs at least 8 replicas, to compare two families.")


def _families_agree(experiment: Experiment, cells: Array, samples: Array) -> tuple[bool, float]:
    """Whether the two families' profiles and masses agree within their errors, and their gap."""
    full, empty = (over_groups(cells[k::2], samples[k::2]) for k in (0, 1))
    gap, error = np.abs(full.mean - empty.mean)[0], np.hypot(full.error, empty.error)[0]
    agree = gap[-1] <= 2 * error[-1] and (gap <= 4.5 * error + 1e-12).all()
    return bool(agree), float((gap[:-1] / experiment.layers.sizes).max())


def steady_state(
    sites: Sites,
    rule: Rule,
    *,
    medium: Medium | None = None,
    replicas: int | None = None,
    precision: float | None = None,
    max_steps: float | None = None,
    seed: int = 0,
    layers: Layers | None = None,
    pairs: ArrayLike | None = None,
    comm: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
    _journal: Journal | None = None,
) -> Ensemble:
    """Find the automaton's steady state between reservoirs, averaged over replicas and over time.

    Half of the replicas start full and half empty. They run in ever longer windows of time until
    the two families agree within their errors, and only what comes after that is averaged.

    Args:
        sites: a lattice with at least one reservoir.
        replicas: how many to run, at least 8.
        max_steps: the steps after which to give up; by default 300 times the lattice's relaxation
            time at p = 1/2. If the families still differ then, the result has a warning.
        rule, medium, precision, seed, layers, pairs, comm, threads, progress: as for `simulate`.

    Example:
        >>> sites = lattice.cylinder(rings=6, around=8)
        >>> run = lattice.steady_state(sites, lattice.Rule(p=0.5), precision=0.005)
        >>> print(run.profile.mean[0].round(1))  # a straight line at p = 1/2
        [1.  0.8 0.6 0.4 0.2 0. ]
    """
    check_families(sites, replicas)
    sizes = np.array(group_sizes(replicas, precision, 20 * relaxation_time(sites) * len(sites)))
    experiment = Experiment(sites, rule, layers, pairs, seed, 1, medium)
    workers = Workers(comm, threads)
    step = len(sites) * experiment.pace
    limit = max_steps or _PATIENCE * relaxation_time(sites)
    families = Families(experiment, workers, sizes, min(2 * relaxation_time(sites), limit))
    if resumed := _journal.load() if _journal else None:
        families.resume(resumed)
    clock = families.clock
    warnings = list[str]()
    done = 0.0
    note = "starting full and empty"
    while True:
        if clock.left:
            families.advance()
            if progress:
                progress(done, f"step {clock.made / step:,.0f}: {note}")
            if _journal and _journal.due(False):
                _journal.save(families.state())
            continue
        samples = sizes * clock.looks
        elapsed = clock.made / step
        cells = over_groups(families.totals["profile"], samples)
        duration = clock.averaged / step
        if clock.settled:
            shortfall = 0 if replicas else experiment.worst_error(cells) / (precision or PRECISION)
            if shortfall <= 1:
                break
            done = 1 / shortfall**2
            note = "averaging"
            clock.window = min(
                clock.window, max(clock.window / 4, duration * (1.1 * shortfall**2 - 1))
            )
            families.open_window()
            continue
        clock.settled, gap = _families_agree(experiment, families.totals["profile"], samples)
        note = "averaging" if clock.settled else f"the full and the empty start differ by {gap:.2g}"
        if not clock.settled and elapsed >= limit:
            warnings.append(
                f"The steady state was not reached: after {elapsed:,.0f} steps, replicas that "
                f"started full and empty still differ by {gap:.2g} in density, and this is their "
                "mean. Raise max_steps. Near p = 0 the cells jam and may never settle, so a larger "
                "p may be needed."
            )
            break
        if not clock.settled:
            clock.window = min(max(clock.window, elapsed / 3), limit - elapsed + 1)
        families.forget()
    if _journal and _journal.due(True):
        _journal.save(families.state())
    if progress:
        progress(1, f"{elapsed:,.0f} steps")
    return experiment.ensemble(
        workers,
        np.array([math.inf]),
        np.array([0]),
        cells,
        over_groups(families.totals["crossed"][:, None], sizes * duration),
        list(families.totals["pairs"]),
        samples,
        replicas=int(sizes.sum()),
        steps=elapsed,
        warnings=warnings,
    )
