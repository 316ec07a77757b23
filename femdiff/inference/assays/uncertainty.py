"""Intervals, and tests between conditions, under the estimated noise."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from meshes.parallel import Array

from ...notices import Notice, notice
from .least_squares import interval
from .likelihood import Likelihood
from .search import Search, Solution

_WRONG = 0.001  # the chance of taking a true model for a wrong one
_DIFFERENT = 0.03  # the chance of calling any parameter of equal conditions different


def covariance_of(found: Solution) -> Array:
    """Of the controls. One that the data leave open keeps its own spread."""
    jacobian = found.best.jacobian
    spreads = found.search.unknowns.controls.column("spread")
    return np.linalg.inv(jacobian.T @ jacobian + np.diag(spreads**-2.0))


class Uncertainty:
    """About the optimum that was `found` for those likelihoods."""

    def __init__(self, likelihoods: Sequence[Likelihood], found: Solution) -> None:
        self.likelihoods = likelihoods
        self.found = found
        self.assays = [each.assay for each in likelihoods]
        self.best = found.best
        self.values = found.values
        self.unknowns = found.search.unknowns
        self.covariance = covariance_of(found)
        self._cuts = np.cumsum([each.kept.sum() for each in likelihoods])[:-1]

    @cached_property
    def lack_of_fit(self) -> float:
        """A factor on all variances, if the flexible law fits far better than chance allows.

        The model is then wrong in those directions, and may be as wrong along its own parameters.
        """
        pairs = zip(self.likelihoods, np.split(self.best.residuals, self._cuts), strict=True)
        parts = np.concatenate([each.noise.fittable(own) for each, own in pairs])
        count = max(len(parts) - len(self.best.x), 1)
        return 1 + max(float(parts @ parts - stats.chi2.isf(_WRONG, count)), 0) / count

    def _spread(self, contrast: Array) -> tuple[float, float]:
        """The variance of contrast · x over what the noise gives it, and its degrees of freedom.

        Where replicates differ by more than that noise, their own scatter takes its place.
        """
        weights = np.split(self.best.jacobian @ (self.covariance @ contrast), self._cuts)
        expected = variance = doubt = 0.0
        for each, own in zip(self.likelihoods, weights, strict=True):
            share = float(own @ own)
            unsure = each.noise.doubt(own)
            count = len(each.bins.replicates)
            expected += share
            if count and share:
                scatter = float(np.var(each.departures() @ own, ddof=1)) / count
                if scatter > share * stats.f.ppf(
                    0.8, count - 1, 2 * share**2 / max(unsure, 1e-300)
                ):
                    share = scatter
                    unsure = 2 * scatter**2 / (count - 1)
            variance = variance + share
            doubt = doubt + unsure
        most = len(self.best.residuals) - len(self.best.x)
        if not (expected > 1e-200 and doubt > 0):
            return 1.0, max(most, 1)
        return variance / expected, float(np.clip(2 * variance**2 / doubt, 1, max(most, 1)))

    def allowed(self, k: int, chance: float = 0.05) -> float:
        """The rise in χ² that the true value of parameter k exceeds with that chance."""
        factor, freedom = self._spread(np.eye(len(self.best.x))[k])
        return self.lack_of_fit * factor * float(stats.t.ppf(1 - chance / 2, freedom)) ** 2

    def interval(self, k: int) -> tuple[float, float]:
        residuals = self.found.search.residuals
        return interval(residuals, self.best, self.unknowns.bounds, k, self.allowed(k))

    @property
    def warnings(self) -> list[Notice]:
        """If replicates differ much."""
        pairs = zip(self.unknowns.controls, np.eye(len(self.best.x)), strict=True)
        names = sorted({control.name for control, unit in pairs if self._spread(unit)[0] > 25})
        return [notice("replicates-differ", names=", ".join(names))] if names else []

    def differences(self) -> dict[str, dict[str, Any]]:
        """For each parameter that conditions do not share, an F test of whether they might."""
        chances = {}
        parts = [each.residuals for each in self.likelihoods]
        units = np.eye(len(self.best.x))
        for name, places in zip(self.unknowns.free, self.unknowns.index.T, strict=True):
            if count := len(set(places)) - 1:
                tied = Search(self.assays, parts, also_shared=[name]).solve(self.values).best
                spreads = [self._spread(units[k] - units[places].mean(axis=0)) for k in places]
                factor, freedom = np.mean(spreads, axis=0)
                ratio = max(tied.squares - self.best.squares, 0) / count / factor
                chances[name] = float(stats.f.sf(ratio, count, freedom))
        return {
            name: {"p_value": chance, "differs": chance < _DIFFERENT / len(chances)}
            for name, chance in chances.items()
        }
