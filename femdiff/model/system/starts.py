"""A system's fields at time 0, and on the boundaries that hold them."""

from numbers import Real
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.errors import number
from meshes.fields import Field
from meshes.parallel import Array, raise_on_all_ranks

from ..fields import check_coefficient, evaluate
from ..formulas import AXES
from ..starts.initial import Initial, initial_density
from ..starts.segmentation import Segmentation
from .equations import System


def _as_function(system: System, key: str, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    term = system.model.term(key, given, AXES)
    return lambda x: term.checked(0.0, x.T, 0.0)


def _concentration(key: str, given: Any, domain: Domain) -> Array:
    if isinstance(given, Real):
        return np.full(len(domain.points), number(key, given, 0))
    if not (isinstance(given, Field) or callable(given)):
        raise InputError(f"{key} must be a number, a formula, a function or nodal values.")
    values = given.on_nodes(key, domain) if isinstance(given, Field) else None
    with raise_on_all_ranks(domain.comm):
        if values is None:
            values = evaluate(key, given, domain.points)
        check_coefficient(key, values, lambda: domain.points)
    return values


def own_start(system: System, field: int, domain: Domain) -> Array:
    """That field's `initial`, on the domain's block of nodes."""
    key = f"{system.names[field]}.initial"
    given = _as_function(system, key, system.fields[field].initial)
    if field >= system.count:
        return _concentration(key, given, domain)
    if isinstance(given, Segmentation):
        raise InputError(f"{key}: give a segmentation as the whole start, and this one its share.")
    try:
        return initial_density(0.0 if given is None else given, domain, system.model)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def check_room(system: System, values: Array, points: Array, where: str) -> None:
    """Refuse populations that overfill a node, and take off what is only rounding."""
    densities = values[:, : system.count]
    total = densities.sum(axis=1)
    if total.max(initial=0) > 1 + 1e-6:
        raise InputError(
            f"The populations add up to {total.max():.6g} {where}, at "
            f"{points[total.argmax()].round(6).tolist()}. Lower them, so that the sum is at most 1."
        )
    densities /= np.maximum(total, 1)[:, None]


def held_values(system: System, points: Array, members: dict[str, Array], time: float) -> Array:
    """[point, field]: the mean over the boundaries of which a point is among the `members`.

    It is NaN for a field that none of them holds.
    """
    sums = np.zeros((len(points), len(system.names)))
    counts = np.zeros(sums.shape)
    for each in system.held:
        flags = members[each.boundary.name]
        sums[flags, each.field] += each.share * each.boundary.density(points[flags], time)
        counts[flags, each.field] += 1
    values = sums / np.maximum(counts, 1)
    check_room(system, values, points, "on a boundary")
    return np.where(counts > 0, values, np.nan)


def free_start(system: System, initial: Initial, domain: Domain) -> Array:
    """[node, field], before any boundary is held. The populations share the `initial`."""
    values = np.column_stack([own_start(system, k, domain) for k in range(len(system.names))])
    shared = initial_density(initial, domain, system.model)
    values[:, : system.count] += np.outer(shared, system.shares)
    with raise_on_all_ranks(domain.comm):
        check_room(system, values, domain.points, "in the start")
    return values


def starting_values(system: System, initial: Initial, domain: Domain) -> Array:
    """The same with the boundaries."""
    values = free_start(system, initial, domain)
    if not system.held:
        return values
    members = {name: domain.boundary(name) for name in system.boundary_names}
    with raise_on_all_ranks(domain.comm):
        held = held_values(system, domain.points, members, 0.0)
    return np.where(np.isnan(held), values, held)
