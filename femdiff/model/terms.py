"""Terms of the equation: quantities that may depend on the density, the place and the time."""

import inspect
import keyword
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meshes.errors import InputError, number
from meshes.parallel import Array

from .derivatives import derivative
from .formulas import AXES, EMPTY, FUNCTIONS, NUMPY, Formula, apply, parse

VARIABLES = "rho", "t", *AXES
MAX_PARAMETERS = 40
_MAX_PARTS = 3000  # of a reaction, with the formula for growth written out in it
# Other unknowns of a fit or a calibration go by these names.
_FITTED = "growth diffusivity p capacity core exponent grey_ratio bend oedema_density core_density"
HUGE = 1e50  # counts as infinite, since norms of it would overflow
FULL = 1 - 1e-16
# A slope that is unbounded as ρ → 0, like that of ρ log(1/ρ), is taken no nearer to 0 or 1.
NEAREST = 1e-6


def check_name(name: str, what: str, taken: Collection[str]) -> None:
    """Of something that formulas are to know."""
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
        raise InputError(
            f"'{name}' cannot name {what}. Use letters, digits and _, and no word of "
            "Python's, such as lambda."
        )
    if name in VARIABLES + FUNCTIONS or name.casefold() in taken:
        raise InputError(f"The name '{name}' is taken, and cannot name {what}. Give another.")


def checked_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(parameters, Mapping) or len(parameters) > MAX_PARAMETERS:
        raise InputError(f"parameters must map at most {MAX_PARAMETERS} names to numbers.")
    for name in map(str, parameters):
        check_name(name, "a parameter", _FITTED.split())
    return {name: number(f"The parameter {name}", value) for name, value in parameters.items()}


def is_ufl(value: object) -> bool:
    """Whether it is a DOLFINx Function or Constant, or an expression of them."""
    return hasattr(value, "ufl_shape")


def parsed(key: str, text: str, known: Sequence[str]) -> Formula:
    try:
        return parse(text, tuple(known))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def is_singular(part: Formula, name: str = "rho") -> bool:
    """Whether this one operation may be undefined for some value of that variable."""
    if part.head == "/":
        return name in part.operands[1].names
    if part.head == "**":
        return name in part.names and part.operands[1].head not in range(1, 100)
    return part.head in ("log", "sqrt") and name in part.names


def _within(formula: Formula, low: float, high: float) -> Formula:
    """With ρ held between those, except where only its sign or size is asked for."""
    if formula == Formula("rho"):
        return apply("min", apply("max", "rho", low), high)
    if formula.head == "step":
        return formula
    return Formula(formula.head, tuple(_within(each, low, high) for each in formula.operands))


@lru_cache(64)
def guarded_value(formula: Formula) -> Formula:
    """The same on [0, 1], with its limits at the ends, and defined for iterates beyond them."""
    if not any(map(is_singular, formula.walk())):
        return formula
    return apply("limit", _within(formula, EMPTY, FULL), "rho")


@lru_cache(64)
def guarded_slope(formula: Formula) -> Formula:
    """Its derivative in ρ, which stays finite."""
    slope = derivative(formula, "rho")
    if not any(map(is_singular, formula.walk())):
        return slope
    return apply("finite", _within(slope, NEAREST, 1 - NEAREST))


class Term(ABC):
    """f(ρ, x, t). Points come one in a row, and `growth` is r at each, where that is a field.

    Attributes:
        key: what the user calls it.
    """

    key: str

    @abstractmethod
    def uses(self, *names: str) -> bool:
        """Whether it may depend on any of these."""

    @abstractmethod
    def __call__(self, rho: Any, points: Array, time: Any, growth: Any = None) -> Array: ...

    @abstractmethod
    def slope(self, rho: Any, points: Array, time: float, growth: Any = None) -> Array:
        """∂f/∂ρ."""

    def checked(self, rho: Any, points: Array, time: float, growth: Any = None) -> Array:
        """Its values, which must be finite."""
        values = self(rho, points, time, growth)
        if len(bad := np.flatnonzero(~(np.abs(values) < HUGE))):
            density = np.broadcast_to(rho, len(points))[bad[0]]
            places = [f"rho = {density:g}"] if self.uses("rho") else []
            if points.shape[1]:
                places.append(f"the point {points[bad[0]].round(6).tolist()}")
            raise InputError(
                f"{self.key} is {values[bad[0]]:.3g} at {' and '.join(places)}, at time {time:g}. "
                "It must be finite everywhere, for any density from 0 to 1."
            )
        return values


@dataclass(frozen=True)
class FormulaTerm(Term):
    """A formula, with the values of its `parameters`."""

    key: str
    formula: Formula
    parameters: Mapping[str, float]

    def __post_init__(self) -> None:
        if sum(1 for _ in self.formula.walk()) > _MAX_PARTS:
            raise InputError(f"{self.key} is too long with growth written out. Use that once.")

    def uses(self, *names: str) -> bool:
        return not self.formula.names.isdisjoint(names)

    def bound(self, part: Formula) -> Formula:
        """A part of it, with numbers for the parameters."""
        return part.substitute(self.parameters)

    def require_axes(self, axes: int) -> None:
        for axis in sorted(self.formula.names & {*AXES[axes:]}):
            raise InputError(
                f"{self.key} uses {axis}, but a point here has only {', '.join(AXES[:axes])}."
            )

    def _at(self, formula: Formula, rho: Any, points: Array, time: Any, growth: Any) -> Array:
        if points.shape[1] < len(AXES):
            self.require_axes(points.shape[1])
        values = {"rho": rho, "t": time, "growth": growth, **self.parameters}
        values.update(zip(AXES, points.T, strict=False))
        return np.broadcast_to(formula.evaluate(values), len(points))

    def __call__(self, rho: Any, points: Array, time: Any, growth: Any = None) -> Array:
        return self._at(guarded_value(self.formula), rho, points, time, growth)

    def slope(self, rho: Any, points: Array, time: float, growth: Any = None) -> Array:
        return self._at(guarded_slope(self.formula), rho, points, time, growth)


@dataclass(frozen=True)
class FunctionTerm(Term):
    """A user's function of the named `arguments`, which only ever sees ρ within [0, 1]."""

    key: str
    function: Callable[..., ArrayLike]
    arguments: tuple[str, ...] = ("rho", "x", "t")

    def __post_init__(self) -> None:
        check_arguments(self.key, self.function, self.arguments)

    def uses(self, *names: str) -> bool:
        return not {*self.arguments, *AXES}.isdisjoint(names)

    def _call(self, rho: Array, points: Array, time: float) -> Array:
        given = {"rho": rho.copy(), "x": points.T.copy(), "t": float(time)}
        with np.errstate(all="ignore"):
            values = self.function(*map(given.get, self.arguments))
        return one_a_point(self.key, values, len(points))

    def __call__(self, rho: Any, points: Array, time: Any, growth: Any = None) -> Array:
        rho = np.broadcast_to(np.clip(rho, 0.0, 1.0), len(points))
        values = self._call(rho, points, time)
        if not (finite := np.isfinite(values)).all():
            limits = NUMPY["limit"](self._call(rho.clip(EMPTY, FULL), points, time), rho)
            values = np.where(finite, values, limits)
        return values

    def slope(self, rho: Any, points: Array, time: float, growth: Any = None) -> Array:
        rho = np.broadcast_to(np.clip(rho, NEAREST, 1 - NEAREST), len(points))
        step = 0.1 * NEAREST
        rise = self._call(rho + step, points, time) - self._call(rho - step, points, time)
        return NUMPY["finite"](rise / (2 * step))


def check_arguments(key: str, function: Any, arguments: Sequence[str]) -> None:
    try:
        inspect.signature(None if is_ufl(function) else function).bind(*arguments)  # type: ignore[arg-type]
    except TypeError:
        raise InputError(
            f"{key} must be a formula, or a Python function of ({', '.join(arguments)})."
        ) from None
    except ValueError:  # a compiled function need not tell its signature
        pass


def _has_function(expression: Any) -> bool:
    """Unlike a Constant, that has no one value."""
    from ufl.algorithms import extract_coefficients

    return bool(extract_coefficients(expression))


def one_a_point(name: str, returned: Any, count: int) -> Array:
    """What a user's function has returned."""
    is_objects = isinstance(returned, np.ndarray) and returned.dtype == object
    first = next(returned.flat, None) if is_objects else returned
    if is_ufl(first) and _has_function(first):
        raise InputError(
            f"The function for {name} uses a DOLFINx Function, but must return numbers. Give that "
            "Function as the growth, and use growth in a formula."
        )
    values = np.asarray(returned, dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(
            f"The function for {name} returned shape {values.shape} for {count} points. "
            "It gets x with one row an axis, and must return one value a point."
        )
    return np.broadcast_to(values, count)
