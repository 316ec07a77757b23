"""A model's formulas as C, which the loops are compiled with, and the arguments that those take.

Only numbers and the names below reach the compiler, and no text of the user's. Parameters are
arguments, so a search compiles once.
"""

import ctypes
import math
from functools import lru_cache

import numpy as np

from meshes.parallel import Array

from ..model.formulas import AXES, EMPTY, LARGEST_EXPONENT, NEGLIGIBLE, Formula, Operations
from ..model.terms import MAX_PARAMETERS, FormulaTerm, Term, guarded_slope, guarded_value

_ARRAYS = "room", "growth", *AXES, "given", "given_slope"
FUNCTIONS = f"""
#include <math.h>
#include <stdint.h>

static inline double least(double a, double b) {{ return a < b ? a : b; }}
static inline double most(double a, double b) {{ return a > b ? a : b; }}
static inline double finite_part(double a) {{ return fabs(a) < INFINITY ? a : 0; }}
static inline double limit(double a, double rho) {{
    return rho <= {EMPTY} && fabs(a) < {NEGLIGIBLE} ? 0 : a;
}}
"""
_ARGUMENTS = f"""
typedef struct {{
    const double {", ".join(f"*{name}" for name in _ARRAYS)};
    double t, parameters[{MAX_PARAMETERS + 1}];
}} Arguments;
"""
_TERMS = """
/* R_i = ∫ f φ_i, with any inflow there; and its derivative in ρ. */
static inline double reaction(const Arguments *a, int64_t i, double rho) {{ return {}; }}
static inline double reaction_slope(const Arguments *a, int64_t i, double rho) {{ return {}; }}
/* κ on a line, halfway from node i to the next. */
static inline double motility(const Arguments *a, int64_t i) {{ return {}; }}
"""


def _power(base: str, exponent: str) -> str:
    whole = exponent in (f"({k}.0)" for k in range(9))
    return f"__builtin_powi({base}, {exponent[1]})" if whole else f"pow({base}, {exponent})"


_C: Operations[str] = {
    **{sign: f"({{}} {sign} {{}})".format for sign in "+-*/"},
    **{name: f"{name}({{}})".format for name in ("log", "sqrt", "sin", "cos", "tanh")},
    "**": _power,
    "exp": f"exp(least({LARGEST_EXPONENT}, {{}}))".format,
    "abs": "fabs({})".format,
    "min": "least({}, {})".format,
    "max": "most({}, {})".format,
    "step": "({} > 0 ? 1.0 : 0.0)".format,
    "limit": "limit({}, {})".format,
    "finite": "finite_part({})".format,
}


def _constants_folded(formula: Formula) -> Formula:
    if not formula.names:
        return Formula(float(formula.evaluate({})))
    return Formula(formula.head, tuple(map(_constants_folded, formula.operands)))


def in_c(formula: Formula, names: dict[str, str]) -> str:
    def leaf(head: float | str) -> str:
        if isinstance(head, str):
            return names[head]
        return f"({head!r})" if math.isfinite(head) else f"({np.sign(head):.0f} * INFINITY)"

    return _constants_folded(formula).fold(leaf, _C).replace("nan * INFINITY", "NAN")


@lru_cache(16)
def _source(
    reaction: Formula | None, motility: Formula, parameters: tuple[str, ...], given: bool
) -> str:
    names = {name: f"a->{name}[i]" for name in ("growth", *AXES)} | {"rho": "rho", "t": "a->t"}
    names |= {name: f"a->parameters[{k}]" for k, name in enumerate(parameters)}
    value, slope = (["a->given[i]"], ["a->given_slope[i]"]) if given else ([], [])
    if reaction:
        value.append(f"a->room[i] * {in_c(guarded_value(reaction), names)}")
        slope.append(f"a->room[i] * {in_c(guarded_slope(reaction), names)}")
    between = in_c(motility, names | {"x": "(0.5 * (a->x[i] + a->x[i + 1]))"})
    return FUNCTIONS + _ARGUMENTS + _TERMS.format(" + ".join(value), " + ".join(slope), between)


class Arguments(ctypes.Structure):
    """As in the generated source. It holds on to its arrays."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        ("t", ctypes.c_double),
        ("parameters", ctypes.c_double * (MAX_PARAMETERS + 1)),
    ]


def generate(
    reaction: Term, arrays: dict[str, Array], motility: FormulaTerm | None = None
) -> tuple[str, Arguments]:
    """The source and its arguments.

    Args:
        arrays: on the nodes: the `room` that each stands for; its coordinates and its `growth`, if
            the formulas need those; and if Python evaluates any terms, their sum as `given`, and
            its `given_slope`.
    """
    formulas = [term for term in (reaction, motility) if isinstance(term, FormulaTerm)]
    used = {k: v for term in formulas for k, v in term.parameters.items() if term.uses(k)}
    arguments = Arguments(**{name: array.ctypes.data for name, array in arrays.items()})
    arguments.arrays = arrays
    arguments.parameters[: len(used)] = list(used.values())
    compiled = reaction.formula if isinstance(reaction, FormulaTerm) else None
    kappa = motility.formula if motility else Formula(1.0)
    return _source(compiled, kappa, tuple(used), "given" in arrays), arguments
