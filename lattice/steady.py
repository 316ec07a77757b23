"""The steady state, reached from a full and an empty family of replicas as in the paper."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .derivation import free_diffusivity
from .ensemble import Ensemble
from .estimates import over_groups
from .groups import PRECISION, Experiment, Group, Progress, Tally, group_sizes
from .layers import Layers
from .rule import Rule
from .sites import Sites
from .structure import AXES, Array
from .workers import Workers

_LOOKS = 500  # at most, in a window
_PATIENCE = 300  # relaxation times at p = 1/2


def relaxation_time(sites: Sites) -> float:
    """Roughly how many steps the slowest mode takes to fall by e, at p = 1/2."""
    if sites.size is None:
        assert sites.radius
        length = 2.0 * sites.radius
        if "outer" not in sites.fixed:  # all cells must pass through the core
            length *= math.sqrt(sites.radius / max(sites.core, 0.5))
    else:
        ends = [sum(name.startswith(axis) for name in sites.fixed) for axis in AXES]
        length = min(
            2 * size / count for size, count in zip(sites.size, ends, strict=False) if count
        )
    return max(10.0, (length / math.pi) ** 2 / free_diffusivity(sites.structure.name))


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
    replicas: int | None = None,
    precision: float | None = None,
    max_steps: float | None = None,
    seed: int = 0,
    layers: Layers | None = None,
    pairs: ArrayLike | None = None,
    comm: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Ensemble:
    """Average the steady state between reservoirs over replicas and over time.

    Half of the replicas start full and half empty. They run in ever longer windows until the two
    families agree within their errors, and only what comes after that is averaged. If they still
    differ after `max_steps`, the result has `finished` false and a warning. The other arguments are
    those of `simulate`.
    """
    check_families(sites, replicas)
    sizes = np.array(group_sizes(replicas, precision, 20 * relaxation_time(sites) * len(sites)))
    experiment, workers = Experiment(sites, rule, layers, pairs, seed, 1), Workers(comm, threads)
    groups: dict[int, Group] = {}

    def advance(plan: Array, number: int) -> Tally:
        if number not in groups:
            start = sites.density(1.0 - number % 2)
            groups[number] = experiment.start(number, int(sizes[number]), start)
        return experiment.run(groups[number], plan)

    looks_at = relaxation_time(sites) / 20
    limit = max_steps or _PATIENCE * relaxation_time(sites)
    window, elapsed, settled, warnings = min(2 * relaxation_time(sites), limit), 0.0, False, []
    while True:
        if not settled:  # forget the past
            totals: list[Any] = [0, 0, 0]
            looks, duration = 0, 0.0
            experiment.occupancy[:] = 0
        count = min(_LOOKS, math.ceil(window / min(looks_at, 4)))
        attempts = math.ceil(window / count * len(sites))
        plan = np.tile([attempts, 0, 0], (count, 1))
        tallies = workers.map(partial(advance, plan), range(len(sizes)))
        for k, name in enumerate(("profile", "crossed", "pairs")):
            totals[k] = totals[k] + np.array([getattr(tally, name) for tally in tallies])
        window = count * attempts / len(sites)
        elapsed, duration, looks = elapsed + window, duration + window, looks + count
        cells = over_groups(totals[0], sizes * looks)
        if settled:
            shortfall = 0 if replicas else experiment.worst_error(cells) / (precision or PRECISION)
            if progress:
                progress(min(1, 1 / (shortfall or 1) ** 2), f"averaging, step {elapsed:,.0f}")
            if shortfall <= 1:
                break
            if duration * (shortfall**2 - 1) < window:
                window = max(window / 4, duration * (1.1 * shortfall**2 - 1))
            continue
        agree, gap = _families_agree(experiment, totals[0], sizes * looks)
        if progress:
            progress(0, f"step {elapsed:,.0f}: the full and the empty start differ by {gap:.2g}")
        if agree:
            settled, totals, looks, duration = True, [0, 0, 0], 0, 0.0
            experiment.occupancy[:] = 0
        elif elapsed >= limit:
            warnings.append(
                f"The steady state was not reached: after {elapsed:,.0f} steps, replicas that "
                f"started full and empty still differ by {gap:.2g} in density, and this is their "
                "mean. The automaton jams near p = 0. Raise max_steps, or p."
            )
            break
        else:
            window = min(max(window, elapsed / 3), limit - elapsed + 1)
    return experiment.ensemble(
        workers,
        np.array([math.inf]),
        np.array([0]),
        cells,
        over_groups(totals[1][:, None], sizes * duration),
        list(totals[2]),
        sizes * looks,
        replicas=int(sizes.sum()),
        steps=elapsed,
        warnings=warnings,
    )
