"""From the arguments of a call in Python to a problem. DOLFINx's objects are copied on the way."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.fields import Field
from meshes.parallel import gather, largest

from ..model.boundaries import Condition
from ..model.equation import Model
from ..model.events import Treatment
from ..model.fields import nodal_field
from ..model.populations import Population, Substance
from ..model.problem import Numerics, Problem
from ..model.terms import is_ufl


def _domain(given: Any) -> Domain:
    if isinstance(given, Domain):
        return given
    first = given[0] if isinstance(given, tuple | list) and given else given
    if not hasattr(first, "ufl_domain"):
        raise InputError(
            f"domain must come from a function of `meshes`, or be a DOLFINx mesh, and not be a "
            f"{type(given).__name__}. Read a file with meshes.read_mesh."
        )
    from meshes.fenicsx import from_dolfinx

    return from_dolfinx(given)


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
    if is_ufl(given):
        from meshes.fenicsx import as_field

        return _without_rounding(as_field(name, given, domain))
    return given


def model_on(model: Model, domain: Domain) -> Model:
    if not isinstance(model, Model):
        raise InputError("model must be a Model. Wrap a law in femdiff.Model(law).")
    growth = _field("growth", model.growth, domain)
    motility = _field("motility", model.motility, domain)
    populations = [_part_on(each, domain) for each in model.populations]
    substances = [_part_on(each, domain) for each in model.substances]
    return replace(
        model, growth=growth, motility=motility, populations=populations, substances=substances
    )


def _part_on[T: (Population, Substance)](part: T, domain: Domain) -> T:
    initial = _field(f"{part.name}.initial", part.initial, domain)
    return replace(part, initial=initial, fixed=conditions_on(part.fixed, domain))


def start_on(initial: Any, domain: Domain) -> Any:
    return _field("initial", initial, domain)


def _condition(name: str, given: Any, domain: Domain) -> Any:
    """A Function becomes a function that looks up the nearest node of the boundary."""
    if isinstance(given, Mapping):
        return {key: _condition(name, value, domain) for key, value in given.items()}
    field = _field(f"The condition on '{name}'", given, domain)
    if not isinstance(field, Field):
        return field
    from scipy.spatial import cKDTree

    flags = domain.boundary(name)
    values = gather(domain.comm, field.on_nodes(name, domain)[flags])
    tree = cKDTree(gather(domain.comm, domain.points[flags]))
    return lambda *arguments: values[tree.query(arguments[-2].T)[1]]


def conditions_on(fixed: Mapping[str, Any] | None, domain: Domain) -> dict[str, Condition]:
    if fixed and not isinstance(fixed, Mapping):
        raise InputError('fixed must map the names of boundaries to values, as in {"xmin": 1}.')
    return {name: _condition(name, given, domain) for name, given in (fixed or {}).items()}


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
    return Problem(
        model, domain, initial, conditions_on(fixed, domain), listed, times, steady, numerics
    )
