"""Astrocytes and deformation, which are worked out from a hash of the place and never stored."""

import math

import numpy as np
from numba import njit

from .bits import Word, mix
from .compiling import kernel
from .structure import Array

Vector = tuple[float, float, float]


@njit(inline="always")
def _carries(place: Word, key: Word, share: float) -> np.bool_:
    return np.int64(mix(mix(place) ^ key) >> np.uint64(11)) < share * 2.0**53


@njit(inline="always")
def _coordinate(word: Word, k: int) -> float:
    return (np.int64(word >> np.uint64(21 * k) & np.uint64(2**21 - 1)) + 0.5) / 2**20 - 1


@njit
def _shift(place: Word, key: Word, solid: bool) -> Vector:
    """A uniform point of the unit disk or ball."""
    word = mix(place) ^ ~key
    while True:
        word = mix(word)
        x, y, z = _coordinate(word, 0), _coordinate(word, 1), _coordinate(word, 2) * solid
        if x * x + y * y + z * z <= 1:
            return x, y, z


@njit
def hop_weights(
    i: Word,
    j: Word,
    bond: Vector,
    solid: bool,
    key: Word,
    share: float,
    weight: float,
    deformation: float,
) -> tuple[float, float]:
    """(2 − ℓ) g for a hop from place i to place j, and for one back."""
    both = 1.0
    if deformation:
        a, b, squared = _shift(i, key, solid), _shift(j, key, solid), 0.0
        for axis in range(3):
            squared += (bond[axis] + deformation * (b[axis] - a[axis])) ** 2
        both = 2 - math.sqrt(squared)
    extra = both * (weight - 1)
    return both + extra * _carries(j, key, share), both + extra * _carries(i, key, share)


@kernel
def of_places(places: Array, key: Word, share: float, dimension: int) -> tuple[Array, Array]:
    """Whether each carries an astrocyte, and its shift for a deformation of 1."""
    flags, shifts = np.empty(len(places), np.bool_), np.empty((len(places), 3))
    for k in range(len(places)):
        flags[k] = _carries(np.uint64(places[k]), key, share)
        shifts[k] = _shift(np.uint64(places[k]), key, dimension == 3)
    return flags, shifts
