"""How wrong a scan's outlines may be. The errors are normal, and correlated along an outline."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import distance

from meshes.parallel import Array

LEAST_RADIUS = 10.0  # mm, of the ball that stands for a part which a scan lacks
_CORRELATION = 12.0  # mm
# Shares of an outline's variance: the same all round, and independent from patch to patch.
_UNIFORM, _WHITE = 0.05, 0.03
_SMOOTH = 1 - _UNIFORM - _WHITE
# The pattern over the patches is trusted this many times less than it might be, or D* would come
# out too high for the sake of smoothing the errors of an interval's start.
_DISTRUST = 9.0
_SOLVER = 0.2  # the error of a predicted size, over that of a measured one


@dataclass(frozen=True)
class Patches:
    """The `centers` and `areas` of one outline's."""

    centers: Array
    areas: Array


def correlation(patches: Mapping[str, Patches], millimetre: float) -> Array:
    """Between all patches of a scan. The errors of two outlines are independent."""
    blocks = []
    for part in patches.values():
        squares = distance.cdist(part.centers, part.centers, "sqeuclidean")
        smooth = _SMOOTH * np.exp(-squares / (2 * (_CORRELATION * millimetre) ** 2))
        blocks.append(smooth + _UNIFORM + _WHITE * np.eye(len(smooth)))
    return linalg.block_diag(*blocks)


def _on_a_sphere(radius: float) -> float:
    """The deviation of an outline's mean error, for a radius in mm."""
    ratio = 2 * (max(radius, 1) / _CORRELATION) ** 2
    return math.sqrt(_UNIFORM + _SMOOTH * -math.expm1(-ratio) / ratio)


def whitening(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


class IntervalNoise:
    """Of the residuals at the scan that ends an interval, if an outline's error has the variance 1.

    The mean error of each outline also enters the next interval, so it is a control of its own.
    What is left is the pattern over the patches, of which a size alone has none.

    Attributes:
        mean_errors: the deviation of each part's mean error.
        shapes: a column for each part, with the residuals that a mean error of 1 leaves.
        to_radii: takes the residuals to the misses of the parts' radii, to first order.
        radius_errors: the deviation that each of those has besides.
        covariance: for the fit.
        expected: the covariance that the residuals really have. A run keeps about half of the
            variance of its start's pattern.
    """

    def __init__(
        self, patches: Mapping[str, Patches], radii: Mapping[str, float], millimetre: float
    ) -> None:
        alike = correlation(patches, millimetre)
        areas = linalg.block_diag(*(part.areas for part in patches.values()))
        means = areas / areas.sum(axis=1, keepdims=True)
        variances = np.diag(means @ alike @ means.T)
        self.shapes = alike @ means.T / variances
        pattern = alike - self.shapes * variances @ self.shapes.T
        sizes = np.array([radii[name] or LEAST_RADIUS * millimetre for name in patches])
        self.to_radii = areas / (4 * math.pi * sizes[:, None] ** 2)
        if len(alike) == len(patches):
            self.to_radii = means
        self.mean_errors = {
            name: math.sqrt(variance)
            if len(part.areas) > 1
            else _on_a_sphere(radii[name] / millimetre)
            for (name, part), variance in zip(patches.items(), variances, strict=True)
        }
        errors = _SOLVER * np.array([*self.mean_errors.values()])
        self.radius_errors = errors * self.to_radii.sum(axis=1)
        floor = self.shapes * errors**2 @ self.shapes.T
        self.covariance = _DISTRUST * pattern + floor
        self.expected = 1.5 * pattern + floor
