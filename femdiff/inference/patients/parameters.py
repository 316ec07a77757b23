"""The parameters that a calibration may free, and a problem with new values for them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from meshes import InputError
from meshes.errors import choices

from ...model.laws import ContactLaw, Law, PowerLaw, TableLaw
from ...model.problem import Problem

_RESPONSES = "alpha", "beta", "kill"  # of a tumour to a treatment


@dataclass(frozen=True)
class Parameter:
    """Searched for as x, which is zero at the `guess`, and log(value / guess) unless `linear`.

    Before any data, x is taken to be normal, with the deviation `spread`, within the `bounds`.
    """

    name: str
    guess: float
    spread: float
    bounds: tuple[float, float]
    linear: bool = False

    def value(self, x: float) -> float:
        x = min(max(x, self.bounds[0]), self.bounds[1])
        return float(self.guess + x if self.linear else self.guess * math.exp(x))


def _logarithmic(name: str, guess: float, spread: float, factor: float) -> Parameter:
    if not guess:
        raise InputError(f"{name} is zero in the case. Give it a first guess above that.")
    return Parameter(name, guess, spread, (-math.log(factor), math.log(factor)))


def parameters_of(problem: Problem, names: list[str]) -> list[Parameter]:
    model, law = problem.model, problem.model.law
    guesses = {
        "diffusivity": vars(law)["diffusivity"],
        "growth": model.fastest_growth(problem.domain),
        "grey_ratio": model.grey_ratio,
    }
    for number, given in enumerate(problem.treatments, 1):
        for key in given.differentiable:
            if key in _RESPONSES:
                guesses[f"treatment.{number}.{key}"] = getattr(given, key)
    p, found = getattr(law, "p", None), []
    for name in dict.fromkeys(name.strip().casefold() for name in names):
        if name == "p" and p is not None:
            found.append(Parameter(name, p, 0.4, (min(0.1 - p, 0), max(0.999 - p, 0)), linear=True))
        elif name in guesses:
            wide = name in ("diffusivity", "growth")
            found.append(
                _logarithmic(name, guesses[name], 2.5 if wide else 1.5, 50 if wide else 30)
            )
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
    model = replace(problem.model, law=_law(problem.model.law, values), **keys)
    treatments: list[Any] = list(problem.treatments)
    for name, value in values.items():
        if match := re.fullmatch(r"treatment\.(\d+)\.(\w+)", name):
            k = int(match[1]) - 1
            if getattr(treatments[k], match[2]) != value:
                treatments[k] = replace(treatments[k], **{match[2]: value})
    return replace(problem, model=model, treatments=treatments)
