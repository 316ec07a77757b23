"""Groups of up to 64 replicas, which share a word for each site and a stream of random numbers."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from . import kernel
from .bits import stream
from .ensemble import Ensemble
from .estimates import Estimate
from .layers import Layers
from .rule import Rule
from .sites import RESERVOIR, Sites
from .structure import Array
from .workers import Workers

LANES = 64
FEWEST_GROUPS = 32  # with these, ±1.96 standard errors cover 94% rather than 95%
PRECISION = 0.005
Progress = Callable[[float, str], object]


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def group_sizes(replicas: int | None, precision: float | None, attempts: float) -> list[int]:
    """The number of replicas in each of the first groups, which will make so many `attempts`."""
    if replicas is not None and precision is not None:
        raise ValueError("Give either replicas or precision, and not both.")
    if precision is not None and not 0 < precision < 1:
        raise ValueError(f"precision must lie between 0 and 1, not {precision}.")
    if replicas is None:
        return [LANES] * FEWEST_GROUPS
    # Smaller groups are more independent, so a short run spends up to a second on more of them.
    affordable = max(FEWEST_GROUPS, int(1e8 / (attempts + 3e4)))
    groups = max(
        min(whole_number("replicas", replicas, 1), affordable), math.ceil(replicas / LANES)
    )
    return [replicas // groups + (k < replicas % groups) for k in range(groups)]


def scatter_cells(sites: Sites, cells: int, lanes: int, rng: Array) -> Array:
    """A word for each site, with exactly `cells` cells on the free sites in each replica."""
    free = np.flatnonzero(sites.free)
    if whole_number("cells", cells, 0) > len(free):
        raise ValueError(f"There are only {len(free)} free sites for {cells} cells.")
    words, generator = np.zeros(len(sites), np.uint64), np.random.default_rng(rng.tolist())
    for lane in range(lanes):
        words[generator.choice(free, cells, replace=False)] |= np.uint64(1 << lane)
    return words


@dataclass
class Group:
    number: int
    lanes: int
    state: Array
    rng: Array


@dataclass
class Tally:
    """A group's totals over its replicas."""

    profile: Array  # [slot, layer], with the sum over layers as one more layer
    current: Array  # [frame, reservoir]
    crossed: Array  # [reservoir]
    pairs: Array


class Experiment:
    """Runs groups on one lattice with one rule, and adds up their fields."""

    def __init__(
        self,
        sites: Sites,
        rule: Rule,
        layers: Layers | None,
        pairs: ArrayLike | None,
        seed: int,
        frames: int,
    ) -> None:
        self.sites, self.seed = sites, whole_number("seed", seed, 0)
        self.layers = layers or Layers(sites)
        self._tables = sites.tables
        self._limits = kernel.limits_of(rule.floats(sites.structure.common))
        self._bins = np.where(sites.free, self.layers.index, np.int32(-1))
        self._pairs = np.array([] if pairs is None else pairs, dtype=np.int64).reshape(-1, 2)
        if (
            not ((self._pairs >= 0) & (self._pairs < len(sites))).all()
            or not sites.free[self._pairs].all()
        ):
            raise ValueError("pairs must hold the numbers of free sites, two in a row.")
        self.occupancy = np.zeros((frames, len(sites)), dtype=np.int64)
        self.snapshots = np.zeros((frames, len(sites)), dtype=np.uint8)
        self._lock = threading.Lock()

    def start(self, number: int, lanes: int, density: Array, cells: int | None = None) -> Group:
        state, rng = np.zeros(len(self._tables.kinds), np.uint64), stream(self.seed, number)
        kernel.fill(state, rng, self._tables, density)
        if cells is not None:
            state[self._tables.entries >> 8] |= scatter_cells(self.sites, cells, lanes, rng)
        return Group(number, lanes, state, rng)

    def run(self, group: Group, plan: Array) -> Tally:
        frames, kinds = len(self.occupancy), len(self._tables.levels)
        looks = len(plan) if frames == 1 else 1
        counts = kernel.Counts(
            np.zeros((plan[:, 1].max() + 1, len(self.layers.sizes)), np.int64),
            np.zeros(self.occupancy.shape, np.uint8 if looks < 4 else np.uint32),
            np.zeros((frames, len(self._pairs), 3), np.int64),
            np.zeros((frames, kinds)),
            np.zeros(kinds + 32, np.int64)[16:-16],  # on cache lines that no other thread writes
            self.snapshots[: frames if group.number == 0 else 0],
        )
        mask, where = np.uint64(2**group.lanes - 1), (plan, self._bins, self._pairs)
        kernel.evolve(group.state, group.rng, self._tables, self._limits, mask, *where, counts)
        with self._lock:
            self.occupancy += counts.occupancy
        profile = np.column_stack([counts.profile, counts.profile.sum(axis=1)])
        return Tally(
            profile, counts.current[:, RESERVOIR:], counts.crossed[RESERVOIR:], counts.pairs
        )

    def densities(self, cells: Estimate) -> tuple[Estimate, Estimate]:
        """The profile and the mass, from the mean of `Tally.profile`."""
        layers, volume = self.layers, self.sites.structure.site_volume
        held = layers.mean(self._tables.levels[self.sites.kind])
        mass = cells[..., -1].scaled(volume, volume * held @ layers.sizes)
        return cells[..., :-1].scaled(1 / layers.sizes, held), mass

    def fields(self, workers: Workers) -> dict[str, Array]:
        """What all ranks have added up on the sites, for a journal."""
        return {
            "occupancy": workers.total(self.occupancy),
            "snapshots": workers.total(self.snapshots),
        }

    def resume(self, workers: Workers, state: dict[str, Array]) -> None:
        if workers.rank == 0:  # which is also the rank of the first group
            self.occupancy[:], self.snapshots[:] = state["occupancy"], state["snapshots"]

    def worst_error(self, cells: Estimate) -> float:
        return float((cells.error[..., :-1] / self.layers.sizes).max())

    def ensemble(
        self,
        workers: Workers,
        looks: Array,
        saved: Array,
        cells: Estimate,
        current: Estimate,
        pairs: list[Array],
        samples: Array,
        *,
        replicas: int,
        steps: float,
        warnings: list[str],
    ) -> Ensemble:
        """`cells` has a row for each time in `looks`, of which those at `saved` are frames."""
        profile, mass = self.densities(cells)
        density = workers.total(self.occupancy) / samples.sum()
        held = ~self.sites.free
        density[:, held] = self._tables.levels[self.sites.kind[held]]
        series = {
            "time": looks,
            "mass": mass.mean,
            "min": profile.mean.min(axis=1),
            "max": profile.mean.max(axis=1),
            "mass_error": mass.error,
        }
        return Ensemble(
            self.sites,
            self.layers,
            looks[saved],
            profile[saved],
            mass[saved],
            {name: current[:, k] for k, name in enumerate(self.sites.fixed)},
            density,
            workers.total(self.snapshots).astype(bool),
            series,
            replicas,
            steps,
            not warnings,
            warnings,
            np.array(pairs),
            samples,
        )
