"""What a calibration has found: the parameters of both accounts, and the doubts about them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from meshes.parallel import Array

from ...model.starts.sizes import ball_volume
from ...notices import Notice, notice
from ...results.posterior import Component, Posterior
from ..controls import RATES, Controls
from .fitting import WIDTH_SPREAD, EquationFit, rates_for
from .forecast import Outlook
from .shooting import Patient, Shooting

if TYPE_CHECKING:
    from .seeding import Seeding

_BRAIN = 1.4e6  # mm³
# From this share on, the regular account, whose band is the narrower, sets the forecast's middle.
_LEADING = 1 / 3


@dataclass(frozen=True, eq=False)
class Seeded:
    """The history of a single scan."""

    seeding: "Seeding"
    posterior: Posterior
    misfit: float


@dataclass(frozen=True, eq=False)
class Account:
    """The equation's best controls `x`, and the mixture's `outlook`: what a best run follows."""

    shooting: Shooting
    x: Array
    outlook: Outlook
    seeded: Seeded | None = None

    @property
    def patient(self) -> Patient:
        return self.shooting.patient

    @property
    def is_regular(self) -> bool:
        """Whether the best run is the equation's fit. Otherwise it has the cohort's rates."""
        return self.outlook.share >= _LEADING

    @cached_property
    def _usual_rates(self) -> tuple[dict[str, float], float]:
        """Also the deviation of the log of their speed."""
        assert self.outlook.usual
        patient = self.patient
        logs = np.log(self.outlook.usual.speeds * patient.millimetre / patient.day)
        width = math.exp(self.seeded.posterior.components[0].mean[0]) if self.seeded else None
        return rates_for(patient, math.exp(logs.mean()), width), max(float(logs.std()), 1e-3)

    @property
    def values(self) -> dict[str, float]:
        """What the best run has in place of the first guess."""
        if self.is_regular:
            return self.shooting.free.values(self.x)
        return self._usual_rates[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Account):
    """With the `fit` that found those controls, and their `covariance`."""

    fit: EquationFit
    covariance: Array

    def _usual_component(self, free: Controls) -> Component:
        """The cohort tells only of the speed. The rest stays as it was guessed."""
        rates, spread = self._usual_rates
        guesses = [rates.get(c.name, c.guess) for c in free]
        mean = [v if c.linear else math.log(v) for c, v in zip(free, guesses, strict=True)]
        by_speed = spread * np.isin(free.column("name"), RATES)
        by_width = WIDTH_SPREAD * np.array(
            [{RATES[0]: 1, RATES[1]: -1}.get(c.name, 0) for c in free]
        )
        covariance = np.outer(by_speed, by_speed) + np.outer(by_width, by_width)
        covariance += np.diag(np.square(free.column("spread") * (by_speed == 0)))
        return Component(1 - self.outlook.share, np.array(mean), covariance)

    def posterior(self, source: Mapping[str, Any]) -> Posterior:
        if self.seeded:
            return self.seeded.posterior
        free = self.shooting.free
        origin = [c.guess if c.linear else math.log(c.guess) for c in free]
        mean = origin + self.fit.x[: len(free)]
        covariance = self.covariance[: len(free), : len(free)]
        components = [Component(self.outlook.share, mean, covariance)]
        if self.outlook.usual:
            components.append(self._usual_component(free))
        scales = {c.name: "fraction" if c.linear else "log" for c in free}
        return Posterior(scales, components, source if len(self.patient.visits) > 1 else None)

    def estimates(self, posterior: Posterior) -> dict[str, Any]:
        """A parameter is undetermined if its interval spans over a factor of 10, or for p 0.8."""
        own = posterior.components[0 if self.seeded or self.is_regular else 1]
        best = {name: float(value) for name, value in posterior.values(own.mean).items()}
        intervals = posterior.intervals()
        free = self.shooting.free
        undetermined = self.fit.at_range
        if len(self.patient.visits) == 1 or not self.is_regular:
            undetermined = [control.name for control in free if control.name in RATES]
        for control in free if self.is_regular and not self.seeded else ():
            low, high = (control.value(control.position(end)) for end in intervals[control.name])
            intervals[control.name] = min(low, best[control.name]), max(high, best[control.name])
        for name, (low, high) in intervals.items():
            widest = low + 0.8 if name == "p" else 10 * low
            if high > widest:
                undetermined.append(name)
        return {
            "parameters": best,
            "intervals": intervals,
            "undetermined": list(dict.fromkeys(undetermined)),
            "misfit": self.seeded.misfit if self.seeded else self.fit.misfit,
            "search": self.fit.outcome,
            "regular": self.outlook.share,
        }

    def warnings(self, undetermined: list[str]) -> list[Notice]:
        """One for the search, if the forecast rests on it; and of parameters freed in vain."""
        fit = self.fit
        names = [name for name in undetermined if name not in RATES and not self.seeded]
        warnings = [notice("undetermined-by-scans", names=", ".join(names))] if names else []
        room = min(_BRAIN, 0.9 * ball_volume(self.outlook.regular.largest))
        if self.outlook.volumes()[1, -1, 0] > room:
            warnings.append(notice("fills-the-brain"))
        distance = fit.misfit / self.patient.millimetre
        if not self.is_regular:
            return warnings
        if fit.outcome == "range":
            names = fit.at_range
            return [notice("search-at-range", names=" and ".join(names), distance=distance)]
        if fit.outcome == "stalled":
            return [notice("search-stalled", distance=distance)]
        return [notice("missed-outlines", distance=distance)] if fit.is_poor else warnings
