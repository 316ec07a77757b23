"""Groups of up to 64 replicas, which share a word for each site and a stream of random numbers."""

import itertools
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ..bits import stream
from ..layers import Layers
from ..medium import Deaths, Ground, Medium, with_closed
from ..rule import Rule
from ..runs.census import Census, Tally
from ..sites import RESERVOIR, Sites
from ..structure import Array
from . import kernel
from .counting import Counts, evolve
from .growing import wake

LANES = 64
FEWEST_GROUPS = 32  # with these, ±1.96 standard errors cover 94% rather than 95%
PRECISION = 0.005
Progress = Callable[[float, str], object]


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_size_of_run(replicas: int | None, precision: float | None) -> None:
    if replicas is not None and precision is not None:
        raise ValueError("Give either replicas or precision, and not both.")
    if precision is not None and not 0 < precision < 1:
        raise ValueError(f"precision must lie between 0 and 1, not {precision}.")
    if replicas is not None:
        whole_number("replicas", replicas, 1)


def group_sizes(
    replicas: int | None, precision: float | None, attempts: float, fewest: int = FEWEST_GROUPS
) -> list[int]:
    """The number of replicas in each of the first groups, which will make so many `attempts`."""
    check_size_of_run(replicas, precision)
    if replicas is None:
        return [LANES] * FEWEST_GROUPS
    # Smaller groups are more independent, so a short run spends up to a second on more of them.
    affordable = max(fewest, int(1e8 / (attempts + 3e4)))
    groups = max(min(replicas, affordable), math.ceil(replicas / LANES))
    return [replicas // groups + (k < replicas % groups) for k in range(groups)]


def scatter_cells(sites: Sites, cells: int, lanes: int, rng: Array) -> Array:
    """A word for each site, with exactly `cells` cells on the free sites in each replica."""
    free = np.flatnonzero(sites.free)
    if whole_number("cells", cells, 0) > len(free):
        raise ValueError(f"There are only {len(free)} free sites for {cells} cells.")
    words = np.zeros(len(sites), np.uint64)
    generator = np.random.default_rng(rng.tolist())
    for lane in range(lanes):
        words[generator.choice(free, cells, replace=False)] |= np.uint64(1 << lane)
    return words


@dataclass
class Group:
    number: int
    lanes: int
    state: Array
    rng: Array


class Experiment(Census):
    """Runs groups on one lattice with one rule, and adds up their fields.

    Attributes:
        pace: the attempts in a step, over the number of sites.
    """

    def __init__(
        self,
        sites: Sites,
        rule: Rule,
        layers: Layers | None,
        pairs: ArrayLike | None,
        seed: int,
        frames: int,
        medium: Medium | None = None,
        deaths: Mapping[int, Deaths] | None = None,
    ) -> None:
        """`deaths` follow the rows of the plan with those numbers."""
        self._tables = sites.tables
        self.seed = whole_number("seed", seed, 0)
        super().__init__(sites, layers, frames)
        self._limits = kernel.limits_of(rule.floats(sites.structure.common))
        self._pairs = np.array([] if pairs is None else pairs, dtype=np.int64).reshape(-1, 2)
        if (
            not ((self._pairs >= 0) & (self._pairs < len(sites))).all()
            or not sites.free[self._pairs].all()
        ):
            raise ValueError("pairs must hold the numbers of free sites, two in a row.")
        self._medium = medium or Medium()
        self._deaths = deaths or {}
        self.pace = 1.0
        for each in self._deaths.values():
            each.on(sites)
        self._grounds = self._grounds_by_row()
        self._lock = threading.Lock()

    def _grounds_by_row(self) -> dict[int, Ground]:
        """The ground after each row that changes it, from −1 on. The paper's rule needs none."""
        medium = self._medium
        places = self._tables.entries >> 8
        motility, growth = medium.on(self.sites)
        if not (self._deaths or medium.disordered or growth.any() or (motility != 1).any()):
            return {}
        self.pace = max(1.0, motility.max() * medium.boost, growth.max())
        on_places = np.zeros((2, len(self._tables.kinds)))
        on_places[:, places] = motility, growth
        ground = medium.ground(self.sites.structure, on_places[0], on_places[1], self.pace)
        grounds = {-1: ground}
        for row, deaths in self._deaths.items():
            if deaths.closed is not None:
                grounds[row] = ground = with_closed(ground, places[deaths.closed])
        return grounds

    @property
    def plain(self) -> bool:
        """Whether the cells do nothing but hop by the paper's rule."""
        return not self._grounds

    def start(self, number: int, lanes: int, density: Array, cells: int | None = None) -> Group:
        state = np.zeros(len(self._tables.kinds), np.uint64)
        rng = stream(self.seed, number)
        kernel.fill(state, rng, self._tables, density)
        if cells is not None:
            state[self._tables.entries >> 8] |= scatter_cells(self.sites, cells, lanes, rng)
        return Group(number, lanes, state, rng)

    def run(self, group: Group, plan: Array, skipping: bool = False) -> Tally:
        """In a medium, `skipping` empty space is for a group that runs only once."""
        frames = len(self.occupancy)
        kinds = len(self._tables.levels)
        looks = len(plan) if frames == 1 else 1
        counts = Counts(
            np.zeros((plan[:, 1].max() + 1, len(self.layers.sizes)), np.int64),
            np.zeros(self.occupancy.shape, np.uint8 if looks < 4 else np.uint32),
            np.zeros((frames, len(self._pairs), 3), np.int64),
            np.zeros((frames, kinds)),
            np.zeros(kinds + 32, np.int64)[16:-16],  # on cache lines that no other thread writes
            self.snapshots[: frames if group.number == 0 else 0],
        )
        self._evolve(group, plan, counts, skipping)
        with self._lock:
            self.occupancy += counts.occupancy
        profile = np.column_stack([counts.profile, counts.profile.sum(axis=1)])
        current = self.pace * counts.current[:, RESERVOIR:]
        return Tally(profile, current, counts.crossed[RESERVOIR:], counts.pairs)

    def _evolve(self, group: Group, plan: Array, counts: Counts, skipping: bool) -> None:
        mask = np.uint64(2**group.lanes - 1)
        replicas = group.state, group.rng, self._tables
        fixed = *replicas, self._limits, mask
        counted = self._bins, self._pairs, counts
        if self.plain:
            evolve(*fixed, plan, *counted, None, None)
            return
        group.state &= mask  # so that no unused replica keeps sites awake
        awake = wake(group.state, self._tables, not skipping)
        ground = self._grounds[-1]
        key = self._medium.key(self.seed, group.number)
        for before, last in itertools.pairwise([-1, *self._deaths, len(plan)]):
            if before >= 0:
                kernel.thin(*replicas, self._deaths[before].on(self.sites))
            ground = self._grounds.get(before, ground)._replace(key=key)
            evolve(*fixed, plan[before + 1 : last + 1], *counted, ground, awake)
