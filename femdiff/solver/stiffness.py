"""K as couplings between nodes, w_ij = −K_ij, in the layout that rows.h describes."""

import ctypes
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from meshes.parallel import Array, Comm, any_rank
from meshes.patch import global_numbers

from ..native import loops_on

LANES = 8


class Rows(ctypes.Structure):
    """The chunks of rows that a loop is to visit, and their couplings."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "count")),
        *((name, ctypes.c_void_p) for name in ("chunks", "starts", "bands", "columns")),
        *((name, ctypes.c_void_p) for name in ("weights", "weights_f32")),
    ]

    @classmethod
    def of(cls, size: int, *arrays: Array) -> "Rows":
        rows = cls(size, len(arrays[0]), *(array.ctypes.data for array in arrays))
        rows.parts = size, *arrays  # which must live as long as their addresses
        return rows


class Compressed(ctypes.Structure):
    """As in stiffness.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "length")),
        *((name, ctypes.c_void_p) for name in ("ends", "columns", "pattern")),
    ]


class Vector:
    """Values on this rank's nodes and then on its ghosts, which `scatter_forward` fills."""

    def __init__(self, comm: Comm, index_map: Any, dtype: Any, fields: int | None) -> None:
        self._vector = None
        if comm.size > 1:
            self._vector = dolfinx.la.vector(index_map, fields or 1, dtype)
            flat = self._vector.array
        else:  # Only the pages of the live nodes are then ever touched.
            flat = np.zeros(index_map.size_local * (fields or 1), dtype)
        self.array: Array = flat.reshape(-1, fields) if fields else flat

    def scatter_forward(self) -> None:
        if self._vector is not None:
            self._vector.scatter_forward()


class Stiffness:
    """The rows that this rank owns of K, from compressed rows whose zeros are dropped.

    Attributes:
        diagonal: the sum of a row's couplings, so that a uniform density stays at rest.
        spread: the sum of their sizes.
        monotone: whether no coupling is negative.
        even: K for κ = 1 in the same layout, if substances need that beside this one.
    """

    even: "Stiffness | None" = None

    def __init__(
        self, comm: Comm, index_map: Any, ends: Array, columns: Array, pattern: Array, values: Array
    ) -> None:
        self._loops = loops_on(comm, __file__)
        self.comm = comm
        self.index_map = index_map
        self.size = size = self.index_map.size_local
        arrays = [*map(np.ascontiguousarray, (ends, columns, pattern), (np.int64, np.int32, float))]
        length = size + index_map.num_ghosts
        matrix = Compressed(size, length, *(array.ctypes.data for array in arrays))
        self.widths = widths = np.zeros(-(-size // LANES), np.int32)
        self._loops.measure(matrix, widths)
        self.starts = np.cumulative_sum(widths, dtype=np.int64, include_initial=True)
        self.bands = np.zeros(self.starts[-1] + 1, np.int32)  # an empty chunk looks at the next
        self.columns = np.zeros(LANES * self.starts[-1], np.int32)
        self.weights = np.zeros(len(self.columns))
        self.diagonal, self.spread = np.zeros(size), np.zeros(size)
        layout = self.starts, self.bands, self.columns, self.weights
        self._loops.pack(matrix, np.ascontiguousarray(values), *layout, self.diagonal, self.spread)
        self.monotone = not any_rank(comm, self.weights.min(initial=0) < 0)
        chunks = np.arange(len(widths), dtype=np.int32)
        self.rows = Rows.of(size, chunks, *layout)

    @classmethod
    def of(
        cls, comm: Comm, index_map: Any, ends: Array, columns: Array, values: list[Array]
    ) -> "Stiffness":
        """From its own `values`, and then any of the `even` one."""
        pattern = sum(map(np.abs, values)) if values[1:] else values[0]
        own, *even = (cls(comm, index_map, ends, columns, pattern, each) for each in values)  # type: ignore[arg-type]
        if even:
            own.even = even[0]
            own.monotone &= even[0].monotone
        return own

    def vector(self, dtype: Any = np.float64, fields: int | None = None) -> Vector:
        return Vector(self.comm, self.index_map, dtype, fields)

    def vector_of(self, values: Array) -> Vector:
        """Those on this rank's nodes, with their ghosts."""
        vector = self.vector()
        vector.array[: self.size] = values
        vector.scatter_forward()
        return vector

    def compressed(self, live: Array, held: Array) -> tuple[Array, Array, Array]:
        """K between the `live` nodes in compressed rows, with the identity's for those `held`."""
        free = live.astype(float)
        free[held] = 0
        ends = np.zeros(self.size + 1, np.int64)
        most = self.size + len(self.columns)
        columns = np.empty(most, np.int32)
        values = np.empty(most)
        flags = self.vector_of(live).array, self.vector_of(free).array
        self._loops.unpack(self.rows, *flags, ends, columns, values)
        return ends, columns[: ends[-1]], values[: ends[-1]]

    def petsc(self, live: Array, held: Array) -> Any:
        """The same as a PETSc matrix."""
        index_map = self.index_map
        ends, columns, values = self.compressed(live, held)
        numbers = global_numbers(index_map)
        csr = ends.astype(PETSc.IntType), numbers.astype(PETSc.IntType)[columns], values
        shape = (self.size, index_map.size_global)
        return PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=self.comm)
