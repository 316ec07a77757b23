"""The free parameters of all conditions as one row of controls, for which 1 is a large change."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from meshes.parallel import Array

from ...results.fit import Values
from ...results.labels import kind_of
from ..controls import Control, Controls
from .assay import Assay
from .setup import Setup, is_shape
from .variants import COEFFICIENTS

_LOGARITHMIC = {"diffusivity": 1e3, "capacity": 30.0, "core": 10.0}  # times either way, at most
_MOST_EXPONENT = 8.0
_REACH = 1e3  # times the guess of a formula's parameter, which keeps its sign unless it is zero
_OPEN = 1000**0.5  # the spread of one that the data say nothing of


def _control(setup: Setup, name: str, duration: float) -> Control:
    kind = kind_of(name)
    guess = setup.guess[name]
    if name in setup.case.parameters or name in COEFFICIENTS:
        ends = (0, _REACH * guess) if guess else (-_REACH, _REACH)
        return Control.between(name, guess, _OPEN, ends, abs(guess) or 1)
    if kind == "growth" or name.endswith(".rate"):
        return Control.between(name, guess, _OPEN, (0, 30 / duration + 3 * guess), 1 / duration)
    if is_shape(name):
        most = 1 if kind == "p" else max(_MOST_EXPONENT, 2 * guess)
        return Control.between(name, guess, _OPEN, (0, most), 1)
    most = guess * _LOGARITHMIC[kind]
    if name == "core":
        most = max(min(most, 0.9 * (setup.case.domain.radius or 1)), guess)
    return Control.between(name, guess, _OPEN, (guess / _LOGARITHMIC[kind], most))


def is_determined(control: Control, low: float, high: float) -> bool:
    """Whether that interval of x says anything. Zero is a real limit, and other bounds are ours."""
    if kind_of(control.name) == "p":
        return bool(high - low < 0.8)
    if not control.linear and high - low >= math.log(100):
        return False
    return all(end not in control.bounds or not control.value(end) for end in (low, high))


class Unknowns:
    """Attributes:
    index: [condition, free parameter]: the number of its control. A `shared` one has one for all.
    """

    def __init__(self, assays: Sequence[Assay], shared: Collection[str]) -> None:
        setup = assays[0].setup
        duration = max(assay.times[-1] for assay in assays)
        self.free = setup.free
        self._guess = setup.guess
        keys = [(k, -1 if k in shared else c) for c in range(len(assays)) for k in self.free]
        places = list(dict.fromkeys(keys))
        self.index = np.array([places.index(key) for key in keys], int).reshape(len(assays), -1)
        self.controls = Controls(_control(setup, name, duration) for name, _ in places)
        self.bounds = self.controls.column("bounds").reshape(-1, 2)

    def values(self, x: Array) -> list[Values]:
        """Of all parameters, for each condition."""
        rows = (Controls(self.controls[k] for k in row).values(x[row]) for row in self.index)
        return [self._guess | own for own in rows]

    def vector(self, values: Sequence[Values]) -> Array:
        """A shared parameter gets the mean of the conditions', and a missing one its guess."""
        positions = [
            control.position(own.get(control.name, control.guess))
            for own, row in zip(values, self.index, strict=True)
            for control in map(self.controls.__getitem__, row)
        ]
        return np.bincount(self.index.ravel(), positions) / np.bincount(self.index.ravel())
