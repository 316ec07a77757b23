"""Means with standard errors, from independent groups of replicas."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .structure import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean over replicas, with its standard error.

    Indexing an estimate indexes both of its arrays, and gives another estimate.

    Args:
        mean, error: arrays of one shape.

    Attributes:
        mean: the mean values.
        error: one standard error of each, which is NaN if there was only one replica.

    Example:
        >>> mass = lattice.Estimate(np.array([10.0, 12.5]), np.array([0.0, 0.2]))
        >>> print(mass[-1].mean, "±", mass[-1].error)
        12.5 ± 0.2
    """

    mean: Array
    error: Array

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.mean[index], self.error[index])

    def scaled(self, factor: Array | float, offset: Array | float = 0.0) -> "Estimate":
        return Estimate(self.mean * factor + offset, self.error * np.abs(factor))


class Moments:
    """Running sums over groups. Groups added in the same order give the very same bits."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sums = np.zeros((3, *shape))  # of x, x² and x n, for totals x of n samples
        self.sizes = np.zeros(3)  # of 1, n and n²

    def add(self, totals: Array, samples: float) -> None:
        totals = np.asarray(totals, dtype=float)
        self.sums += [totals, totals * totals, totals * samples]
        self.sizes += [1, samples, samples * samples]

    def estimate(self) -> Estimate:
        (x, xx, xn), (groups, n, nn) = self.sums, self.sizes
        mean = x / n
        scatter = np.maximum(xx - 2 * mean * xn + mean * mean * nn, 0)
        return Estimate(
            mean, np.sqrt(scatter * (groups / (groups - 1) if groups > 1 else np.nan)) / n
        )


def over_groups(totals: Array, samples: Array) -> Estimate:
    """The mean over replicas and its standard error, from one row of totals a group."""
    moments = Moments(totals.shape[1:])
    for total, size in zip(totals, samples, strict=True):
        moments.add(total, size)
    return moments.estimate()


def connected(pairs: Array, samples: Array, labels: Array, sites: int | None) -> Estimate:
    """⟨n_i n_j⟩ − ⟨n_i⟩⟨n_j⟩, averaged over the pairs of each label, by the jackknife over groups.

    With a fixed number of cells on N `sites`, ⟨n_j⟩ becomes (N ⟨n_j⟩ − 1)/(N − 1).
    """
    classes = np.unique(labels, return_inverse=True)[1]

    def value(totals: Array, size: float) -> Array:
        first, second, both = (totals / size).T
        if sites is not None:
            second = (sites * second - 1) / (sites - 1)
        return np.bincount(classes, both - first * second) / np.bincount(classes)

    everything = pairs.sum(axis=0)
    size = samples.sum()
    groups = len(samples)
    whole = value(everything, size)
    if groups < 2:
        return Estimate(whole, np.full(len(whole), np.nan))
    without = np.array(
        [value(everything - x, size - n) for x, n in zip(pairs, samples, strict=True)]
    )
    unbiased = groups * whole - (groups - 1) * without.mean(axis=0)
    return Estimate(unbiased, without.std(axis=0) * np.sqrt(groups - 1))
