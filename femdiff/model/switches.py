"""The times at which a term jumps or turns round. Steps land on them, and so miss no pulse.

Between two of them a term only rises or only falls, which the control of the error can follow.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array

from .fields import probes
from .formulas import Formula
from .terms import VARIABLES, FormulaTerm, Term

SIDE = 1e-11  # of a time: terms are taken so far before or after it, to be on one side of a jump
_DENSITY = 0.37  # any will do, but for a root of a common reaction

Signal = Callable[[Array], Array]  # of times
Span = tuple[float, float]


def before(time: float) -> float:
    return time * (1 - SIDE)


def after(time: float) -> float:
    return time * (1 + SIDE) + 1e-100


class Switches(NamedTuple):
    jumps: list[float]
    turns: list[float]


def _jump_within(signal: Signal, times: Array, change: float, count: int) -> float | None:
    """Narrows a span by `count` values a round. None if the `change` across it is only steep."""
    scale = times[-1]
    while times[-1] - times[0] > 0.01 * SIDE * max(times[0], 1e-30 * scale):
        times = np.linspace(times[0], times[-1], count)
        changes = np.abs(np.diff(signal(times)))
        k = int(np.argmax(changes))
        if not changes[k] > 0.1 * abs(change):
            return None
        times = times[k : k + 2]
    return float(f"{times.mean():.13g}") if times[0] else 0.0


def _of_signal(key: str, signal: Signal, times: Array, count: int) -> Switches:
    values = np.nan_to_num(signal(times), posinf=0, neginf=0).clip(-1e300, 1e300)
    changes = np.diff(values)
    changes[np.abs(changes) <= 1e-9 * np.abs(values).max()] = 0
    sizes = np.pad(np.abs(changes), 1, "reflect")
    sudden = np.flatnonzero(sizes[1:-1] > 2 * np.minimum(sizes[:-2], sizes[2:]))
    if len(sudden) > len(times) / 4:
        raise InputError(
            f"{key} switches or turns too often to follow between the times {times[0]:g} and "
            f"{times[-1]:g}. Use its mean over time, or a shorter run."
        )
    jumps = []
    for k in sudden:
        if (jump := _jump_within(signal, times[k : k + 2], changes[k], count)) is not None:
            jumps.append(jump)
            changes[k] = 0
    moving = np.flatnonzero(changes)
    return Switches(jumps, times[moving[1:][np.diff(np.sign(changes[moving])) != 0]].tolist())


@lru_cache(64)
def _of_time(key: str, formula: Formula, begin: float, end: float) -> Switches:
    times = np.linspace(begin, end, 2**14 + 1)
    return _of_signal(key, lambda times: formula.evaluate({"t": times}), times, 257)


def _depends_on(formula: Formula) -> frozenset[str]:
    return formula.names & {*VARIABLES}


def _parts_in_time(formula: Formula) -> Iterator[Formula | None]:
    """Its largest parts that depend on time alone, and the steps in those.

    None stands for a part in which time is mixed with place or density.
    """
    if _depends_on(formula) == {"t"} and "growth" not in formula.names:
        yield formula
        steps = (part for part in formula.walk() if part.head == "step")
        yield from (part for part in steps if "t" in part.names)
    elif "t" in formula.names:
        if formula.head not in ("+", "-", "*", "/"):
            yield None
        for operand in formula.operands:
            yield from _parts_in_time(operand)


def switches_of(term: Term, domain: Domain, among: Array | None, span: Span) -> Iterator[Switches]:
    """Where no formula of time alone tells them, they are those of its mean over some nodes.

    Those are `among` the ones with these numbers, if any are given. Collective.
    """
    parts: list[Formula | None] = [None] if term.uses("t") else []
    if isinstance(term, FormulaTerm):
        parts = list(dict.fromkeys(_parts_in_time(term.formula)))
        yield from (_of_time(term.key, term.bound(part), *span) for part in parts if part)
    if None in parts:
        points = probes(domain, 1024, among)
        weights = np.linspace(1, 2, len(points))  # uneven, so that a moving pulse shows

        def mean(times: Array) -> Array:
            return np.array([weights @ term(_DENSITY, points, time, 1.0) for time in times])

        yield _of_signal(term.key, mean, np.linspace(*span, 513), 3)


def merged(stops: Iterable[float], switches: Iterable[float]) -> list[float]:
    """The `stops`, and those `switches` before the last that are not next to another time."""
    times = np.unique(list(stops))
    for switch in sorted(switches):
        if 0 < switch < times[-1] and np.abs(times - switch).min() > 0.2 * SIDE * switch:
            times = np.insert(times, np.searchsorted(times, switch), switch)
    return times.tolist()
