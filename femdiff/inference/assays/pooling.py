"""An assay's rows averaged into bins of time and position, which the noise model works on."""

import numpy as np

from meshes.parallel import Array

from .assay import Assay
from .grouping import codes

# For a profile, and for a field.
_MOST_BINS = 400, 600
_MOST_TIMES = 16, 8


def _groups(values: Array, most: float) -> Array:
    """Each value's number among the distinct ones; or among `most` runs of them."""
    distinct, which = np.unique(values, return_inverse=True)
    return which // -(-len(distinct) // max(int(most + 1e-9), 1))


def _spots(points: Array, most: int) -> list[Array]:
    """Each point's number along each axis, among about `most` squares."""
    shape = np.ptp(points, axis=0) if points.shape[1] > 1 else np.ones(1)
    counts = shape * (most / shape.prod()) ** (1 / len(shape))
    return [_groups(x, min(count, most)) for x, count in zip(points.T, counts, strict=True)]


class Pooling:
    """The first `starts` bins hold the start, and the others the rows that are fitted.

    Attributes:
        time, points, value: the means in each bin, with the time counted from the start.
        population: the number of each bin's, among the assay's.
        visit: the number of each bin's time.
        spread: the variance of each bin's mean, over that of one row.
        replicates: a row for each replicate, with its own means; empty if there is only one.
    """

    def __init__(self, assay: Assay) -> None:
        first = assay.first
        data = assay.data
        rows = {k: np.concatenate([vars(first)[k], column]) for k, column in vars(data).items()}
        points = np.column_stack([rows["position"], rows["y"]])[:, : assay.axes]
        most, most_times = _MOST_BINS[assay.axes - 1], _MOST_TIMES[assay.axes - 1]
        one_spot = not np.ptp(points, axis=0).any()
        visit = 1 + _groups(data.time, most // 2 if one_spot else most_times)
        visit = np.concatenate([np.zeros(len(first.time), int), visit])
        population = np.argmax(rows["population"][:, None] == assay.populations, axis=1)
        spots = [codes(x) for x in points.T]
        if codes(visit, population, *spots).max() >= most:
            spots = _spots(points, max(most // (visit.max() + 1) // len(assay.populations), 1))
        bins, self._bin = np.unique([visit, population, *spots], axis=1, return_inverse=True)
        self.visit, self.population = bins[:2]
        # The bins in a line along each axis share a number. Sizes over time make a single line.
        self._lines = [codes(*np.delete(bins, k, axis=0)) for k in range(2, len(bins))]
        if one_spot:
            self._lines = [codes(self.visit > 0, self.population)]
        self.starts = int((self.visit == 0).sum())
        self._first = len(first.time)
        self._weights = rows["weight"] ** 2
        self._totals = np.bincount(self._bin, self._weights)
        self.time = self._mean(rows["time"]) - assay.start_time
        self.points = np.column_stack([self._mean(x) for x in points.T])
        self.value = self._mean(rows["value"])
        self.time[: self.starts] = 0
        # Neighbouring rows need not be independent, so only those at one spot count as several.
        owners = np.unique([self._bin, rows["time"], *points.T], axis=1)[0].astype(int)
        self.spread = np.bincount(owners) / self._totals
        self.spread /= np.median(self.spread)
        copies = []
        for name in np.unique(rows["replicate"]):
            weights = self._weights * (rows["replicate"] == name)
            own, sums = (np.bincount(self._bin, weights * x) for x in (1, rows["value"]))
            if (own > 0).mean() > 0.7:
                copies.append(np.divide(sums, own, out=self.value.copy(), where=own > 0))
        self.replicates = np.array(copies if len(copies) > 1 else [])

    def runs(self, length: int, chosen: Array) -> list[Array]:
        """For each axis, [run, place]: bins in a row, by their places among the `chosen` ones."""
        found = []
        for line in (each[chosen] for each in self._lines):
            order = np.argsort(line, kind="stable")
            own = order[np.arange(len(order) - length + 1)[:, None] + np.arange(length)]
            found.append(own[line[own[:, 0]] == line[own[:, -1]]])
        return found

    def differences(self, values: Array, order: int, chosen: Array) -> Array:
        """Along all axes, of values in the bins that are `chosen` by their numbers."""
        return np.diff(values[np.concatenate(self.runs(order + 1, chosen))], order, axis=1)[:, 0]

    @property
    def gaps(self) -> Array:
        """The usual distance between neighbours, along each axis."""
        pairs = self.runs(2, np.arange(len(self.visit)))
        gaps = [np.diff(x[own]) for x, own in zip(self.points.T, pairs, strict=True)]
        return np.array([(own.size and np.median(own)) or 1.0 for own in gaps])

    def _mean(self, values: Array) -> Array:
        return np.bincount(self._bin, self._weights * values) / self._totals

    def later(self, values: Array) -> Array:
        """The means after the start, of a value for each fitted row."""
        return self._mean(np.concatenate([np.zeros(self._first), values]))[self.starts :]
