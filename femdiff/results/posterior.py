"""What the scans leave open about a calibration's parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..storage.folder import FORMAT

_RANGES = {"log": (0, math.inf), "logit": (0, 1), "fraction": (0, 1)}


class Component(NamedTuple):
    """A normal distribution of the parameters on their scales, and its weight in a mixture."""

    weight: float
    mean: Array
    covariance: Array

    def log_density(self, point: Array) -> float:
        apart = point - self.mean
        squares = apart @ np.linalg.solve(self.covariance, apart)
        return float(-(squares + np.linalg.slogdet(2 * math.pi * self.covariance)[1]) / 2)


def _value(scale: str, entry: Any) -> Any:
    if scale == "fraction":
        return np.clip(entry, 0, 1)
    return np.exp(entry) if scale == "log" else 1 / (1 + np.exp(-entry))


def _entry(scale: str, value: float) -> tuple[float, float]:
    """A value on its scale, and the slope of that map."""
    if scale == "fraction":
        return value, 1.0
    if scale == "log":
        return math.log(value), 1 / value
    return math.log(value / (1 - value)), 1 / (value * (1 - value))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The distribution of a calibration's parameters, given the scans and the prior.

    Get one as the `posterior` of a `Calibration`, or of the `Result` that `load` opens from its
    folder. Values are in the case's units. Its methods need no other rank.

    Attributes:
        names: the names of the parameters.

    Methods:
        draws: random values of the parameters.
        log_density: the logarithm of the density at any values, for a sampler of your own.

    Example:
        >>> posterior = femdiff.calibrate("patient.toml").posterior
        >>> draws = posterior.draws(1000, seed=1)
        >>> middle = {name: np.median(values) for name, values in draws.items()}
        >>> faster = middle | {"growth": 100 * middle["growth"]}
        >>> print(posterior.names, posterior.log_density(middle) > posterior.log_density(faster))
        ['diffusivity', 'growth'] True
    """

    scales: Mapping[str, str]
    components: Sequence[Component] = field(repr=False)  # the equation's first
    # The case and the best controls, with which the equation's own objective is found again.
    source: Mapping[str, Any] | None = field(default=None, repr=False)

    @property
    def names(self) -> list[str]:
        return list(self.scales)

    def values(self, point: Array) -> dict[str, Any]:
        pairs = zip(self.scales.items(), point, strict=True)
        return {name: _value(scale, entry) for (name, scale), entry in pairs}

    def draws(self, count: int, seed: int = 0) -> dict[str, Array]:
        """An array of `count` values for each parameter, by its name.

        They come from the normal approximations, around the best fits, that give the intervals.
        """
        rng = np.random.default_rng(seed)
        counts = rng.multinomial(count, [each.weight for each in self.components])
        points = [
            rng.multivariate_normal(each.mean, each.covariance, own)
            for each, own in zip(self.components, counts, strict=True)
        ]
        return self.values(rng.permutation(np.concatenate(points)).T)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """The central 95% of each parameter."""
        from scipy import optimize, special

        weights = np.array([each.weight for each in self.components])
        means = np.array([each.mean for each in self.components])
        deviations = np.sqrt([np.diag(each.covariance) for each in self.components])

        def quantile(k: int, share: float) -> float:
            def excess(entry: float) -> float:
                return weights @ special.ndtr((entry - means[:, k]) / deviations[:, k]) - share

            reach = 3 * deviations[:, k]
            return optimize.brentq(excess, min(means[:, k] - reach), max(means[:, k] + reach))

        return {
            name: (
                float(_value(scale, quantile(k, 0.025))),
                float(_value(scale, quantile(k, 0.975))),
            )
            for k, (name, scale) in enumerate(self.scales.items())
        }

    @cached_property
    def _objective(self) -> Callable[[Mapping[str, float]], float]:
        from ..inference.patients.calibration import stored_objective

        assert self.source
        return stored_objective(self.source)

    def log_density(self, values: Mapping[str, float]) -> float:
        """At a value for each parameter, by its name. It is −∞ beyond a parameter's range.

        With two scans or more, each call solves the equation through all intervals, so this is no
        normal approximation. The first call reads the scans again, from where they were.
        """
        if set(values) != set(self.scales):
            raise InputError(f"Give a value for each of {', '.join(self.scales)}, and no others.")
        if not all(_RANGES[s][0] < values[name] < _RANGES[s][1] for name, s in self.scales.items()):
            return -math.inf
        point, slopes = np.transpose([_entry(s, values[name]) for name, s in self.scales.items()])
        terms = []
        for k, component in enumerate(self.components):
            if not component.weight:
                continue
            own = component.log_density(point)
            if k == 0 and self.source:
                own = component.log_density(component.mean) - self._objective(values)
            terms.append(math.log(component.weight) + own)
        return float(np.logaddexp.reduce(terms) + np.log(slopes).sum())

    def stored(self) -> dict[str, Any]:
        """The content of its file."""
        components = [
            {"weight": weight, "mean": mean.tolist(), "covariance": covariance.tolist()}
            for weight, mean, covariance in self.components
        ]
        return {
            "format": FORMAT,
            "scales": self.scales,
            "components": components,
            "source": self.source,
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Posterior":
        components = [
            Component(each["weight"], np.array(each["mean"]), np.array(each["covariance"]))
            for each in stored["components"]
        ]
        return cls(stored["scales"], components, stored["source"])
