"""The residuals of one condition, made independent and of unit size.

With the measured start y₀, a smooth estimate s of the true one, and the response G of later
densities to it, the residuals are r(θ) = y − f(θ, s) − G (y₀ − s). So the noise of the start never
meets the solver, whose bounds and growth would turn it into a bias. G, s and the noise are held
fixed while θ is searched, and then brought up to date.
"""

import numpy as np
from scipy import linalg
from scipy.interpolate import PchipInterpolator

from meshes.parallel import Array

from ...results.fit import Values
from .assay import Assay, Start
from .extents import Extent
from .fluctuations import fluctuations
from .noise import Noise, Terms
from .pooling import Pooling

_EMPTY = 0.003  # of the highest density
_CLEAN = 0.25  # a start that is so much smoother than later profiles has less noise than they


def _roughness(values: Array, visit: Array) -> float:
    """The standard deviation of independent noise that would give these third differences."""
    third = np.abs(np.diff(values, 3))[visit[3:] == visit[:-3]] if len(values) > 3 else []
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

    def _set_start(self, smooth: Array) -> None:
        """Join s by cubics. Straight lines would blur it, as if diffusion had begun earlier."""
        self._smooth = smooth
        self._start: Start = {}
        starts = self.bins.starts
        for k, (name, (position, measured)) in enumerate(self.assay.start.items()):
            own = self.bins.population[:starts] == k
            change = np.interp(
                position, self.bins.position[:starts][own], (smooth - self._first)[own]
            )
            start = position, measured + self.assay.scale * change
            if len(position) > 2:
                fine = np.interp(
                    np.arange(0, len(position) - 0.9, 0.2), range(len(position)), position
                )
                start = fine, PchipInterpolator(*start)(fine)
            self._start[name] = start

    def predict(self, values: Values, linear: bool = False) -> Array:
        """f(θ, s) in each later bin."""
        return self.bins.later(self.assay.predict(values, linear, self._start)) / self.assay.scale

    def misfit(self, values: Values, linear: bool = False) -> Array:
        return (self._target - self.predict(values, linear))[self.kept]

    def residuals(self, values: Values, linear: bool = False) -> Array:
        return self.noise.whiten(self.misfit(values, linear))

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
            own = _roughness(self._first, bins.profile[:starts])
            later = _roughness(self.misfit(values), bins.profile[starts:][self.kept])
            quiet = max(own / later, 0.01) if own < _CLEAN * later else 1.0
        spread = bins.spread * np.where(bins.visit == 0, quiet**2, 1)
        self._terms = Terms(
            density,
            measure,
            spread,
            bins.position,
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
        if starts < 5 * len(self.assay.populations):
            return
        covariance = self.noise.covariance
        pull = self.noise.pull(self.residuals(values))
        estimate = self._first - covariance[:starts] @ pull
        spread = self.noise.whiten(self._transfer @ covariance[:, :starts])
        error = covariance[:starts, :starts] - spread.T @ spread
        root = np.linalg.cholesky(
            error + 1e-6 * covariance.diagonal()[:starts].mean() * np.eye(starts)
        )
        population = self.bins.population[:starts]
        bends = np.diff(root, 2, axis=0)[population[2:] == population[:-2]]
        sizes, modes = np.linalg.eigh(bends.T @ bends)
        sizes = sizes.clip(0) / sizes[-1]
        parts = modes.T @ linalg.solve_triangular(root, estimate, lower=True)
        shrunk = 1 / (1 + np.outer(np.geomspace(0.1, 1e8, 60), sizes))
        evidence = (1 - shrunk) * parts**2 - np.log1p(-shrunk.clip(0, 1 - 1e-15))
        evidence = evidence[:, starts - len(bends) :].sum(axis=1)  # straight lines are not shrunk
        smooth = root @ modes @ (shrunk[np.argmin(evidence)] * parts)
        self._set_start(self._smooth + step * (smooth - self._smooth))

    def errors(self, values: Values) -> Array:
        """The likeliest error of each later bin itself, apart from what the start's grew into."""
        return (self.noise.covariance @ self.noise.pull(self.residuals(values)))[self.bins.starts :]

    def departures(self) -> Array:
        """L⁻¹ T (y_j − y), with a row for each replicate j."""
        own = (self.bins.replicates - self.bins.value) / self.assay.scale
        return self.noise.whiten(self._transfer @ own.T).T
