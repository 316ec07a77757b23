"""How fast a reaction can be, which sets the longest step, the linear solver and the live nodes."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array, largest, raise_on_all_ranks, smallest

from .equation import Model
from .fields import probes
from .formulas import AXES, NUMPY, Formula
from .terms import FormulaTerm, guarded_value

_DENSITIES = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class Kinetics:
    """Of a reaction f. The rates are in 1/time, and for r ρ (1 − ρ) all are the largest r.

    Attributes:
        fastest: the largest ∂f/∂ρ, or zero. No departure from a solution grows faster.
        steepest: the largest |∂f/∂ρ|.
        typical: four times the most that f rises above f(0).
        has_source: whether f may be other than zero where there are no cells.
        is_singular: whether few cells may grow faster than `fastest`, as under ρ log(1/ρ).
    """

    fastest: float
    steepest: float
    typical: float
    has_source: bool = False
    is_singular: bool = False


def may_differ_from_zero(formula: Formula, known: Mapping[str, float]) -> bool:
    """By arithmetic in which NaN stands for any number that is not `known`, and 0 times it is 0."""

    def leaf(head: Any) -> float:
        return known.get(head, np.nan) if isinstance(head, str) else head

    operations = {
        **NUMPY,
        "*": lambda a, b: a * b if a and b else 0.0,
        "/": lambda a, b: np.divide(a, b) if a or not b else 0.0,
    }
    with np.errstate(all="ignore"):
        return bool(formula.fold(leaf, operations) != 0)


def growth_range(model: Model, domain: Domain) -> Array:
    """Some values of r across its range."""
    growth = model.growth_values(domain)
    return np.linspace(smallest(domain.comm, growth), largest(domain.comm, growth), 3)


def survey(model: Model, domain: Domain, times: Sequence[float]) -> Kinetics:
    """From samples of the density, the place and r, at these times. Collective."""
    if model.is_logistic:
        growth = model.fastest_growth(domain)
        return Kinetics(growth, growth, growth)
    reaction = model.reaction_term
    places = probes(domain, 128 if reaction.uses(*AXES) else 1)
    points = np.tile(places, (len(_DENSITIES), 1))
    rho = np.repeat(_DENSITIES, len(places))
    has_field = reaction.uses("growth") and model.uniform_growth is None
    growths = growth_range(model, domain) if has_field else np.zeros(1)
    has_source = not isinstance(reaction, FormulaTerm) or may_differ_from_zero(
        reaction.formula, {"rho": 0.0, **reaction.parameters}
    )
    found = []
    with raise_on_all_ranks(domain.comm):
        for time, growth in itertools.product(times if reaction.uses("t") else [0.0], growths):
            values = reaction.checked(rho, points, time, growth).reshape(len(_DENSITIES), -1)
            slopes = reaction.slope(rho, points, time, growth)
            fastest = slopes.max(initial=0)
            if reaction.uses(*AXES) and not has_source:  # for the wall, no node may be missed
                fastest = reaction.slope(0.0, domain.points, time, growth).max(initial=fastest)
            if not np.isfinite([fastest, *slopes]).all():
                raise InputError("reaction has a slope in rho that is not finite. Check its sizes.")
            found.append([fastest, np.abs(slopes).max(), 4 * (values - values[0]).max()])
            has_source |= bool(values[0].any())
        few = reaction(1e-100, places, times[-1], growths[-1]).max() / 1e-100
    fastest, steepest, typical = (largest(domain.comm, column) for column in np.transpose(found))
    is_singular = isinstance(reaction, FormulaTerm) and (
        guarded_value(reaction.formula) != reaction.formula
        and (reaction.uses("t", *AXES) or few > 1.01 * fastest)
    )
    return Kinetics(fastest, max(steepest, fastest), typical, has_source, is_singular)
