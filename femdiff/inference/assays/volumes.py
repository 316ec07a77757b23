"""Coarse finite volumes along a profile or over a field, on which an assay's noise is followed."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.distance import cdist

from meshes.domain import Sampler
from meshes.parallel import Array

from ...model.starts.initial import center_in
from ...results.fit import Values
from .assay import Assay, Start
from .field import Field
from .pooling import Pooling

_FEWEST, _MOST = 40, 160  # along a profile, of which a system's fields share the most
_MOST_SQUARES = 450


class ControlVolumes(ABC):
    """Attributes:
    middles, faces: points in the domain.
    measures: of the volumes.
    incidence: [face, volume]: 1 for the volume after it, and −1 for the one before.
    links: [field, face]: its area over the distance across it. A closed one has zero.
    states: [step, field, volume]: the solution.
    """

    middles: Array
    faces: Array
    measures: Array
    incidence: Array
    links: Array
    states: Array

    @abstractmethod
    def shared_with(self, points: Array) -> Array:
        """[bin, volume]: the measure that they share, for the bins of one time at those points."""

    @abstractmethod
    def from_bins(self, points: Array) -> Array:
        """[volume, bin]: takes values in such bins to the volumes."""


class Slabs(ControlVolumes):
    """Or shells."""

    def __init__(self, assay: Assay, bins: Pooling, values: Values, start: Start | None) -> None:
        self._setup = setup = assay.setup
        position, frames = assay.solve_profiles(values, assay.steps, start)
        last = np.unique(bins.points[bins.visit == bins.visit[-1]])
        spacing = np.median(np.diff(last, prepend=-np.inf))
        most = max(_MOST // frames.shape[1], _FEWEST)
        count = int(np.clip(3 * np.ptp(position) / spacing, _FEWEST, most))
        self._edges = edges = np.linspace(position[0], position[-1], count + 1)
        self._places = (edges[1:] + edges[:-1]) / 2
        power = setup.base.domain.dimension if setup.axis[0] == "radius" else 1
        self.measures = np.diff(edges**power) / power
        self.faces, self.middles = self._on_the_line(edges), self._on_the_line(self._places)
        self.incidence = np.diff(np.eye(count + 2), axis=0)[:, 1:-1]
        self.links = self._held_ends() * edges ** (power - 1) / (edges[1] - edges[0])
        self.states = np.array(
            [[np.interp(self._places, position, own) for own in frame] for frame in frames]
        )

    def _on_the_line(self, positions: Array) -> Array:
        domain = self._setup.base.domain
        (along, center) = self._setup.axis
        origin = center_in(domain, center) if along == "radius" else domain.extent.mean(axis=0)
        axis = max("xyz".find(along), 0)
        points = np.tile(origin, (len(positions), 1))
        points[:, axis] = positions + origin[axis] * (along == "radius")
        return points

    def _held_ends(self) -> Array:
        """[field, face]: 1 within, 2 at a held end, which is half as far, and 0 at another."""
        base = self._setup.base
        along = self._setup.axis[0]
        held = [(0, each) for each in base.boundaries if not each.is_flux]
        if base.system:
            held = [(each.field, each.boundary) for each in base.system.held]
        factors = np.ones((len(base.system.names) if base.system else 1, len(self._edges)))
        for k, own in enumerate(factors):
            names = {boundary.name.casefold() for field, boundary in held if field == k}
            own[0] = 2 if names & {"core", f"{along}min"} else 0
            own[-1] = 2 if names & {"outer", f"{along}max"} else 0
        return factors

    def shared_with(self, points: Array) -> Array:
        """A bin reaches halfway to the next."""
        position = points[:, 0]
        edges = self._edges
        gaps = np.diff(position) if len(position) > 1 else np.diff(edges[:2])
        half = np.minimum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps))[: len(position)] / 2
        half = np.maximum(half, 1e-9 * gaps.max())
        middle = position.clip(edges[0], edges[-1])
        low, high = (middle - half)[:, None], (middle + half)[:, None]
        lengths = (np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1])).clip(0)
        return lengths / np.diff(edges) * self.measures

    def from_bins(self, points: Array) -> Array:
        units = np.eye(len(points))
        return np.column_stack([np.interp(self._places, points[:, 0], unit) for unit in units])


class Squares(ControlVolumes):
    """About four to a bin. All of the domain's boundary counts as closed."""

    def __init__(self, assay: Field, bins: Pooling, values: Values, start: Start | None) -> None:
        domain = assay.setup.base.domain
        self._gaps = bins.gaps
        low = domain.extent[0, :2]
        size = np.ptp(domain.extent, axis=0)[:2]
        counts = 2 * size / self._gaps
        counts = np.rint(counts * min(1, (_MOST_SQUARES / counts.prod()) ** 0.5)).clip(2)
        sides = size / counts
        index = np.argwhere(np.ones(counts.astype(int)))
        index = index[Sampler(domain, low + sides * (index + 0.5)).inside]
        self.middles = low + sides * (index + 0.5)
        self.measures = np.full(len(index), sides.prod())
        before, after = np.nonzero(np.triu(cdist(index, index, "cityblock") == 1))
        self.faces = (self.middles[before] + self.middles[after]) / 2
        self.incidence = np.eye(len(index))[after] - np.eye(len(index))[before]
        self.links = sides.prod() / np.square(self.incidence @ self.middles).sum(axis=1)[None]
        self.states = assay.solve_at(self.middles, values, assay.steps, start)[:, None]

    def _distances(self, points: Array) -> Array:
        return cdist(self.middles / self._gaps, points / self._gaps)

    def shared_with(self, points: Array) -> Array:
        distances = self._distances(points)
        is_own = self.from_bins(points) * (distances < 0.75)
        is_own[distances.argmin(axis=0), np.arange(len(points))] = 1
        return is_own.T * self.measures

    def from_bins(self, points: Array) -> Array:
        return np.eye(len(points))[self._distances(points).argmin(axis=1)]


def control_volumes(
    assay: Assay, bins: Pooling, values: Values, start: Start | None
) -> ControlVolumes:
    """With the solution for these `values`, from that `start`."""
    if isinstance(assay, Field):
        return Squares(assay, bins, values, start)
    return Slabs(assay, bins, values, start)
