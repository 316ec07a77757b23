"""The free parameters of all conditions as one vector, scaled so that 1 is a large change."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from meshes.parallel import Array

from ...results.fit import Values
from ...results.labels import kind_of
from .assay import Assay

_LOGARITHMIC = {"diffusivity": 1e3, "capacity": 30.0, "core": 10.0}  # times either way, at most
_MOST_EXPONENT = 8.0
_REACH = 1e3  # times the guess of a formula's parameter, which keeps its sign unless it is zero
LINEAR = {"p": 0.5, "exponent": 0.0}  # the parameters of a law's shape, where D is constant


def is_shape(name: str) -> bool:
    return kind_of(name) in LINEAR


def _is_rate(name: str) -> bool:
    return kind_of(name) == "growth" or name.endswith(".rate")


class Unknowns:
    """Attributes:
    index: [condition, free parameter]: its place in the vector. A `shared` one has one place.
    names: of the parameter in each place.
    """

    def __init__(self, assays: Sequence[Assay], free: list[str], shared: Collection[str]) -> None:
        setup = assays[0].setup
        end = max(assay.times[-1] for assay in assays)
        self.free = free
        self._guess = setup.guess
        named = {name: self._guess[name] for name in setup.case.parameters}
        self._unit = dict.fromkeys(filter(_is_rate, free), 1 / end)
        self._unit |= {name: guess or 1.0 for name, guess in named.items()}
        keys = [(name, -1 if name in shared else c) for c in range(len(assays)) for name in free]
        places = list(dict.fromkeys(keys))
        self.index = np.array([places.index(key) for key in keys], int).reshape(len(assays), -1)
        self.names = [name for name, _ in places]
        self._end, self._case = end, setup.case
        self.bounds = np.array([self._limits(name) for name in self.names], float).reshape(-1, 2)

    def _limits(self, name: str) -> tuple[float, float]:
        kind, guess = kind_of(name), self._guess[name]
        if name in self._case.parameters:
            return 0 if guess else -_REACH, _REACH
        if _is_rate(name):
            return 0, 30 + 3 * guess * self._end
        if is_shape(name):
            return 0, 1 if kind == "p" else max(_MOST_EXPONENT, 2 * guess)
        middle, reach = math.log(guess), math.log(_LOGARITHMIC[kind])
        most = math.log(0.9 * (self._case.domain.radius or 1)) if name == "core" else math.inf
        return middle - reach, max(min(middle + reach, most), middle)

    def value(self, name: str, x: float) -> float:
        return math.exp(x) if kind_of(name) in _LOGARITHMIC else float(x * self._unit.get(name, 1))

    def values(self, x: Array) -> list[Values]:
        """Of all parameters, for each condition."""
        return [
            self._guess | {self.names[k]: self.value(self.names[k], x[k]) for k in row}
            for row in self.index
        ]

    def vector(self, values: Sequence[Values]) -> Array:
        """A shared parameter gets the mean of the conditions'."""
        scaled = [
            math.log(own[k]) if kind_of(k) in _LOGARITHMIC else own[k] / self._unit.get(k, 1)
            for own in values
            for k in self.free
        ]
        return np.bincount(self.index.ravel(), scaled) / np.bincount(self.index.ravel())

    def determined(self, k: int, low: float, high: float) -> bool:
        """Whether that interval says anything. Zero is a real limit, and other bounds are ours."""
        name = kind_of(self.names[k])
        least, most = self.bounds[k]
        if name == "p":
            return bool(high - low < 0.8)
        if name not in _LOGARITHMIC:
            return bool(high < most and (least < low or not least))
        within_bounds = least < low and high < most
        return bool(within_bounds and low > high - math.log(100))
