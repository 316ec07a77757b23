"""The free parameters of all conditions as one vector, scaled so that 1 is a large change."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from meshes.parallel import Array

from ...results.fit import Values
from .assay import Assay

_LOGARITHMIC = {"diffusivity": 1e3, "capacity": 30.0, "core": 10.0}  # times either way, at most
_MOST_EXPONENT = 8.0
_REACH = 1e3  # times the guess of a formula's parameter, which keeps its sign unless it is zero
SHAPES = ("p", "exponent")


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
        self._unit = {"growth": 1 / end} | {name: guess or 1.0 for name, guess in named.items()}
        keys = [(name, -1 if name in shared else c) for c in range(len(assays)) for name in free]
        places = list(dict.fromkeys(keys))
        self.index = np.array([places.index(key) for key in keys], int).reshape(len(assays), -1)
        self.names = [name for name, _ in places]
        limits: dict[str, tuple[float, float]] = {
            "growth": (0, 30 + 3 * self._guess.get("growth", 0) * end),
            "p": (0, 1),
            "exponent": (0, max(_MOST_EXPONENT, 2 * self._guess.get("exponent", 0))),
            **{name: (0 if guess else -_REACH, _REACH) for name, guess in named.items()},
        }
        for name in _LOGARITHMIC.keys() & set(free):
            middle, reach = math.log(self._guess[name]), math.log(_LOGARITHMIC[name])
            most = math.log(0.9 * (setup.case.domain.radius or 1)) if name == "core" else math.inf
            limits[name] = middle - reach, max(min(middle + reach, most), middle)
        self.bounds = np.array([limits[name] for name in self.names], float).reshape(-1, 2)

    def value(self, name: str, x: float) -> float:
        return math.exp(x) if name in _LOGARITHMIC else float(x * self._unit.get(name, 1))

    def values(self, x: Array) -> list[Values]:
        """Of all parameters, for each condition."""
        return [
            self._guess | {self.names[k]: self.value(self.names[k], x[k]) for k in row}
            for row in self.index
        ]

    def vector(self, values: Sequence[Values]) -> Array:
        """A shared parameter gets the mean of the conditions'."""
        scaled = [
            math.log(own[k]) if k in _LOGARITHMIC else own[k] / self._unit.get(k, 1)
            for own in values
            for k in self.free
        ]
        return np.bincount(self.index.ravel(), scaled) / np.bincount(self.index.ravel())

    def determined(self, k: int, low: float, high: float) -> bool:
        """Whether that interval says anything. Zero is a real limit, and other bounds are ours."""
        name = self.names[k]
        least, most = self.bounds[k]
        if name == "p":
            return bool(high - low < 0.8)
        if name not in _LOGARITHMIC:
            return bool(high < most and (least < low or not least))
        within_bounds = least < low and high < most
        return bool(within_bounds and low > high - math.log(100))
