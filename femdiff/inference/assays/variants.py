"""The laws and reactions that a fit can compare, as changes to its case."""

from typing import Any

from ...case.building import lattice_name
from ...case.schema import Case
from ...results.fit import Values

OWN = "case"
# A quartic with any positive Bernstein coefficients, over D*. It holds the contact laws of all
# lattices and the first five powers, and comes close to most others.
FLEXIBLE = "flexible"
COEFFICIENTS = [f"bernstein.{k}" for k in range(5)]
# The exponent of each power law, and what each law leaves free.
_EXPONENTS = {"linear": 0.0, "porous": 1.0, "power": 1.0}
SHAPES = {"power": ["exponent"], "contact": ["p"], FLEXIBLE: COEFFICIENTS}
_REACTIONS = {"logistic": None, "gompertz": "growth * rho * log(1 / rho)"}
_NO_SHAPE = dict.fromkeys(("p", "rates", "exponent"))


def variant(case: Case, law: str, reaction: str, dim: int) -> Case:
    """A `reaction` is a name or a formula."""
    keys: dict[str, Any] = {}
    populations = case.population
    if law != OWN:
        keys = {**_NO_SHAPE, "file": None, "lattice": None}
        if law in _EXPONENTS:
            keys |= {"law": "power", "exponent": _EXPONENTS[law]}
        else:
            keys |= {"law": lattice_name(case, dim), "p": 0.5}
        populations = [each.model_copy(update=_NO_SHAPE) for each in populations]
    if reaction != OWN:
        keys["reaction"] = _REACTIONS.get(reaction, reaction)
    model = case.model.model_copy(update=keys)
    return case.model_copy(update={"model": model, "population": populations})


def flexible_keys(values: Values) -> dict[str, Any]:
    """Of [model]. A general rule on the fcc lattice is just such a quartic."""
    coefficients = [values[name] for name in COEFFICIENTS]
    highest = max(*coefficients, 1e-9)
    rates = [max(each / highest, 1e-12) for each in coefficients]
    scale = values["diffusivity"] * highest / 2
    return {"law": "fcc", "p": None, "rates": rates, "diffusivity": scale}
