"""Groups of up to 64 replicas with several kinds of cell."""

import copy
import threading
from collections.abc import Mapping, Sequence

import numpy as np

from ..bits import ALL, stream
from ..layers import Layers
from ..medium import Deaths
from ..populations import Phase, Population, Transition
from ..runs.census import Census, Tally
from ..runs.schedule import Schedule, attempts_between
from ..sites import RESERVOIR, Sites
from ..structure import Array
from . import mixed_kernel
from .groups import whole_number
from .kernel import limits_of


def _levels(sites: Sites, populations: Mapping[str, Population]) -> Array:
    """[kind of place, population]."""
    levels = np.zeros((len(sites.levels), len(populations)))
    for k, (name, population) in enumerate(populations.items()):
        for reservoir in sorted(population.fixed.keys() - sites.fixed.keys()):
            raise ValueError(f"The population '{name}' names '{reservoir}', which is no reservoir.")
        levels[RESERVOIR:, k] = [population.fixed.get(reservoir, 0) for reservoir in sites.fixed]
    for reservoir, own in zip(sites.fixed, levels[RESERVOIR:], strict=True):
        if not (own.min() >= 0 and abs(own.sum() - sites.fixed[reservoir]) < 1e-9):
            raise ValueError(
                f"The populations' densities on '{reservoir}' must add up to its own, "
                f"{sites.fixed[reservoir]:g}. Give them as each population's `fixed`."
            )
    return levels


def _ends(names: list[str], transitions: Sequence[Transition]) -> Array:
    ends = np.full((len(transitions), 2), -1, np.int64)
    for row, each in zip(ends, transitions, strict=True):
        if each.source not in names or each.target not in {*names, None} - {each.source}:
            raise ValueError(
                f"A transition from '{each.source}' to '{each.target}' needs two different names "
                f"among {', '.join(names)}, or the target None."
            )
        row[0] = names.index(each.source)
        row[1] = -1 if each.target is None else names.index(each.target)
    return ends


class MixedExperiment:
    """Runs groups on one lattice, and keeps a census of all cells and then one of each kind.

    Attributes:
        pace: the attempts in a step, over the number of sites.
    """

    def __init__(
        self,
        sites: Sites,
        first: Phase,
        layers: Layers | None,
        seed: int,
        schedule: Schedule,
    ) -> None:
        self._sites = sites
        self._schedule = schedule
        self._seed = whole_number("seed", seed, 0)
        self._places = sites.tables.entries >> 8
        self._names = list(first.populations)
        listed = list(first.populations.values())
        self._limits = tuple(limits_of(each.rule.floats(sites.structure.common)) for each in listed)
        self._start = np.column_stack([sites.density(each.initial) for each in listed])
        if self._start.sum(axis=1).max() > 1 + 1e-9:
            raise ValueError("The populations start with more than one cell a site. Lower some.")
        events = {-1: first, **schedule.deaths}
        phases = [each for each in events.values() if isinstance(each, Phase)]
        self.pace = max(
            max(1.0, motility.max(), growth.max() + 2 * rates.sum(axis=1).max())
            for motility, growth, rates in map(self._rates, phases)
        )
        self._mixtures: dict[int, mixed_kernel.Mixture] = {}
        levels = _levels(sites, first.populations)
        admits = np.full(len(sites.tables.kinds), ALL)
        for stop, event in events.items():
            if isinstance(event, Phase):
                self._mixtures[stop] = mixture = self._mixture(event, levels, admits)
                continue
            self._survival(event)  # so that a slip shows at once
            if event.closed is not None:
                admits = admits.copy()
                admits[self._places[event.closed]] = 0
                self._mixtures[stop] = mixture = mixture._replace(open=admits)
        self._attempts = attempts_between(self.pace * schedule.stops, sites)
        layers = layers or Layers(sites)
        views = [sites, *(self._holding(own) for own in levels.T)]
        self.censuses = [Census(view, layers, len(schedule.saved)) for view in views]
        self._bins = np.where(sites.free, layers.index + 1, 0)
        self._lock = threading.Lock()

    def _rates(self, phase: Phase) -> tuple[Array, Array, Array]:
        listed = phase.populations.values()
        rates = self._on_places("rate", [each.rate for each in phase.transitions])
        rates[self._places[~self._sites.free]] = 0
        motility = self._on_places("motility", [each.motility for each in listed])
        return motility, self._on_places("growth", [each.growth for each in listed]), rates

    def _mixture(self, phase: Phase, levels: Array, admits: Array) -> mixed_kernel.Mixture:
        motility, growth, rates = self._rates(phase)
        with np.errstate(divide="ignore", over="ignore"):
            slowness = (self.pace / 2 / motility).astype(np.float32)
        births, turns = (
            (2.0**64 / self.pace * each).astype(np.uint64) for each in (growth / 2, rates)
        )
        ends = _ends(self._names, phase.transitions)
        return mixed_kernel.Mixture(slowness, births, turns, ends, levels, admits)

    def _survival(self, deaths: Deaths) -> Array:
        """[site, population]."""
        powers = deaths.sensitivity or {}
        for name in sorted({*powers, *filter(None, [deaths.into])} - {*self._names}):
            raise ValueError(f"The deaths name '{name}', which is no population.")
        if not all(0 <= power < np.inf for power in powers.values()):
            raise ValueError("A sensitivity must be a finite number that is not negative.")
        return deaths.on(self._sites)[:, None] ** [powers.get(name, 1.0) for name in self._names]

    def _kill(self, state: Array, rng: Array, deaths: Deaths) -> None:
        into = -1 if deaths.into is None else self._names.index(deaths.into)
        mixed_kernel.thin(state, rng, self._sites.tables, self._survival(deaths), into)
        if deaths.closed is not None:
            state[self._places[deaths.closed]] = 0

    def _on_places(self, name: str, given: Sequence[object]) -> Array:
        values = np.zeros((len(self._sites.tables.kinds), len(given)))
        for column, own in zip(values.T, given, strict=True):
            column[self._places] = self._sites.values(name, own)  # type: ignore[arg-type]
        return values

    def _holding(self, levels: Array) -> Sites:
        """The same sites, with one population's densities in the reservoirs."""
        sites = copy.copy(self._sites)
        sites.levels = levels
        sites.fixed = dict(zip(sites.fixed, levels[RESERVOIR:].tolist(), strict=True))
        return sites

    def run(self, number: int, lanes: int) -> list[Tally]:
        """A tally for each census."""
        schedule = self._schedule
        tables = self._sites.tables
        count = len(self.censuses)
        layers = len(self.censuses[0].layers.sizes)
        mask = np.uint64(2**lanes - 1)
        state = np.zeros((len(tables.kinds), count), np.uint64)
        replicas = state, stream(self._seed, number), tables
        mixture = self._mixtures[-1]
        mixed_kernel.fill(*replicas, mixture.levels, self._start)
        profiles = np.zeros((count, len(schedule.looks), layers + 1), np.int64)
        currents = np.zeros((len(schedule.saved), count, len(tables.levels)))
        plan = zip(self._attempts, schedule.slot, schedule.frame, strict=True)
        for stop, (attempts, slot, frame) in enumerate(plan):
            mixed_kernel.advance(*replicas, self._limits, mixture, attempts)
            mixture = self._mixtures.get(stop, mixture)
            if isinstance(event := schedule.deaths.get(stop), Deaths):
                self._kill(state, replicas[1], event)
            if event:
                continue
            words = state[self._places].T & mask
            cells = np.bitwise_count(words)
            for profile, own in zip(profiles[:, slot], cells, strict=True):
                profile[:-1] = np.bincount(self._bins, own, layers + 1)[1:]
            if frame >= 0:
                rules = self._limits, mixture, mask
                mixed_kernel.add_currents(*replicas, *rules, currents[frame, 1:])
                self._count(frame, cells, words & np.uint64(1) if number == 0 else None)
        profiles[..., -1] = profiles.sum(axis=2)
        currents[:, 0] = currents.sum(axis=1)
        currents = self.pace * currents[..., RESERVOIR:]
        crossed = np.zeros(0)
        pairs = np.zeros((len(schedule.saved), 0, 3), np.int64)
        return [Tally(profiles[k], currents[:, k], crossed, pairs) for k in range(count)]

    def _count(self, frame: int, cells: Array, first_replica: Array | None) -> None:
        with self._lock:
            for k, census in enumerate(self.censuses):
                census.occupancy[frame] += cells[k]
                if first_replica is not None:
                    census.snapshots[frame] = first_replica[k]
