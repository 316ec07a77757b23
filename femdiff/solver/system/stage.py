"""One implicit stage of a system, u = u₀ + τ du/dt, and its Jacobian.

That is not symmetric. It has a dense block on each node, which preconditions the sweeps, and on
each edge only the entries that the fluxes give.
"""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from meshes.parallel import Array
from meshes.patch import global_numbers

from ..discretisation import ImplicitStage, Prediction
from ..stiffness import LANES
from .operator import SystemOperator


class Jacobian(ctypes.Structure):
    """As in rates.c."""

    _fields_ = [("blocks", ctypes.c_void_p), ("couplings", ctypes.c_void_p)]


class SystemStage(ImplicitStage):
    operator: SystemOperator
    is_symmetric = False

    def __init__(self, operator: SystemOperator) -> None:
        self.operator = operator
        self.sweeps = operator.rates.loops
        self._start, self.scaled = operator.zeros(), operator.vector()
        size, fields = self._start.shape
        self.x = operator.x.array[:size]
        stiffness = operator.stiffness
        entry = operator.rates.entry
        pairs = len(operator.rates.kernel.pairs)
        # Only the pages in use take memory.
        self._blocks = np.zeros((len(stiffness.widths), fields, fields, LANES), entry)
        self._couplings = np.zeros((stiffness.starts[-1], pairs, LANES), entry)
        self.inverse = Jacobian(self._blocks.ctypes.data, self._couplings.ctypes.data)

    def begin(self, prediction: Prediction, tau: float, target: float, change: Array) -> None:
        self._tau = tau
        self.target = target
        self._change = change
        operator = self.operator
        operator.combine(*zip(prediction.start, prediction.vectors, strict=True), out=self._start)
        guess = zip(prediction.guess, prediction.vectors[1:], strict=True)
        operator.combine((1, self._start), *guess, out=self.x)
        self._start[operator.fixed] = self.x[operator.fixed] = operator.fixed_density
        operator.frozen = operator.x.array
        self._iterates = 0

    def evaluate(self) -> float:
        self.rate, defect = self.operator.rate_and_defect(self._start, self._tau, self._change)
        return defect

    def linearise(self, evaluated: bool, inverted: bool = True) -> None:
        operator = self.operator
        self._iterates += 1
        if self._iterates == 2 and operator.rates.kernel.has_steps:
            # From now on no step of a formula switches, or the iterates could do so for ever.
            operator.frozen = operator.x.array.copy()
        stage = self._start, self._tau, inverted, self.inverse, self.scaled.array
        self.sweeps.linearise(*operator.complete(), *stage)

    def correct(self, change: Array, density: Array) -> None:
        self.operator.combine((1, density), (-1, change), out=density)

    def matrix(self) -> Any:
        """Its blocks are full, so that an incomplete factorisation is exact on a line."""
        operator = self.operator
        size, fields = self.x.shape
        whole = operator.stiffness
        _, chunks, starts, *_ = operator.live.rows.parts
        widths = np.diff(starts)
        rows = LANES * np.repeat(chunks, widths)[:, None] + np.arange(LANES)
        entries = np.arange(starts[-1]) + np.repeat(whole.starts[chunks] - starts[:-1], widths)
        columns = whole.columns.reshape(-1, LANES)[entries]
        self._edges = np.nonzero((rows < size) & (columns != rows))
        self._edge_rows = rows[self._edges]
        self._is_idle = ~np.isin(np.arange(size) // LANES, chunks)
        index_map = operator.stiffness.index_map
        numbers = global_numbers(index_map)
        rows = np.concatenate([np.arange(size), self._edge_rows])
        columns = numbers[np.concatenate([np.arange(size), columns[self._edges]])]
        own, other = np.indices((fields, fields))
        rows = (fields * rows[:, None, None] + own).ravel()
        columns = (fields * columns[:, None, None] + other).ravel()
        self._order = np.lexsort((columns, rows))
        ends = np.cumulative_sum(np.bincount(rows, minlength=self.x.size), include_initial=True)
        self._pattern = ends.astype(PETSc.IntType), columns[self._order].astype(PETSc.IntType)
        shape = self.x.size, fields * index_map.size_global
        csr = *self._pattern, np.zeros(len(rows))
        return PETSc.Mat().createAIJ((shape, shape), fields, csr=csr, comm=operator.comm)

    def residual(self, x: Array, out: Array) -> float:
        self.x[:] = x.reshape(self.x.shape)
        defect = self.evaluate()
        self.linearise(evaluated=True, inverted=False)
        out[:] = self.scaled.array[: len(self.x)].ravel()
        return defect

    def jacobian(self, matrix: Any) -> None:
        size, fields = self.x.shape
        blocks = np.zeros((size + len(self._edge_rows), fields, fields))
        blocks[:size] = self._blocks.transpose(0, 3, 1, 2).reshape(-1, fields, fields)[:size]
        blocks[:size][self._is_idle] = np.eye(fields)
        entries, lanes = self._edges
        for pair, (own, other) in enumerate(self.operator.rates.kernel.pairs):
            is_free = self.operator.free[self._edge_rows, own]
            blocks[size:, own, other] = -self._couplings[entries, pair, lanes] * is_free
        matrix.setValuesCSR(*self._pattern, blocks.ravel()[self._order])
        matrix.assemble()

    def to_unknowns(self, step: Array) -> None:
        """PETSc's solvers may leave traces where there must be none."""
        step *= (self.operator.free * self.operator.live.flags[:, None]).ravel()
