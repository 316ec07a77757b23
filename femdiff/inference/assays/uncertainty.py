"""Intervals, and tests between laws and between conditions, all under the estimated noise."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from meshes.parallel import Array

from ...notices import Notice, notice
from ...results.fit import Values
from .least_squares import Optimum, interval
from .likelihood import Likelihood
from .search import Search, both_laws
from .unknowns import is_shape

_CORRELATED = 0.3
_VERDICT = 0.01  # the chance of favouring a false law
_DIFFERENT = 0.03  # the chance of calling any parameter of equal conditions different


def covariance_of(best: Optimum) -> Array:
    """In the scaled parameters. One that the data leave open gets a standard deviation of 30."""
    return np.linalg.inv(best.jacobian.T @ best.jacobian + 1e-3 * np.eye(len(best.x)))


class Uncertainty:
    """About the optimum of the likelihood, which is sought from `values`."""

    def __init__(self, likelihoods: Sequence[Likelihood], values: Sequence[Values]) -> None:
        self.likelihoods = likelihoods
        self.assays = [each.assay for each in likelihoods]
        self._parts = [each.residuals for each in likelihoods]
        self.search, self.best, self.straight, self.linear = both_laws(
            self.assays, self._parts, values
        )
        self.unknowns = self.search.unknowns
        self.covariance = covariance_of(self.best)
        self.values = self.unknowns.values(self.best.x)
        self._cuts = np.cumsum([each.kept.sum() for each in likelihoods])[:-1]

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
                    share, unsure = scatter, 2 * scatter**2 / (count - 1)
            variance, doubt = variance + share, doubt + unsure
        most = len(self.best.residuals) - len(self.best.x)
        if not (expected > 1e-200 and doubt > 0):
            return 1.0, max(most, 1)
        return variance / expected, float(np.clip(2 * variance**2 / doubt, 1, max(most, 1)))

    def allowed(self, k: int, chance: float = 0.05) -> float:
        """The rise in χ² that the true value of parameter k exceeds with that chance."""
        factor, freedom = self._spread(np.eye(len(self.best.x))[k])
        return factor * float(stats.t.ppf(1 - chance / 2, freedom)) ** 2

    def interval(self, k: int) -> tuple[float, float]:
        return interval(self.search.residuals, self.best, self.unknowns.bounds, k, self.allowed(k))

    @cached_property
    def _preference(self) -> float:
        """The fall in χ² from the linear law to the case's, over what chance could bring."""
        names = self.unknowns.names
        gain = self.linear.squares - self.best.squares
        shapes = [k for k, name in enumerate(names) if is_shape(name)]
        needed = max(self.allowed(k, _VERDICT) for k in shapes or range(len(names)))
        needed *= stats.chi2.isf(_VERDICT, len(shapes) or 1) / stats.chi2.isf(_VERDICT, 1)
        return float(max(gain, 0) if shapes else gain) / needed

    @property
    def _correlation(self) -> float:
        return max(each.noise.summary()["neighbour_correlation"] for each in self.likelihoods)

    def verdict(self) -> str:
        """Which is favoured: "this law", "linear", or "cannot tell" if neither.

        Correlated errors may be a misfit of both laws, so they double the evidence that is needed.
        """
        if abs(self._preference) <= (2 if self._correlation > _CORRELATED else 1):
            return "cannot tell"
        return "this law" if self._preference > 0 else "linear"

    @property
    def warnings(self) -> list[Notice]:
        """If replicates differ much, or if a preference rests on the estimated correlation."""
        texts = []
        units = np.eye(len(self.best.x))
        if scattered := {
            name
            for name, unit in zip(self.unknowns.names, units, strict=True)
            if self._spread(unit)[0] > 25
        }:
            texts.append(notice("replicates-differ", names=", ".join(sorted(scattered))))
        if self._correlation > _CORRELATED and 1 < abs(self._preference) < 3:
            texts.append(notice("weak-law-preference", correlation=self._correlation))
        return texts

    def aic(self, linear: bool = False) -> float:
        found = self.linear if linear else self.best
        logs = sum(2 * np.log(each.noise.root.diagonal()).sum() for each in self.likelihoods)
        return float(found.squares + logs + 2 * len(found.x))

    def differences(self) -> dict[str, dict[str, Any]]:
        """For each parameter that conditions do not share, an F test of whether they might."""
        chances = {}
        units = np.eye(len(self.best.x))
        for name, places in zip(self.unknowns.free, self.unknowns.index.T, strict=True):
            if count := len(set(places)) - 1:
                tied, _ = Search(self.assays, self._parts, also_shared=[name]).best(self.values)
                spreads = [self._spread(units[k] - units[places].mean(axis=0)) for k in places]
                factor, freedom = np.mean(spreads, axis=0)
                ratio = max(tied.squares - self.best.squares, 0) / count / factor
                chances[name] = float(stats.f.sf(ratio, count, freedom))
        return {
            name: {"p_value": chance, "differs": chance < _DIFFERENT / len(chances)}
            for name, chance in chances.items()
        }
