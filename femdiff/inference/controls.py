"""The named unknowns of a search, and a problem with new values for them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Array

from ..model.laws import ContactLaw, Law, PowerLaw, TableLaw
from ..model.problem import Problem

RATES = "diffusivity", "growth"
# In mm and days, what the range of a search holds whatever the first guess is. A guess beyond
# these counts as the nearer end.
_PLAUSIBLE = {"diffusivity": (1e-3, 3.0), "growth": (5e-4, 0.2)}


@dataclass(frozen=True)
class Control:
    """Searched for as x = log(value / guess), or if it is `linear` as (value − guess) / `unit`.

    Before any data, x is taken to be normal, with the deviation `spread`, within the `bounds`.

    Attributes:
        fitted: whether it is searched for. Otherwise it stands for what had to be assumed.
        noise: whether it is an error of the data, whose spread grows with the misfit.
    """

    name: str
    guess: float
    spread: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    linear: bool = False
    fitted: bool = True
    noise: bool = False
    unit: float = 1.0

    @classmethod
    def between(
        cls,
        name: str,
        guess: float,
        spread: float,
        ends: Sequence[float],
        unit: float | None = None,
    ) -> "Control":
        """With values from the least of the `ends` to the greatest. With a `unit` it is linear."""
        if unit is None and guess <= 0:
            shown = f"{guess:g}" if guess else "zero"
            raise InputError(f"{name} is {shown} in the case. Give it a first guess above zero.")
        free = cls(name, guess, spread, linear=unit is not None, unit=unit or 1.0)
        return replace(free, bounds=(free.position(min(ends)), free.position(max(ends))))

    def value(self, x: float) -> float:
        x = min(max(x, self.bounds[0]), self.bounds[1])
        if self.linear:  # in this order, a bound at zero gives exactly that
            return float((self.guess / self.unit + x) * self.unit)
        return float(self.guess * math.exp(x))

    def position(self, value: float) -> float:
        """The x of a value, whatever the bounds."""
        return (value - self.guess) / self.unit if self.linear else math.log(value / self.guess)


class Controls(list[Control]):
    """In the order of the entries of x."""

    def column(self, attribute: str) -> Array:
        return np.array([getattr(control, attribute) for control in self])

    def number(self, name: str) -> int:
        return [control.name for control in self].index(name)

    def values(self, x: Array) -> dict[str, float]:
        return {each.name: each.value(entry) for each, entry in zip(self, x, strict=False)}


def rates_of(problem: Problem) -> dict[str, float]:
    model = problem.model
    return {
        "diffusivity": vars(model.law)["diffusivity"],
        "growth": model.fastest_growth(problem.domain),
    }


def free_controls(
    problem: Problem, names: Sequence[str], millimetre: float, day: float
) -> Controls:
    """Those of the parameters that a user has named."""
    guesses = rates_of(problem)
    if problem.domain.tissue:
        guesses["grey_ratio"] = problem.model.grey_ratio
    for number, given in enumerate(problem.treatments, 1):
        for key in given._responses:
            guesses[f"treatment.{number}.{key}"] = getattr(given, key)
    parameters = problem.model.parameters
    guesses |= {name: value for name, value in parameters.items() if name not in problem.unused()}
    p = getattr(problem.model.law, "p", None)
    units = {"diffusivity": millimetre**2 / day, "growth": 1 / day}
    found = Controls()
    if not problem.model.uses_growth:
        raise InputError("A calibration needs growth as a rate in model.reaction. Use it there.")
    for name in dict.fromkeys(
        name if name in parameters else name.strip().casefold() for name in names
    ):
        guess = guesses.get(name, 0.0)
        if name == "p" and p is not None:
            found.append(Control.between(name, p, 0.4, [0.1, 0.999, p], unit=1))
        elif name in RATES:
            plausible = [units[name] * end for end in _PLAUSIBLE[name]]
            centre = min(max(guess, plausible[0]), plausible[1])
            found.append(Control.between(name, centre, 2.5, [guess / 50, guess * 50, *plausible]))
        elif name in guesses:
            found.append(Control.between(name, guess, 1.5, [guess / 30, guess * 30]))
        else:
            known = [*guesses] if p is None else [*guesses, "p"]
            raise InputError(f"'{name}' cannot be freed in this case. {choices(name, known)}")
    if not found:
        raise InputError("List at least one parameter, or leave the key out.")
    return found


def _law(law: Law, values: Mapping[str, float]) -> Law:
    assert isinstance(law, ContactLaw | PowerLaw | TableLaw)
    diffusivity = values.get("diffusivity", law.diffusivity)
    if isinstance(law, ContactLaw):
        p = values.get("p", law.p)
        return ContactLaw(p, law.lattice, diffusivity, law.rates if p is None else None)
    return (
        PowerLaw(law.exponent, diffusivity)
        if isinstance(law, PowerLaw)
        else law.scaled(diffusivity)
    )


def with_values(problem: Problem, values: Mapping[str, float]) -> Problem:
    keys: dict[str, Any] = {k: values[k] for k in ("growth", "grey_ratio") if k in values}
    keys["parameters"] = {k: values.get(k, own) for k, own in problem.model.parameters.items()}
    model = replace(problem.model, law=_law(problem.model.law, values), **keys)
    treatments: list[Any] = list(problem.treatments)
    for name, value in values.items():
        if match := re.fullmatch(r"treatment\.(\d+)\.(\w+)", name):
            k = int(match[1]) - 1
            if getattr(treatments[k], match[2]) != value:
                treatments[k] = replace(treatments[k], **{match[2]: value})
    return replace(problem, model=model, treatments=treatments)
