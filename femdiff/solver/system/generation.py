"""A system's fluxes and sources as C, with their derivatives, for the macros of system.h.

Only numbers reach the compiler. Fields, constants and arrays go by their places.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from ...model.derivatives import derivative
from ...model.formulas import Formula, apply
from ...model.system.guards import guarded
from ..generation import FUNCTIONS, in_c

_FROZEN = "frozen:"
_NODE = {"a": "i", "b": "j"}


class Lumped(NamedTuple):
    """A source, with the name of the array that weighs it."""

    formula: Formula
    changes: tuple[tuple[int, float], ...]
    weights: str


class Kernel(NamedTuple):
    """The generated `code`.

    Attributes:
        numbers, arrays: the names of those that the loops take, in their order.
        pairs: each field, with one at the other end of an edge that its flux depends on.
        has_steps: whether a formula jumps with the unknowns.
    """

    code: str
    numbers: list[str]
    arrays: list[str]
    pairs: list[tuple[int, int]]
    has_steps: bool


class _Writer:
    def __init__(self, fields: tuple[str, ...], cells: int, constants: frozenset[str]) -> None:
        self._fields = fields
        self._cells = cells
        self._constants = constants
        self._densities = "rho", "rho.within"
        self.numbers: list[str] = []
        self.arrays: list[str] = []
        self.has_steps = False

    @staticmethod
    def _place(name: str, names: list[str]) -> int:
        if name not in names:
            names.append(name)
        return names.index(name)

    def _split(self, name: str) -> tuple[str, str]:
        """Its end of the edge, and the quantity there. A source is at the end a."""
        end, _, rest = name.partition(":")
        return (end, rest) if rest else ("a", name)

    def _is_unknown(self, name: str) -> bool:
        return name not in self._constants and self._split(name)[1] in ("rho", *self._fields)

    def _in_c(self, name: str) -> str:
        if name == "t":
            return "t"
        if name in self._constants:
            return f"n{self._place(name, self.numbers)}"
        end, quantity = self._split(name.removeprefix(_FROZEN))
        node = _NODE[end]
        if name.startswith(_FROZEN):
            places = range(self._cells) if quantity == "rho" else [self._fields.index(quantity)]
            return f"({' + '.join(f'VALUE(frozen, {node}, {k})' for k in places)})"
        if quantity in self._densities:
            return f"{end}_{quantity.rpartition('.')[2]}"
        if quantity in self._fields:
            return f"{end}{self._fields.index(quantity)}"
        return f"v{self._place(quantity, self.arrays)}[{node}]"

    def text(self, formula: Formula) -> str:
        return in_c(formula, {name: self._in_c(name) for name in sorted(formula.names)})

    def frozen(self, formula: Formula) -> Formula:
        """A step has no slope, so Newton's method must be able to keep it on one side."""
        if formula.head != "step" or not formula.operands:
            return Formula(formula.head, tuple(map(self.frozen, formula.operands)))
        unknowns = {
            name: Formula(_FROZEN + name) for name in formula.names if self._is_unknown(name)
        }
        self.has_steps |= bool(unknowns)
        return formula.substitute(unknowns)

    def slopes(self, formula: Formula, prefix: str = "") -> Iterator[tuple[int, Formula]]:
        """In each field at the end with that prefix, by the chain rule."""
        through_total = [derivative(formula, prefix + name) for name in self._densities]
        for name in self._fields[: self._cells]:
            of_law = derivative(formula, f"{prefix}{name}.potential")
            if of_law != Formula(0.0):
                through_total.append(of_law * Formula(f"{prefix}{name}.diffusivity"))
        for k, name in enumerate(self._fields):
            parts = [] if name == "rho" else [derivative(formula, prefix + name)]
            parts = [*(through_total if k < self._cells else ()), *parts]
            if parts := [part for part in parts if part != Formula(0.0)]:
                yield k, sum(parts[1:], parts[0])

    def ends(self, end: str, value: Callable[[int], str]) -> str:
        own = [f"{end}{k} = {value(k)}" for k in range(len(self._fields))]
        own.append(f"{end}_rho = {' + '.join(f'{end}{k}' for k in range(self._cells))}")
        return f"const double {', '.join(own)}, {end}_within = within({end}_rho);"


def _finite(slope: Formula) -> Formula:
    has_roots = any(part.head in ("log", "sqrt", "**") for part in slope.walk() if part.operands)
    return apply("finite", slope) if has_roots else slope


def _macros(bodies: Mapping[str, list[str]]) -> str:
    return "".join(f"#define {name} {' '.join(lines)}\n" for name, lines in bodies.items())


@lru_cache(16)
def generate(
    fields: tuple[str, ...],
    cells: int,
    fluxes: tuple[tuple[int, Formula], ...],
    sources: tuple[Lumped, ...],
    constants: frozenset[str],
) -> Kernel:
    """For `fields` of which the first are that many populations of `cells`."""
    writer = _Writer(fields, cells, constants)
    pairs: list[tuple[int, int]] = []
    parts = "FLUXES FLUX_SLOPES COUPLINGS SOURCES SOURCE_SLOPES".split()
    code: dict[str, list[str]] = {name: [] for name in parts}
    for k, flux in fluxes:
        flux = writer.frozen(flux)
        weight = "w" if k < cells else "w_even"
        code["FLUXES"].append(f"gain[{k}][l] -= along({weight}, {writer.text(flux)});")
        for m, slope in writer.slopes(flux, "a:"):
            code["FLUX_SLOPES"].append(
                f"block[{k}][{m}][l] += along({weight}, {writer.text(_finite(slope))});"
            )
        for m, slope in writer.slopes(flux, "b:"):
            entry = f"COUPLING({len(pairs)})"
            value = writer.text(_finite(slope))
            code["FLUX_SLOPES"].append(f"{entry} = -along({weight}, {value});")
            code["COUPLINGS"].append(f"coupled[{k}][l] += {entry} * y[FIELDS * j + {m}];")
            pairs.append((k, m))
    for number, (formula, changes, weights) in enumerate(sources):
        formula = writer.frozen(formula)
        weight = writer.text(Formula(weights))
        value = writer.text(guarded(formula, formula, fields))
        code["SOURCES"].append(f"const double s{number} = {weight} * {value};")
        code["SOURCES"].append(f"brought[{number}][l] += s{number};")
        for k, factor in changes:
            code["SOURCES"].append(f"gain[{k}][l] += {factor!r} * s{number};")
            for m, slope in writer.slopes(formula):
                value = writer.text(guarded(slope, formula, fields))
                code["SOURCE_SLOPES"].append(
                    f"block[{k}][{m}][l] -= {factor!r} * {weight} * {value};"
                )
    code["AT_A"] = [writer.ends("a", "own[{}][l]".format)]
    code["AT_B"] = [writer.ends("b", "VALUE(u, j, {})".format)]
    code["ARGUMENTS"] = [
        f"const double n{k} = s->numbers[{k}];" for k in range(len(writer.numbers))
    ]
    code["ARGUMENTS"] += [
        f"const double *restrict v{k} = s->arrays[{k}];" for k in range(len(writer.arrays))
    ]
    code |= {"PAIRS": [str(len(pairs))], "SOURCE_COUNT": [str(len(sources))]}
    return Kernel(FUNCTIONS + _macros(code), writer.numbers, writer.arrays, pairs, writer.has_steps)
