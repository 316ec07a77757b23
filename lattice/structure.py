"""The three infinite lattices, in exact arithmetic. The distance a between neighbours is 1.

A site has integer indices i, and lies at (i + shift) · pitch. The shift depends on the parities of
all indices but the last, so sites fall into 2 classes in 2D and 4 in 3D.
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = tuple[int, ...]
AXES = "xyz"


@dataclass(frozen=True)
class Bond:
    """From a site to one neighbour."""

    step: Index  # the change of the indices
    vector: tuple[Fraction, ...]  # in units of the pitches
    common: tuple[Index, ...]  # the steps to the sites next to both ends


@dataclass(frozen=True)
class Structure:
    name: str
    squared_pitch: tuple[Fraction, ...]
    shifts: tuple[tuple[Fraction, ...], ...]  # by class

    @property
    def dimension(self) -> int:
        return len(self.squared_pitch)

    @cached_property
    def pitch(self) -> Array:
        """The distance between planes of sites, along each axis."""
        return np.sqrt(np.array(self.squared_pitch, dtype=float))

    @property
    def site_volume(self) -> float:
        return math.prod(self.pitch.tolist())

    @property
    def neighbours(self) -> int:
        """z, the number of neighbours of a site."""
        return len(self.bonds[0])

    @property
    def common(self) -> int:
        """m, the number of neighbours that the two ends of a bond have in common."""
        return len(self.bonds[0][0].common)

    @cached_property
    def vectors(self) -> Array:
        """[class, direction, axis]: from a site to each neighbour."""
        return np.array([[b.vector for b in bonds] for bonds in self.bonds], float) * self.pitch

    @cached_property
    def steps(self) -> Array:
        """[class, direction, k, axis]: the steps to a neighbour, and then to common ones."""
        return np.array([[[bond.step, *bond.common] for bond in bonds] for bonds in self.bonds])

    def class_of(self, index: Any) -> Any:
        """Which site of the repeating cell lies at these indices, which may be arrays."""
        return sum((index[axis] % 2) << axis for axis in range(self.dimension - 1))

    def _between(self, a: Index, b: Index) -> tuple[Fraction, ...]:
        shifts = self.shifts[self.class_of(a)], self.shifts[self.class_of(b)]
        return tuple(j + t - i - s for i, j, s, t in zip(a, b, *shifts, strict=True))

    def _adjacent(self, a: Index, b: Index) -> bool:
        parts = zip(self._between(a, b), self.squared_pitch, strict=True)
        return sum(x * x * scale for x, scale in parts) == 1

    @cached_property
    def bonds(self) -> list[list[Bond]]:
        """The bonds of a site of each class, found from the distances alone."""
        found = []
        for number in range(len(self.shifts)):
            site = tuple(number >> axis & 1 for axis in range(self.dimension))
            steps = itertools.product((-1, 0, 1), repeat=self.dimension)
            around = {s: tuple(i + k for i, k in zip(site, s, strict=True)) for s in steps}
            near = {s: other for s, other in around.items() if self._adjacent(site, other)}
            found.append(
                [
                    Bond(
                        step,
                        self._between(site, other),
                        tuple(s for s, third in near.items() if self._adjacent(other, third)),
                    )
                    for step, other in near.items()
                ]
            )
        return found


# Squared pitches, then the shift of each class. Along x lie close-packed rows of hex, (100) planes
# of fcc and close-packed planes of hcp.
_DEFINITIONS = {
    "hex": ("3/4 1", "0 0", "0 1/2"),
    "fcc": ("1/2 1/2 2", "0 0 0", "0 0 1/2", "0 0 1/2", "0 0 0"),
    "hcp": ("2/3 3/4 1", "0 0 0", "0 1/3 1/2", "0 0 1/2", "0 1/3 0"),
}


@cache
def structure(name: str) -> Structure:
    if name not in _DEFINITIONS:
        raise ValueError(f"There is no lattice '{name}'. Choose from: {', '.join(_DEFINITIONS)}.")
    pitch, *shifts = (tuple(map(Fraction, row.split())) for row in _DEFINITIONS[name])
    return Structure(name, pitch, tuple(shifts))
