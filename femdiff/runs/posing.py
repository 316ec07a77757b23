"""From the arguments of a call in Python to a problem. DOLFINx's objects are copied on the way."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.fields import Field
from meshes.parallel import largest

from ..model.boundaries import Condition
from ..model.equation import Model
from ..model.events import Treatment
from ..model.fields import nodal_field
from ..model.problem import Numerics, Problem


def _domain(given: Any) -> Domain:
    if isinstance(given, Domain):
        return given
    first = given[0] if isinstance(given, tuple | list) and given else given
    if not hasattr(first, "ufl_domain"):
        raise InputError(
            f"domain must come from a function of `meshes`, or be a DOLFINx mesh, and not be a "
            f"{type(given).__name__}. Read a file with meshes.read_mesh."
        )
    from meshes.fenicsx import as_domain

    return as_domain(given)


def _without_rounding(field: Field | float) -> Field | float:
    """Interpolation and linear solvers leave a zero slightly negative."""
    if isinstance(field, Field):
        values = field.values
        values[(values < 0) & (values > -1e-9 * largest(field.domain.comm, values))] = 0
    return field


def _field(name: str, given: Any, domain: Domain) -> Any:
    if isinstance(given, np.ndarray | list):
        values = np.asarray(given)
        return nodal_field(name, values, domain) if values.ndim else float(values)
    if "ufl" in sys.modules and isinstance(given, sys.modules["ufl"].core.expr.Expr):
        from meshes.fenicsx import as_field

        return _without_rounding(as_field(name, given, domain))
    return given


def model_on(model: Model, domain: Domain) -> Model:
    if not isinstance(model, Model):
        raise InputError("model must be a Model. Wrap a law in femdiff.Model(law).")
    growth = _field("growth", model.growth, domain)
    motility = _field("motility", model.motility, domain)
    return replace(model, growth=growth, motility=motility)


def start_on(initial: Any, domain: Domain) -> Any:
    return _field("initial", initial, domain)


def posed(
    model: Model,
    domain: Any,
    initial: Any,
    fixed: Mapping[str, Condition] | None,
    treatments: Treatment | Sequence[Treatment],
    numerics: Numerics,
    times: Sequence[float] = (),
    steady: bool = False,
) -> Problem:
    domain = _domain(domain)
    listed = list(treatments) if isinstance(treatments, Iterable) else [treatments]
    if any(np.any(np.less(getattr(each, "times", 0), 0)) for each in listed):
        raise InputError("A treatment's times must be at least 0, when the run begins.")
    model, initial = model_on(model, domain), start_on(initial, domain)
    return Problem(model, domain, initial, dict(fixed or {}), listed, times, steady, numerics)
