"""What holds on a named boundary: a density, or a flux."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from meshes.errors import InputError, number
from meshes.parallel import Array

from .equation import Model
from .formulas import AXES, Formula
from .terms import FormulaTerm, FunctionTerm, Term

Value = float | str | Callable[..., ArrayLike]
Condition = Value | Mapping[str, Value]


@dataclass(frozen=True)
class Boundary:
    """The `term` is the density there, or else the inflow of ∫ρ per unit of its measure."""

    name: str
    term: Term
    is_flux: bool
    takes_room: bool = True  # unlike a substance

    @classmethod
    def of(
        cls, name: str, given: Condition, model: Model, field: str = "", takes_room: bool = True
    ) -> "Boundary":
        """For all cells, or for the population or substance that is named as the `field`."""
        is_flux = isinstance(given, Mapping)
        if isinstance(given, Mapping):
            if list(given) != ["flux"]:
                raise InputError(f"The condition on '{name}' takes the one key 'flux'. Correct it.")
            given = given["flux"]
        most = 1.0 if takes_room else math.inf
        key = f"The {'flux' if is_flux else 'density'}{field and f' of {field}'} on '{name}'"
        density = ("rho",) if is_flux else ()
        term: Term
        if isinstance(given, str):
            fields = model.unknowns if is_flux else ()
            term = model.term(key, given, (*density, *fields, "t", *AXES))
        elif callable(given):
            term = FunctionTerm(key, given, (*density, "x", "t"))
        else:
            value = number(key, given) if is_flux else number(key, given, 0, most)
            term = FormulaTerm(key, Formula(value), {})
        return cls(name, term, is_flux, takes_room)

    @property
    def is_plain(self) -> bool:
        """Whether it holds one density everywhere and always."""
        return not (self.is_flux or self.term.uses("t", *AXES))

    def density(self, points: Array, time: float) -> Array:
        values = self.term.checked(0.0, points, time)
        most = 1.0 if self.takes_room else math.inf
        if len(bad := np.flatnonzero((values < -1e-6) | (values > most + 1e-6))):
            found = f"but is {values[bad[0]]:.4g} at time {time:.6g}"
            if not self.takes_room:
                raise InputError(f"{self.term.key} cannot be negative, {found}. Correct it.")
            raise InputError(
                f"{self.term.key} must lie between 0 and 1, {found}. Give it as a fraction of the "
                "capacity."
            )
        return values.clip(0, most)
