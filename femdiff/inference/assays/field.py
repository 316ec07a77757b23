"""Densities that were measured over x and y."""

import numpy as np
from scipy.interpolate import CloughTocher2DInterpolator
from scipy.spatial import Delaunay, QhullError, cKDTree

from meshes import InputError
from meshes.domain import Sampler
from meshes.parallel import Array

from ...model.starts.initial import Initial
from ...notices import notice
from ...results.fit import Values
from .assay import Assay, Start
from .observations import Observations
from .setup import Setup

_SPREADINGS = 20  # rounds in which a start's excess is handed to its neighbours


class Field(Assay):
    """Each row is a square of those `sides`, if femdiff has counted cells or pixels into it."""

    axes = 2

    def __init__(self, setup: Setup, data: Observations, source: str, sides: Array | None) -> None:
        self._sides = sides
        super().__init__(setup, data, source)
        places, self._where = np.unique(self.data.points, axis=0, return_inverse=True)
        self._sampler = Sampler(setup.base.domain, places)
        self._last: tuple[Array, Array] | None = None

    def _within(self, data: Observations) -> Observations:
        domain = self.setup.base.domain
        corners = [np.zeros(2)]
        if self._sides is not None:
            corners = [0.98 * self._sides * (np.array(k) - 0.5) for k in np.ndindex(2, 2)]
        places, where = np.unique(data.points, axis=0, return_inverse=True)
        inside = np.all([Sampler(domain, places + each).inside for each in corners], axis=0)[where]
        beyond = ((places < domain.extent[0]) | (places > domain.extent[1])).any(axis=1)
        if inside.mean() < 0.5 or beyond.mean() > 0.3 or not np.ptp(places, axis=0).all():
            spans = (
                np.round(each, 3).tolist()
                for each in (*domain.extent, places.min(0), places.max(0))
            )
            raise InputError(
                "domain: it reaches from {} to {}, and the measurements from {} to {}. Check their "
                "units and their origin.".format(*spans)
            )
        if not inside.all() and (self._sides is None or beyond.any()):
            self.warnings.append(notice("rows-outside-domain", count=(~inside).sum()))
        return data.rows(inside)

    def _start_of(self, rows: Observations) -> tuple[Array, Array]:
        points, which = np.unique(rows.points, axis=0, return_inverse=True)
        try:
            self._triangles = Delaunay(points)
        except (QhullError, ValueError):
            raise InputError(
                f"{self._source}: the first time has no field to start from. Add [initial]."
            ) from None
        tree = cKDTree(points)
        gaps, self._neighbours = tree.query(points, min(5, len(points)))
        self._reach = 2 * np.median(gaps[:, 1])
        self._away, self._nearest = tree.query(self.setup.base.domain.points)
        return points, np.bincount(which, rows.value) / np.bincount(which)

    def _covered(self, data: Observations) -> Observations:
        for _, density in self.start.values():
            is_made_up = (self._away > self._reach) & (
                density[self._nearest] > 0.02 * density.max()
            )
            if is_made_up.mean() > 0.02:
                self.warnings.append(notice("partial-first-field", share=is_made_up.mean()))
        return data

    def moved_start(self, points: Array, population: Array, change: Array) -> Start:
        """Each row changes as its bin does."""
        return {
            name: (own, values + change[cKDTree(points).query(own)[1]])
            for name, (own, values) in self.start.items()
        }

    def _initial(self, values: Values, position: Array, value: Array) -> Initial:
        """By cubics. Clipping noise to [0, 1] would change the mass, so the excess is spread."""
        given = density = value / values["capacity"]
        if self._last and np.array_equal(self._last[0], given):
            return self._last[1]
        count = self._neighbours.shape[1]
        for _ in range(_SPREADINGS):
            excess = np.repeat(density - density.clip(0, 1), count) / count
            density = density.clip(0, 1) + np.bincount(self._neighbours.ravel(), excess)
        density = density.clip(0, 1)
        nodal = CloughTocher2DInterpolator(self._triangles, density)(self.setup.base.domain.points)
        self._last = given, np.where(np.isnan(nodal), density[self._nearest], nodal).clip(0, 1)
        return self._last[1]

    def _sample(self, sampler: Sampler, values: Values, times: Array, start: Start | None) -> Array:
        frames = self.setup.frames(values, self.initial(values, start), self.steps)
        return np.array([frames[time].at(sampler) for time in times.tolist()])

    def solve_at(self, points: Array, values: Values, times: Array, start: Start | None) -> Array:
        """ρ by [time, point]."""
        return self._sample(Sampler(self.setup.base.domain, points), values, times, start)

    def predict(self, values: Values, start: Start | None = None) -> Array:
        found = self._sample(self._sampler, values, self.times, start)
        return values["capacity"] * found[self._when, self._where]

    def unchanged(self) -> Array:
        if self.start:
            points, values = next(iter(self.start.values()))
            return values[cKDTree(points).query(self.data.points)[1]]
        return super().unchanged()
