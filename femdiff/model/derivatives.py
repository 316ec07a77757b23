"""The derivative of a formula, which UFL takes."""

import operator
from functools import lru_cache
from typing import Any

from .formulas import Formula, apply

# By the name of UFL's class.
_OPERATIONS = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "**",
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    **{name.title(): name for name in ("exp", "sqrt", "sin", "cos", "abs")},
}


def _in_ufl(formula: Formula, symbols: dict[float | str, Any]) -> Any:
    """Numbers too are symbols, so that UFL computes nothing, and so nothing overflows."""
    import ufl

    operations = {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "**": operator.pow,
        "log": ufl.ln,
        "abs": lambda a: ufl.max_value(a, -a),
        "min": ufl.min_value,
        "max": ufl.max_value,
        "step": lambda a: ufl.conditional(ufl.gt(a, 0), 1, 0),
        **{name: getattr(ufl, name) for name in ("exp", "sqrt", "sin", "cos")},
    }
    return formula.fold(lambda head: symbols.setdefault(head, ufl.variable(1.0)), operations)


def _from_ufl(expression: Any, heads: dict[Any, float | str]) -> Formula:
    kind = type(expression).__name__
    if kind == "Variable":
        return Formula(heads[expression.label()])
    if not expression.ufl_operands:
        return Formula(float(expression))
    operands = [_from_ufl(operand, heads) for operand in expression.ufl_operands]
    match kind:
        case "GT":
            return apply("step", apply("-", *operands))
        case "LT":
            return apply("step", apply("-", *reversed(operands)))
        case "Conditional":  # which chooses between 1 and 0
            return operands[0]
    return apply(_OPERATIONS[kind], *operands)


def _tangents(formula: Formula, constants: dict[str, Formula]) -> Formula:
    """With each tanh as its tangent, whose `constants` are added. UFL's slope of it overflows."""
    operands = tuple(_tangents(each, constants) for each in formula.operands)
    if formula.head != "tanh":
        return Formula(formula.head, operands)
    value, place = (Formula(f"#{len(constants) + k}") for k in range(2))
    constants.update({str(value.head): formula, str(place.head): formula.operands[0]})
    return value + (1 - value * value) * (operands[0] - place)


@lru_cache(512)
def derivative(formula: Formula, name: str) -> Formula:
    """∂ formula / ∂ name. That of a step is zero."""
    if name not in formula.names:
        return Formula(0.0)
    import ufl
    from ufl.algorithms import expand_derivatives

    symbols: dict[float | str, Any] = {}
    constants: dict[str, Formula] = {}
    expression = _in_ufl(_tangents(formula, constants), symbols)
    slope = expand_derivatives(ufl.diff(expression, symbols[name]))
    heads = {symbol.label(): head for head, symbol in symbols.items()}
    return _from_ufl(slope, heads).substitute(constants)
