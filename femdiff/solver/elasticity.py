"""The equilibrium of a swelling body: Newton's method on its energy, with PETSc's solvers."""

import math
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from meshes.parallel import Array, allreduce
from meshes.patch import Patch, global_numbers

from ..errors import SolverError
from ..model.body import Body
from ..model.deformation import Deformation
from .assembly import assembled
from .solid import Solid

_MOST_NEWTON = 50
_TOLERANCE = 1e-8  # of the last step over u
_BRAIN_TOLERANCE = 1e-2  # the same on a brain's coarse grid
_LEAST_SWELLING = 0.1  # of tissue whose starting tumour is gone


class Elasticity:
    """Use `close` to free PETSc's memory. Methods are collective."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._comm = body.mesh.comm
        self._tolerance = _BRAIN_TOLERANCE if body.skull else _TOLERANCE
        energies = body.mesh.shares().sum(axis=1) @ body.lame.sum(axis=1)
        self._rounding = 1e-13 * float(allreduce(self._comm, energies))
        patch = Patch(body.mesh)
        self._solid = solid = Solid(body, patch)
        axes = body.mesh.axes
        held = body.held
        if held is None:
            normals = np.abs(solid.u.get(assembled(solid.surface))).sum(axis=1)
            held = normals > 1e-7 * body.mesh.spacing ** (axes - 1)
        solid.u.set(np.outer(held, np.ones(axes)))
        flags = solid.u.function.x.array > 0
        nodes = np.flatnonzero(flags[::axes]).astype(np.int32)
        self._conditions = [dolfinx.fem.dirichletbc(dolfinx.fem.Function(solid.u.space), nodes)]
        self._u = solid.u.function.x.array[: patch.size * axes]
        self._is_free = ~flags[: len(self._u)]
        solid.u.set(np.outer(body.springs, np.ones(axes)))
        self._springs = self._u * self._is_free
        self._matrix = dolfinx.fem.create_matrix(solid.tangent)
        self._ksp = self._solver(patch.size, axes)

    def _solver(self, size: int, axes: int) -> Any:
        """Jacobi's preconditioner takes the same steps on any number of ranks, unlike multigrid."""
        index_map = self._matrix.index_map(1)
        ends = self._matrix.indptr[: size + 1]
        numbers = global_numbers(index_map)
        columns = numbers[self._matrix.indices[: ends[-1]]]
        self._pattern = ends.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        shape = axes * size, axes * index_map.size_global
        self._entries = axes**2 * len(columns)
        csr = *self._pattern, np.zeros(self._entries)
        self._tangent = PETSc.Mat().createBAIJ((shape, shape), axes, csr=csr, comm=self._comm)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(self._tangent)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=self._tolerance, atol=0, max_it=100_000)
        return ksp

    def close(self) -> None:
        for held in (self._ksp, self._tangent):
            held.destroy()

    def _move_to(self, u: Array) -> float:
        """Returns the energy, which is infinite if a cell has turned over."""
        self._u[:] = u
        self._solid.u.function.x.scatter_forward()
        own = dolfinx.fem.assemble_scalar(self._solid.energy) + self._springs @ u**2 / 2
        energy = float(allreduce(self._comm, own))
        return energy if math.isfinite(energy) else math.inf

    def _linearise(self) -> None:
        self._matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(self._matrix, self._solid.tangent, self._conditions)
        self._matrix.scatter_reverse()
        self._tangent.setValuesBlockedCSR(*self._pattern, self._matrix.data[: self._entries])
        self._tangent.assemble()
        springs = self._tangent.createVecRight()
        springs.array_w[:] = self._springs
        self._tangent.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        springs.destroy()

    def _newton_step(self) -> tuple[Array, float]:
        """And the energy's slope along it."""
        step, force = self._tangent.createVecs()
        residual = assembled(self._solid.residual) + self._springs * self._u
        force.array_w[:] = -residual * self._is_free
        self._ksp.solve(force, step)  # Where the tangent is indefinite, it stops on a way downhill.
        found = step.array_r.copy(), -float(force.dot(step))
        step.destroy()
        force.destroy()
        return found

    def _settle(self) -> bool:
        u = self._u.copy()
        energy = self._move_to(u)
        last = math.inf
        renew = True
        for _ in range(_MOST_NEWTON):
            if renew:
                self._linearise()
            step, slope = self._newton_step()
            is_definite = self._ksp.getConvergedReason() > 0
            if not (is_definite or renew):  # a tangent from before the tissue gave way
                renew = True
                continue
            size, whole = np.sqrt(allreduce(self._comm, [step @ step, (u + step) @ (u + step)]))
            is_small = size <= self._tolerance * whole + 1e-10 * self._body.mesh.spacing
            for length in 0.5 ** np.arange(20):
                lower = self._move_to(u + length * step)
                if lower <= energy + 0.1 * length * slope + self._rounding:
                    break
            else:
                return False
            u = u + length * step
            energy = lower
            if is_small and length == 1 and is_definite:
                return True
            # Assembling the tangent costs most, so it is kept while the steps shrink fast.
            renew = length < 1 or size > last / 4 or not is_definite
            last = size
        return False

    def _sharpened(self, values: Array) -> Array:
        """On a brain's grid: without the blur, of variance h²/3, of lumping and interpolating."""
        grid = self._body.mesh
        if not self._body.skull:
            return values
        nodes = grid.connectivity()
        means = grid.to_nodes(nodes.ravel()).pull(values).reshape(nodes.shape).mean(axis=1)
        return values + 2 / 3 * (values - grid.lump(means) / grid.weights)

    def solve(self, before: Deformation, masses: Array, swelling: float) -> Deformation:
        """From an earlier deformation, for the mass at each of its domain's block of nodes."""
        mass = self._body.mass_density(before.domain, masses)
        gain = self._sharpened(mass - before.arrays["start"])
        factor = np.maximum(1 + swelling * gain, _LEAST_SWELLING)
        self._solid.load.set(np.column_stack([factor, mass.clip(0, 1)]))
        self._solid.u.set(before.arrays["displacement"])
        if not self._settle() or allreduce(
            self._comm, dolfinx.fem.assemble_scalar(self._solid.folds)
        ):
            raise SolverError(
                f"The mesh would fold, after a displacement of {before.reach:.3g}: the tumour "
                "needs more room than the tissue can give. Lower mechanics.swelling, end sooner, "
                "or give the softest material a higher mechanics.young."
            )
        found = self._solid.state()
        found["jacobian"] = np.maximum(self._sharpened(found["jacobian"]), found["jacobian"] / 2)
        return replace(before, arrays={**before.arrays, **found})
