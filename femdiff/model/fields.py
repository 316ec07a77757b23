"""Quantities that vary in space, and their values on a domain."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, Image, InputError
from meshes.domain import Cells
from meshes.errors import number
from meshes.fields import Field
from meshes.parallel import Array, block, gather, raise_on_all_ranks

from .terms import Term, check_arguments, one_a_point

# A function of position gets x with one row an axis, as in DOLFINx: x[0] holds every x.
Function = Callable[[Array], ArrayLike]
Coefficient = float | str | Function | Image | Mapping[str, float] | Array | Field


def evaluate(name: str, function: Function, points: Array) -> Array:
    """A user's function at each of `points`."""
    check_arguments(name, function, ["x"])
    return one_a_point(name, function(points.T.copy()), len(points)).copy()


def probes(domain: Domain, count: int, among: Array | None = None) -> Array:
    """The points of so many nodes, the same on every rank. `among` holds nodes' numbers."""
    total = domain.nodes if among is None else len(among)
    # By the golden ratio, so that they fall into no rhythm of a grid.
    chosen = np.unique((np.arange(count) * 0.6180339887498949 % 1 * total).astype(int))
    if total <= count:
        chosen = np.arange(total)
    nodes = chosen if among is None else np.sort(among)[chosen]
    rows = block(domain.nodes, domain.comm)
    own = nodes[(nodes >= rows.start) & (nodes < rows.stop)] - rows.start
    return gather(domain.comm, domain.points[own])


def nodal_field(name: str, values: Array, domain: Domain) -> Field:
    """From a user's array, which holds all nodes on every rank."""
    with raise_on_all_ranks(domain.comm):
        if values.shape != (domain.nodes,):
            raise InputError(
                f"An array for {name} needs one value for each of the {domain.nodes} nodes, not "
                f"shape {values.shape}. In place of a DOLFINx Function's array, give the Function."
            )
    return Field(domain, values[block(domain.nodes, domain.comm)].astype(float))


def check_coefficient(name: str, values: Array, points: Callable[[], Array]) -> None:
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        where = points()[bad][0].round(6).tolist()
        raise InputError(
            f"{name} must be finite and not negative, but is {values[bad][0]:g} at {where}."
        )


def on_cells(
    name: str,
    field: Coefficient | Term,
    domain: Domain,
    cells: Cells,
    default: float,
    time: float = 0.0,
) -> Array:
    """A field that cannot be negative, on `cells`. Regions that it leaves out get `default`."""
    if isinstance(field, Field):
        values = field.on_cells(name, domain, cells)
    with raise_on_all_ranks(domain.comm):
        if isinstance(field, Image):
            values = domain.cell_values(field, cells).astype(float)
        elif isinstance(field, Term):
            values = field(0.0, domain.midpoints(cells), time).copy()
        elif callable(field):
            values = evaluate(name, field, domain.midpoints(cells))
        elif isinstance(field, Mapping):
            values = np.full(len(domain.sizes(cells)), number(name, field.get("*", default), 0))
            for region in (region for region in field if region != "*"):
                value = number(f"{name} in '{region}'", field[region], 0)
                values[domain.region(region)[cells]] = value
        elif not isinstance(field, Field):
            values = np.full(len(domain.sizes(cells)), number(name, field, 0))
        check_coefficient(name, values, lambda: domain.midpoints(cells))
    return values
