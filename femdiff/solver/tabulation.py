"""Φ(ρ) and D(ρ) on the live nodes, for a law that is no single polynomial."""

import ctypes

import numpy as np

from meshes.parallel import Array, Comm

from ..model.laws import Law
from ..native import loops_on
from .stiffness import Rows

_OCTAVES, _BITS, _TERMS = 48, 10, 5  # as in tabulation.c


def _cell_starts() -> Array:
    """The first cell holds all that lies below the octaves, and the last one only 1."""
    parts = 1 + np.arange(2**_BITS) / 2**_BITS
    return np.concatenate([[0], np.outer(2.0 ** np.arange(-_OCTAVES, 0), parts).ravel(), [1, 1]])


class Table(ctypes.Structure):
    """As in tabulation.c."""

    _fields_ = [("first", ctypes.c_void_p), ("pieces", ctypes.c_void_p)]


class Tabulation:
    """Finds a density's piece of the law from its leading bits, and then by bisection."""

    def __init__(self, law: Law, comm: Comm) -> None:
        self._loops = loops_on(comm, __file__)
        starts, coefficients = law.pieces
        self._pieces = np.zeros((len(starts) + 1, 1 + _TERMS))
        self._pieces[:, 0] = np.append(starts, np.inf)
        self._pieces[:-1, 1 : 1 + len(coefficients)] = coefficients.T
        self._first = np.searchsorted(starts, _cell_starts(), "right").astype(np.int32) - 1
        self._table = Table(self._first.ctypes.data, self._pieces.ctypes.data)

    def fill(
        self, rows: Rows, density: Array, potential: Array, diffusivity: Array, factor: float = 1.0
    ) -> None:
        """Put the law's values at the `density`, times the `factor`, in those two arrays."""
        self._loops.evaluate(rows, self._table, factor, density, potential, diffusivity)
