"""An assay's rows averaged into bins of time and position, which the noise model works on."""

import numpy as np

from meshes.parallel import Array

from .assay import Assay

_MOST_BINS = 400
_MOST_TIMES = 16


def _groups(values: Array, most: int) -> Array:
    """Each value's number among the distinct ones; or among `most` runs of them."""
    distinct, which = np.unique(values, return_inverse=True)
    return which // -(-len(distinct) // most)


class Pooling:
    """The first `starts` bins hold the start, and the others the rows that are fitted.

    Attributes:
        time, position, value: the means in each bin, with the time counted from the start.
        population: the number of each bin's, among the assay's.
        visit: the number of each bin's time.
        spread: the variance of each bin's mean, over that of one row.
        replicates: a row for each replicate, with its own means; empty if there is only one.
    """

    def __init__(self, assay: Assay) -> None:
        first, data = assay.first, assay.data
        rows = {k: np.concatenate([vars(first)[k], column]) for k, column in vars(data).items()}
        one_spot = not np.ptp(rows["position"])
        visit = 1 + _groups(data.time, _MOST_BINS // 2 if one_spot else _MOST_TIMES)
        visit = np.concatenate([np.zeros(len(first.time), int), visit])
        population = np.argmax(rows["population"][:, None] == assay.populations, axis=1)
        spot = _groups(rows["position"], len(visit))
        most = max(_MOST_BINS // (visit.max() + 1) // len(assay.populations), 1)
        if np.unique([visit, population, spot], axis=1).shape[1] > _MOST_BINS:
            spot = _groups(rows["position"], most)
        bins, self._bin = np.unique([visit, population, spot], axis=1, return_inverse=True)
        self.visit, self.population, _ = bins
        self.starts = int((self.visit == 0).sum())
        self._first = len(first.time)
        self._weights = rows["weight"] ** 2
        self._totals = np.bincount(self._bin, self._weights)
        self.time = self._mean(rows["time"]) - assay.start_time
        self.position, self.value = self._mean(rows["position"]), self._mean(rows["value"])
        self.time[: self.starts] = 0
        # Neighbouring rows need not be independent, so only those at one spot count as several.
        spots = np.unique([self._bin, rows["time"], rows["position"]], axis=1)[0].astype(int)
        self.spread = np.bincount(spots) / self._totals
        self.spread /= np.median(self.spread)
        copies = []
        for name in np.unique(rows["replicate"]):
            weights = self._weights * (rows["replicate"] == name)
            own, sums = (np.bincount(self._bin, weights * x) for x in (1, rows["value"]))
            if (own > 0).mean() > 0.7:
                copies.append(np.divide(sums, own, out=self.value.copy(), where=own > 0))
        self.replicates = np.array(copies if len(copies) > 1 else [])

    @property
    def profile(self) -> Array:
        """A number for each bin, which those of one time and population share."""
        return self.visit * (self.population.max() + 1) + self.population

    def _mean(self, values: Array) -> Array:
        return np.bincount(self._bin, self._weights * values) / self._totals

    def later(self, values: Array) -> Array:
        """The means after the start, of a value for each fitted row."""
        return self._mean(np.concatenate([np.zeros(self._first), values]))[self.starts :]
