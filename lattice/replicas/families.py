"""A full and an empty family of replicas, averaged over windows of time."""

import math
import time
from dataclasses import astuple, dataclass

import numpy as np

from ..runs.workers import Workers
from ..sites import Sites
from ..structure import AXES, Array
from ..theory.derivation import free_diffusivity
from .groups import Experiment, Group

_LOOKS = 500  # at most, in a window


def relaxation_time(sites: Sites) -> float:
    """Roughly how many steps the slowest mode takes to fall by e, at p = 1/2."""
    if sites.size is None and sites.radius is None:
        length = 2 * float(max(sites.grid.shape * sites.structure.pitch))
    elif sites.size is None:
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


@dataclass
class _Clock:
    """The steps taken so far, and the state of the present window of averaging."""

    window: float  # the steps in the present or the next window
    left: float = 0  # looks, in the present window
    attempts: float = 0  # between its looks
    made: float = 0  # attempts
    averaged: float = 0  # attempts
    looks: float = 0  # that have been averaged
    settled: float = False


class Families:
    """The groups of a steady run, and their totals since the last `forget`."""

    _TOTALS = ("profile", "crossed", "pairs")

    def __init__(
        self, experiment: Experiment, workers: Workers, sizes: Array, window: float
    ) -> None:
        self.experiment, self.workers, self.sizes = experiment, workers, sizes
        self.clock = _Clock(window)
        self._looks_at_once = 1
        self.totals: dict[str, Array] = {}
        self._groups: dict[int, Group] = {}
        self.open_window()

    def _group(self, number: int) -> Group:
        if number not in self._groups:
            start = self.experiment.sites.density(1.0 - number % 2)
            self._groups[number] = self.experiment.start(number, int(self.sizes[number]), start)
        return self._groups[number]

    def forget(self) -> None:
        self.totals = {}
        self.clock.looks = 0
        self.clock.averaged = 0
        self.experiment.occupancy[:] = 0
        self.open_window()

    def open_window(self) -> None:
        clock = self.clock
        sites = self.experiment.sites
        clock.left = min(_LOOKS, math.ceil(clock.window / min(relaxation_time(sites) / 20, 4)))
        clock.attempts = math.ceil(clock.window / clock.left * len(sites) * self.experiment.pace)

    def advance(self) -> None:
        """Run about a second of the window. How it is cut up changes no result."""
        clock = self.clock
        began = time.monotonic()
        count = int(min(clock.left, self.workers.least(self._looks_at_once)))
        plan = np.tile([int(clock.attempts), 0, 0], (count, 1))
        tallies = self.workers.map(
            lambda k: self.experiment.run(self._group(k), plan), range(len(self.sizes))
        )
        for name in self._TOTALS:
            self.totals[name] = self.totals.get(name, 0) + np.array(
                [getattr(t, name) for t in tallies]
            )
        clock.left, clock.looks = clock.left - count, clock.looks + count
        clock.made = clock.made + count * clock.attempts
        clock.averaged = clock.averaged + count * clock.attempts
        self._looks_at_once = min(_LOOKS, math.ceil(count / (time.monotonic() - began + 1e-9)))

    def state(self) -> dict[str, Array]:
        groups = self.workers.map(self._group, range(len(self.sizes)))
        return {
            "clock": np.array(astuple(self.clock), dtype=float),
            "words": np.array([group.state for group in groups]),
            "rng": np.array([group.rng for group in groups]),
            **self.totals,
            **self.experiment.fields(self.workers),
        }

    def resume(self, state: dict[str, Array]) -> None:
        self.clock = _Clock(*state["clock"].tolist())
        self.totals = {name: state[name] for name in self._TOTALS if name in state}
        for k, lanes in enumerate(self.sizes.tolist()):
            self._groups[k] = Group(k, lanes, state["words"][k], state["rng"][k])
        self.experiment.resume(self.workers, state)
