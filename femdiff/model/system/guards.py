"""A system's formulas, made safe for densities that vanish, and for iterates beyond the bounds."""

from collections.abc import Collection
from functools import lru_cache

from ..formulas import EMPTY, Formula, apply
from ..terms import FULL, NEAREST, is_singular


def singular_in(formula: Formula, names: Collection[str]) -> bool:
    """Whether it may be undefined for some value of one of these."""
    return any(is_singular(part, name) for part in formula.walk() for name in names)


@lru_cache(256)
def within_bounds(formula: Formula, fields: tuple[str, ...], for_slope: bool = False) -> Formula:
    """With no field negative, and ρ within (0, 1). A slope is taken further from those ends."""
    low, high = (NEAREST, 1 - NEAREST) if for_slope else (EMPTY, FULL)
    bounded = {name: apply("max", name, 0.0) for name in fields}
    return formula.substitute(bounded | {"rho": apply("min", apply("max", "rho", low), high)})


def guarded(formula: Formula, of: Formula, fields: tuple[str, ...]) -> Formula:
    """`formula` is `of`, or a derivative of that. It counts as 0 where it is undefined."""
    if not singular_in(of, ("rho", *fields)):
        return formula
    return apply("finite", within_bounds(formula, fields, formula is not of))
