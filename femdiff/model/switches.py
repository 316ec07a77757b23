"""The times at which a term jumps or turns round. Steps land on them, and so miss no pulse.

Between two of them a term only rises or only falls, which the control of the error can follow.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array, raise_on_all_ranks
from meshes.text import significant

from .fields import probes
from .formulas import FUNCTIONS, Formula, apply
from .terms import VARIABLES, FormulaTerm, Term

SIDE = 1e-11  # of a time: terms are taken so far before or after it, to be on one side of a jump
_FEW, _MANY = 500, 32_000  # samples across a run
_DENSITY = 0.37  # any will do, but for a root of a common reaction

Signal = Callable[[Array], Array]  # of times
Span = tuple[float, float]


def before[T: (float, Array)](time: T) -> T:
    return time * (1 - SIDE)


def after[T: (float, Array)](time: T) -> T:
    return time * (1 + SIDE) + 1e-100


class Switches(NamedTuple):
    jumps: list[float]
    turns: list[float]


def _samples(span: Span, count: int) -> Array:
    """Uneven, so that no daily schedule can hide between them."""
    places = np.arange(count + 1.0)
    places[1:-1] += 0.7 * (places[1:-1] ** 2 * 0.6180339887498949 % 1 - 0.5)
    return np.interp(places, [0, count], span)


def _finite(signal: Signal, times: Array) -> Array:
    return np.nan_to_num(signal(times)).clip(-1e300, 1e300)


def _limited(key: str, found: Array, times: Array) -> Array:
    if len(found) > len(times) / 5:
        raise InputError(
            f"{key} switches or turns too often to follow between the times {times[0]:g} and "
            f"{times[-1]:g}. Use its mean over time, or a shorter run."
        )
    return found


def _crossings(signal: Signal, low: Array, high: Array, level: Array | float) -> Array:
    """By bisection: a time just before each crossing of the `level`, and one just after it."""
    side = signal(low) > level
    for _ in range(50 if len(low) else 0):
        middle = (low + high) / 2
        is_before = (signal(middle) > level) == side
        low = np.where(is_before, middle, low)
        high = np.where(is_before, high, middle)
    return np.array([low, high])


def _turns(times: Array, changes: Array) -> tuple[Array, Array, Array]:
    """The span around each sample at which a signal turns, and 1 for a peak or −1 for a trough."""
    moving = np.flatnonzero(changes)
    signs = np.sign(changes[moving])
    turns = np.flatnonzero(np.diff(signs))
    return times[moving[turns]], times[moving[turns + 1] + 1], signs[turns]


def _changes(values: Array) -> Array:
    changes = np.diff(values)
    return changes * (np.abs(changes) > 1e-12 * np.abs(values[1:]))


def _extrema(key: str, signal: Signal, times: Array) -> Array:
    low, high, signs = _turns(times, _changes(_finite(signal, times)))
    for _ in range(60 if len(_limited(key, low, times)) else 0):
        early = low + 0.45 * (high - low)
        late = high - 0.45 * (high - low)
        is_later = signs * _finite(signal, late) > signs * _finite(signal, early)
        low = np.where(is_later, early, low)
        high = np.where(is_later, high, late)
    return (low + high) / 2


def _rounded(times: Array) -> list[float]:
    """So that a switch at 12 is found there, and not a rounding error away."""
    return [significant(time, 13) for time in times]


def _signal(formula: Formula) -> Signal:
    return lambda times: formula.evaluate({"t": times})


@lru_cache(64)
def _of_time(key: str, formula: Formula, span: Span) -> Switches:
    """From the inside out. The peaks and zeros of each function's argument become samples too."""
    times = _samples(span, _MANY // 2)
    jumps: list[float] = []
    turns: list[float] = []
    for part in reversed([*formula.walk()]):
        if part.head not in FUNCTIONS or "t" not in part.names:
            continue
        signal = _signal(apply("-", *part.operands) if part.operands[1:] else part.operands[0])
        times = np.union1d(times, _extrema(key, signal, times))
        if part.head in ("step", "abs", "min", "max"):
            k = _limited(key, np.flatnonzero(np.diff(signal(times) > 0)), times)
            low, high = _crossings(signal, times[k], times[k + 1], 0)
            times = np.union1d(times, high)
            (jumps if part.head == "step" else turns).extend(_rounded(high[low > 0]))
    low, high, _ = _turns(times, _changes(_finite(_signal(formula), times)))
    peaks = _extrema(key, _signal(formula), times)
    # A peak at a jump or a kink is that one.
    known = np.sort([*jumps, *turns])
    is_new = np.searchsorted(known, before(low)) == np.searchsorted(known, after(high))
    return Switches(jumps, turns + peaks[is_new].tolist())


def _sudden(signal: Signal, times: Array) -> tuple[Array, Array]:
    """The numbers of the spans whose change is sudden, and the signal's values."""
    values = _finite(signal, times)
    slopes = np.pad(np.abs(_changes(values) / np.diff(times)), 1, "reflect")
    return np.flatnonzero(slopes[1:-1] > 8 * np.minimum(slopes[:-2], slopes[2:])), values


def _of_signal(key: str, signal: Signal, span: Span) -> Switches:
    """For a term that can only be sampled. It is sampled closely if it shows any sudden change."""
    times = _samples(span, _FEW)
    sudden, values = _sudden(signal, times)
    if len(sudden) > 8 or (len(sudden) and not _changes(values).all()):
        times = _samples(span, _MANY)
        sudden, values = _sudden(signal, times)
    k = _limited(key, sudden, times)
    changes = _changes(values)
    low, high = _crossings(signal, times[k], times[k + 1], values[k] + changes[k] / 2)
    is_jump = np.abs(signal(high) - signal(low)) > 0.1 * np.abs(changes[k])
    changes[k[is_jump]] = 0
    first, last, _ = _turns(times, changes)
    return Switches(_rounded(high[is_jump & (low > 0)]), ((first + last) / 2).tolist())


def _depends_on(formula: Formula) -> frozenset[str]:
    return formula.names & {*VARIABLES}


def _parts_in_time(formula: Formula) -> Iterator[Formula | None]:
    """Its largest parts that depend on time alone.

    None stands for a part in which time is mixed with place or density.
    """
    if _depends_on(formula) == {"t"} and "growth" not in formula.names:
        yield formula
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
        yield from (_of_time(term.key, term.bound(part), span) for part in parts if part)
    if None in parts:
        points = probes(domain, 1024, among)
        weights = np.linspace(1, 2, len(points))  # uneven, so that a moving pulse shows

        def mean(times: Array) -> Array:
            return np.array([weights @ term(_DENSITY, points, time, 1.0) for time in times])

        with raise_on_all_ranks(domain.comm):
            found = _of_signal(term.key, mean, span)
        yield found


def merged(stops: Iterable[float], switches: Iterable[float]) -> list[float]:
    """The `stops`, and those `switches` before the last that are not next to another time."""
    times = np.unique(list(stops))
    for switch in sorted(switches):
        if 0 < switch < times[-1] and np.abs(times - switch).min() > 0.2 * SIDE * switch:
            times = np.insert(times, np.searchsorted(times, switch), switch)
    return times.tolist()
