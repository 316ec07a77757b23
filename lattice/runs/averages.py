"""Sums over the groups of a run in time, which ask for more groups until the error is met."""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..ensemble import Ensemble
from ..estimates import Moments
from ..structure import Array
from .census import Census, Tally
from .schedule import Schedule
from .workers import Workers


class Averages:
    """`sizes` are the replicas in each planned group. Without a `precision`, none are added."""

    def __init__(
        self,
        census: Census,
        schedule: Schedule,
        workers: Workers,
        sizes: list[int],
        precision: float | None,
    ) -> None:
        self._census, self._schedule, self._workers = census, schedule, workers
        self.sizes, self._precision = sizes, precision
        self._cells = Moments((len(schedule.looks), len(census.layers.sizes) + 1))
        self._current = Moments((len(schedule.saved), len(census.sites.fixed)))
        self._pairs: list[Array] = []

    @property
    def done(self) -> int:
        """The number of groups that have been added."""
        return len(self._pairs)

    @property
    def finished(self) -> bool:
        return self.done == len(self.sizes)

    def add(self, tally: Tally) -> None:
        self._cells.add(tally.profile, self.sizes[self.done])
        self._current.add(tally.current, self.sizes[self.done])
        self._pairs.append(tally.pairs)
        self._plan()

    def _plan(self) -> None:
        # The error decides only once all planned groups are in, so batches change nothing.
        if self._precision and self.finished:
            frames = self._cells.estimate()[self._schedule.slots]
            if (shortfall := self._census.worst_error(frames) / self._precision) > 1:
                more = math.ceil(self.done * (max(0.8 * shortfall**2, 1.1) - 1))
                self.sizes += self.sizes[-1:] * more

    def state(self) -> dict[str, Array]:
        return {
            "sizes": np.array(self.sizes),
            "pairs": np.array(self._pairs),
            "cells": self._cells.sums,
            "current": self._current.sums,
            "moments": self._cells.sizes,
            **self._census.fields(self._workers),
        }

    def resume(self, state: dict[str, Array]) -> None:
        self.sizes[: len(state["sizes"])] = state["sizes"].tolist()  # which others may share
        self._pairs = list(state["pairs"])
        self._cells.sums, self._cells.sizes = state["cells"], state["moments"]
        self._current.sums, self._current.sizes = state["current"], state["moments"].copy()
        self._census.resume(self._workers, state)
        self._plan()  # for a finer precision than before

    def ensemble(self) -> Ensemble:
        return self._census.ensemble(
            self._workers,
            self._schedule.looks,
            self._schedule.slots,
            self._cells.estimate(),
            self._current.estimate(),
            self._pairs,
            np.array(self.sizes),
            replicas=sum(self.sizes),
            steps=float(self._schedule.saved[-1]),
            warnings=[],
        )


def run_groups(
    averages: Sequence[Averages],
    run: Callable[[int, int], Sequence[Tally]],
    workers: Workers,
    progress: Callable[[float, str], object] | None,
) -> Iterator[None]:
    """Add groups until no average asks for more, and pause after each batch.

    The `averages` share one list of sizes. `run` takes a group's number and size, and gives a tally
    for each of them.
    """
    first = averages[0]
    batch = 1
    while not first.finished:
        began = time.monotonic()
        most = workers.least(batch * workers.threads * workers.ranks)
        numbers = range(first.done, len(first.sizes))[:most]
        for tallies in workers.map(lambda number: run(number, first.sizes[number]), numbers):
            for each, tally in zip(averages, tallies, strict=True):
                each.add(tally)
        batch *= 2 if time.monotonic() - began < 0.25 else 1
        if progress:
            progress(first.done / len(first.sizes), f"{sum(first.sizes[: first.done]):,} replicas")
        yield
