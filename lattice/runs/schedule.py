"""When a run in time stops, to count its cells or to let some die."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sites import Sites
from ..structure import Array

_SERIES_ROWS = 100


def saved_steps(times: float | Sequence[float]) -> Array:
    """The start and the given times, in order."""
    saved = np.unique(np.append(np.asarray(times, dtype=float), 0))
    if not (saved[0] == 0 and 0 < saved[-1] < math.inf):
        raise ValueError("times must be finite numbers of steps, not negative and not all zero.")
    return saved


def attempts_between(times: Array, sites: Sites) -> Array:
    """A step is N attempts on N sites, so a time need not be a whole number of steps."""
    if times.max() * len(sites) > 1e18:
        raise ValueError(f"{times.max():.3g} steps would never end. Give a shorter time.")
    return np.diff(np.rint(times * len(sites)).astype(np.int64), prepend=0)


def series_steps(saved: Array) -> Array:
    """The times of the rows of a series."""
    return np.union1d(saved, np.arange(0, saved[-1], np.ceil(saved[-1] / _SERIES_ROWS)))


class Schedule:
    """A look at the time of some deaths comes after them.

    Attributes:
        saved: the times of the frames.
        looks: the times of the series, of which those at `slots` are the frames'.
        stops: the times of looks and deaths, in order.
        slot, frame: which look and which frame each stop is; −1 for none.
        deaths: by the number of their stop. Anything else that has a `time` may be among them.
    """

    def __init__(self, times: float | Sequence[float], deaths: Sequence[Any] = ()) -> None:
        self.saved = saved_steps(times)
        self.looks = series_steps(self.saved)
        self.slots = np.searchsorted(self.looks, self.saved)
        due = [each for each in deaths if each.time <= self.saved[-1]]
        moments = np.append([each.time for each in due], self.looks)
        order = np.argsort(moments, kind="stable")
        self.stops = moments[order]
        self.slot = np.maximum(order - len(due), -1)
        self.frame = np.full(len(order), -1)
        self.frame[np.isin(self.slot, self.slots)] = np.arange(len(self.saved))
        self.deaths = {stop: due[k] for stop, k in enumerate(order.tolist()) if k < len(due)}
