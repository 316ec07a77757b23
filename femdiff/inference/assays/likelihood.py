"""The residuals of one condition, made independent and of unit size.

With the measured start y₀, a smooth estimate s of the true one, and the response G of later
densities to it, the residuals are r(θ) = y − f(θ, s) − G (y₀ − s). So the noise of the start never
meets the solver, whose bounds and growth would turn it into a bias. G, s and the noise are held
fixed while θ is searched, and then brought up to date.
"""

import copy

import numpy as np
from scipy import linalg

from meshes.parallel import Array

from ...results.fit import Values
from .assay import Assay
from .extents import Extent
from .fluctuations import fluctuations
from .noise import Noise, Terms
from .pooling import Pooling

_EMPTY = 0.003  # of the highest density
_CLEAN = 0.25  # a start that is so much smoother than later profiles has less noise than they


def _roughness(bins: Pooling, values: Array, chosen: Array) -> float:
    """The standard deviation of independent noise that would give these third differences."""
    third = np.abs(bins.differences(values, 3, chosen))
    return float(np.median(third)) / 0.6745 / 20**0.5 if len(third) > 3 else np.nan


class Likelihood:
    """Works in units of the assay's `scale`.

    Attributes:
        kept: flags for the later bins that count. One that is empty, as predicted, does not.
    """

    noise: Noise

    def __init__(self, assay: Assay) -> None:
        self.assay = assay
        self.bins = Pooling(assay)
        starts = self.bins.starts
        seen = self.bins.value / assay.scale
        self._first, self.seen = seen[:starts], seen[starts:]
        self._set_start(self._first.clip(0))
        self._noise_before: Noise | None = None

    def under(self, assay: Assay) -> "Likelihood":
        """With the same start and noise, for the same measurements under another model."""
        other = copy.copy(self)
        other.assay = assay
        return other

    @property
    def chosen(self) -> Array:
        """The numbers of the bins that are `kept`."""
        return self.bins.starts + np.flatnonzero(self.kept)

    def _set_start(self, smooth: Array) -> None:
        self._smooth = smooth
        first = slice(self.bins.starts)
        change = self.assay.scale * (smooth - self._first)
        self._start = self.assay.moved_start(
            self.bins.points[first], self.bins.population[first], change
        )

    def predict(self, values: Values) -> Array:
        """f(θ, s) in each later bin."""
        return self.bins.later(self.assay.predict(values, self._start)) / self.assay.scale

    def misfit(self, values: Values) -> Array:
        return (self._target - self.predict(values))[self.kept]

    def residuals(self, values: Values) -> Array:
        return self.noise.whiten(self.misfit(values))

    def linearise(self, values: Values) -> None:
        bins = self.bins
        assay = self.assay
        starts = self.bins.starts
        count = len(bins.visit)
        later_bins = len(self.seen)
        if isinstance(assay, Extent):
            response = np.ones((later_bins, starts))
            counting = None
            measure = np.ones(count)
            self.kept = np.ones(later_bins, bool)
            density = np.zeros(count)
        else:
            self._set_start(self._smooth.clip(0, values["capacity"] / assay.scale))
            model = self.predict(values)
            response, counting, measure = fluctuations(assay, bins, values, self._start)
            counting = counting * np.sqrt(np.outer(bins.spread, bins.spread))
            peak = self.seen.max()
            density = np.append(self._smooth, model)
            self.kept = (np.abs(self.seen) > 1e-4 * peak) | (model > _EMPTY * peak)
            self.kept |= self.kept.sum() < 8
        self._target = self.seen - response @ (self._first - self._smooth)
        self._transfer = np.hstack([-response, np.eye(later_bins)])[self.kept]
        quiet = 1.0
        if starts:
            own = _roughness(bins, self._first, np.arange(starts))
            later = _roughness(bins, self.misfit(values), self.chosen)
            quiet = max(own / later, 0.01) if own < _CLEAN * later else 1.0
        spread = bins.spread * np.where(bins.visit == 0, quiet**2, 1)
        self._terms = Terms(
            density,
            measure,
            spread,
            bins.points / bins.gaps,
            bins.visit,
            bins.population,
            counting,
            self._transfer,
        )

    def estimate_noise(self, values: Values, jacobian: Array) -> None:
        """`jacobian` is that of the `misfit`."""
        self.noise = Noise(self._terms, self.misfit(values), jacobian, self._noise_before)
        self._noise_before = self.noise

    def smooth_start(self, values: Values, step: float) -> None:
        """Take a `step` towards the s of all profiles, whose smoothness the evidence chooses."""
        starts = self.bins.starts
        if starts < 5**self.assay.axes * len(self.assay.populations):
            return
        covariance = self.noise.covariance
        pull = self.noise.pull(self.residuals(values))
        estimate = self._first - covariance[:starts] @ pull
        spread = self.noise.whiten(self._transfer @ covariance[:, :starts])
        error = covariance[:starts, :starts] - spread.T @ spread
        root = np.linalg.cholesky(
            error + 1e-6 * covariance.diagonal()[:starts].mean() * np.eye(starts)
        )
        bends = self.bins.differences(root, 2, np.arange(starts))
        sizes, modes = np.linalg.eigh(bends.T @ bends)
        sizes = sizes.clip(0) / sizes[-1]
        parts = modes.T @ linalg.solve_triangular(root, estimate, lower=True)
        shrunk = 1 / (1 + np.outer(np.geomspace(0.1, 1e8, 60), sizes))
        evidence = (1 - shrunk) * parts**2 - np.log1p(-shrunk.clip(0, 1 - 1e-15))
        straight = 2**self.assay.axes * len(self.assay.populations)  # modes, which are not shrunk
        evidence = evidence[:, straight:].sum(axis=1)
        smooth = root @ modes @ (shrunk[np.argmin(evidence)] * parts)
        self._set_start(self._smooth + step * (smooth - self._smooth))

    def errors(self, values: Values) -> Array:
        """The likeliest error of each later bin itself, apart from what the start's grew into."""
        return (self.noise.covariance @ self.noise.pull(self.residuals(values)))[self.bins.starts :]

    def departures(self) -> Array:
        """L⁻¹ T (y_j − y), with a row for each replicate j."""
        own = (self.bins.replicates - self.bins.value) / self.assay.scale
        return self.noise.whiten(self._transfer @ own.T).T
