"""Quantities that vary in space, and their values on a domain."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, Image, InputError
from meshes.domain import Cells
from meshes.errors import number
from meshes.parallel import Array, raise_on_all_ranks

# A function of position gets x with one row an axis, as in DOLFINx: x[0] holds every x.
Function = Callable[[Array], ArrayLike]
Coefficient = float | Function | Image | Mapping[str, float]


def evaluate(name: str, function: Function, points: Array) -> Array:
    """A user's function at each of `points`."""
    values = np.asarray(function(points.T.copy()), dtype=float)
    if values.shape not in ((), (len(points),)):
        raise InputError(
            f"The function for {name} returned shape {values.shape} for {len(points)} points. "
            "It gets x with one row an axis, and must return one value a point."
        )
    return np.broadcast_to(values, len(points)).copy()


def on_cells(name: str, field: Coefficient, domain: Domain, cells: Cells, default: float) -> Array:
    """A field that cannot be negative, on `cells`. Regions that it leaves out get `default`."""
    with raise_on_all_ranks(domain.comm):
        if isinstance(field, Image):
            values = domain.cell_values(field, cells).astype(float)
        elif callable(field):
            values = evaluate(name, field, domain.midpoints(cells))
        elif isinstance(field, Mapping):
            values = np.full(len(domain.sizes(cells)), number(name, field.get("*", default), 0))
            for region in (region for region in field if region != "*"):
                value = number(f"{name} in '{region}'", field[region], 0)
                values[domain.region(region)[cells]] = value
        else:
            values = np.full(len(domain.sizes(cells)), number(name, field, 0))
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            where = domain.midpoints(cells)[bad][0].round(6).tolist()
            raise InputError(
                f"{name} must be finite and not negative, but is {values[bad][0]:g} at {where}."
            )
    return values
