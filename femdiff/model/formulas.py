"""Formulas as trees of arithmetic. Text is parsed into a tree, and is never run as code."""

import ast
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NoReturn

import numpy as np

from meshes.errors import InputError, choices

MAX_LENGTH = 1000  # characters
MAX_DEPTH = 50  # operations within each other
AXES = "x", "y", "z"
FUNCTIONS = "exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max", "step"
ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
EMPTY = 1e-150  # the density at which a limit for ρ → 0 is taken
NEGLIGIBLE = 1e-20  # a value there, whose limit is zero
LARGEST_EXPONENT = 600.0  # so that step(t − a) exp(a − t) is 0 long before a, and not 0 · ∞

type Operations[T] = Mapping[str, Callable[..., T]]

NUMPY: Operations[Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "exp": lambda a: np.exp(np.minimum(a, LARGEST_EXPONENT)),
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda a: np.heaviside(a, 0.0),
    # The last two are not for users. They guard a formula that is singular at ρ = 0.
    "limit": lambda a, rho: np.where((rho <= EMPTY) & (np.abs(a) < NEGLIGIBLE), 0.0, a),
    "finite": lambda a: np.where(np.isfinite(a), a, 0.0),
}


@dataclass(frozen=True)
class Formula:
    """A number or a name; or an operation, with its operands."""

    head: float | str
    operands: tuple["Formula", ...] = ()

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operands:
            return frozenset().union(*(operand.names for operand in self.operands))
        return frozenset([self.head] if isinstance(self.head, str) else [])

    def __add__(self, other: "Formula | float") -> "Formula":
        return apply("+", self, other)

    def __sub__(self, other: "Formula | float") -> "Formula":
        return apply("-", self, other)

    def __rsub__(self, other: float) -> "Formula":
        return apply("-", other, self)

    def __mul__(self, other: "Formula | float") -> "Formula":
        return apply("*", self, other)

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return apply("/", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def walk(self) -> Iterator["Formula"]:
        """Itself and all of its parts."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def factors(self) -> Iterator["Formula"]:
        """Those whose product it is."""
        if self.head == "*":
            for operand in self.operands:
                yield from operand.factors()
        elif self.head == "/":
            yield from self.operands[0].factors()
            yield apply("/", 1.0, self.operands[1])
        else:
            yield self

    def fold[T](self, leaf: Callable[[Any], T], operations: Operations[T]) -> T:
        """Its meaning, from that of each number or name and of each operation."""
        if not self.operands:
            return leaf(self.head)
        operands = [operand.fold(leaf, operations) for operand in self.operands]
        return operations[str(self.head)](*operands)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """By NumPy, from a number or an array for each name."""
        with np.errstate(all="ignore"):
            return self.fold(lambda head: values[head] if isinstance(head, str) else head, NUMPY)

    def substitute(self, values: Mapping[str, "Formula | float"]) -> "Formula":
        if not self.names & values.keys():
            return self
        if not self.operands:
            return as_formula(values[str(self.head)])
        return Formula(self.head, tuple(operand.substitute(values) for operand in self.operands))


def as_formula(value: Formula | float | str) -> Formula:
    """A number or a name as a tree."""
    if isinstance(value, Formula):
        return value
    return Formula(value if isinstance(value, str) else float(value))


def apply(operation: str, *operands: Formula | float | str) -> Formula:
    return Formula(operation, tuple(map(as_formula, operands)))


def product(factors: Collection[Formula]) -> Formula:
    return reduce(lambda a, b: apply("*", a, b), factors or [Formula(1.0)])


class _Parser:
    """Takes from Python's syntax tree only what a formula may hold."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        self._text = text
        self._known = known

    def refuse(self, column: int, cause: str) -> NoReturn:
        """With the place marked under the text, of which a long one is cut."""
        first = max(column - 50, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self._text[first : first + 80])
        raise InputError(f"{cause}\n    {shown}\n    {' ' * (column - first)}^")

    def formula(self) -> Formula:
        for column, character in enumerate(self._text):
            if character == "^":
                self.refuse(column, "Write a power with **, not with ^.")
            if not (character.isascii() and (character.isalnum() or character in "_.,+-*/() ")):
                hint = "Write rho." if character == "ρ" else "Use only + - * / ** and functions."
                self.refuse(column, f"A formula cannot hold {character!r}. {hint}")
        try:
            with warnings.catch_warnings(action="error"):
                tree = ast.parse(self._text, mode="eval")
        except SyntaxError as error:
            column = (error.offset or len(self._text) + 1) - 1
            self.refuse(column, "The formula cannot be read here. Check its brackets and its *.")
        except (MemoryError, RecursionError):
            self._too_deep(0)
        return self._part(tree.body, 0)

    def _too_deep(self, column: int) -> NoReturn:
        self.refuse(column, f"The formula is over {MAX_DEPTH} operations deep. Simplify it.")

    def _part(self, node: ast.expr, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            self._too_deep(node.col_offset)
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                if not abs(value) < 1e308:
                    self.refuse(node.col_offset, "This number is too large.")
                return Formula(float(value))
            case ast.Name(name):
                return self._name(name, node.col_offset)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._part(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return apply("-", 0.0, self._part(operand, depth + 1))
            case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
                operands = self._part(left, depth + 1), self._part(right, depth + 1)
                return Formula(ARITHMETIC[type(operator)], operands)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, arguments, node.col_offset, depth)
        self.refuse(node.col_offset, "A formula cannot hold this. Use + - * / ** and functions.")

    def _name(self, name: str, column: int) -> Formula:
        if name in self._known:
            return Formula(name)
        if name == "pi":
            return Formula(math.pi)
        if name in FUNCTIONS:
            self.refuse(column, f"{name} is a function. Write {name}(…).")
        remedy = f"{choices(name, self._known)} Or add it to the parameters."
        self.refuse(column, f"The name '{name}' is not known here. {remedy}")

    def _call(self, name: str, arguments: list[ast.expr], column: int, depth: int) -> Formula:
        if name in self._known:
            self.refuse(column, f"{name} is no function. For a product, write {name} * (…).")
        if name not in FUNCTIONS:
            self.refuse(column, f"The function '{name}' is not known. {choices(name, FUNCTIONS)}")
        count = 2 if name in ("min", "max") else 1
        if len(arguments) != count:
            self.refuse(column, f"{name} takes {'one argument' if count == 1 else 'two'}.")
        return Formula(name, tuple(self._part(each, depth + 1) for each in arguments))


@lru_cache(64)
def parse(text: str, known: tuple[str, ...]) -> Formula:
    """The tree of a text that uses only the `known` names."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A formula has at most {MAX_LENGTH} characters, not {len(text)}.")
    return _Parser(" ".join(text.split()), known).formula()
