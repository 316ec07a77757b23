"""D = ρ from time 1 to 4 in a box of side 12. Arguments: the solver, dimension, cells, steps."""

import json
import sys
import time
from typing import Any

import numpy as np


def exact(points: Any, t: float) -> Any:
    """With a row an axis, in the box from 0 to 12."""
    dim = len(points)
    return np.maximum(
        t ** (-dim / (dim + 2)) - ((points - 6) ** 2).sum(axis=0) / (2 * (dim + 2) * t), 0
    )


def with_femdiff(dim: int, cells: int, steps: int) -> tuple[Any, Any]:
    import femdiff
    import meshes

    model, box = femdiff.Model(femdiff.PowerLaw(1)), meshes.box([12] * dim, 12 / cells)
    options: dict[str, Any] = {"tolerance": 1 / steps, "output": femdiff.Output(thresholds=[])}
    result = femdiff.solve(model, box, initial=lambda x: exact(x, 1), times=3, **options)
    return result.points.T, result.density()


def with_dolfinx(dim: int, cells: int, steps: int) -> tuple[Any, Any]:
    """The textbook script: consistent mass, backward Euler and NonlinearProblem."""
    from mpi4py import MPI  # before DOLFINx, as its binary wheel needs

    comm = MPI.COMM_WORLD
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import NonlinearProblem

    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    space = fem.functionspace(create(comm, [[0] * dim, [12] * dim], [cells] * dim), ("P", 1))
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda x: exact(x[:dim], 1))
    dt = fem.Constant(space.mesh, 3 / steps)
    # Without the max, Newton diverges once the density dips below zero.
    form = (u - old) * v + dt * ufl.max_value(u, 0) * ufl.dot(ufl.grad(u), ufl.grad(v))
    options = {
        "snes_rtol": 1e-3,
        "snes_linesearch_type": "basic",
        "ksp_type": "bcgs",
        "ksp_rtol": 1e-4,
        "pc_type": "ilu",
        "snes_error_if_not_converged": True,
    }
    problem = NonlinearProblem(
        form * ufl.dx(degree=2), u, petsc_options_prefix="b_", petsc_options=options
    )
    for _ in range(steps):
        old.x.array[:] = u.x.array
        problem.solve()
    return space.tabulate_dof_coordinates().T[:dim], u.x.array


def with_fipy(dim: int, cells: int, steps: int) -> tuple[Any, Any]:
    sys.argv.append("--scipy")
    import fipy

    sizes = {f"{k}{axis}": v for axis in "xyz"[:dim] for k, v in (("n", cells), ("d", 12 / cells))}
    grid = (fipy.Grid2D if dim == 2 else fipy.Grid3D)(**sizes)
    u = fipy.CellVariable(mesh=grid, value=exact(grid.cellCenters.value, 1), hasOld=True)
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(coeff=u.arithmeticFaceValue)
    solver = fipy.LinearPCGSolver(tolerance=1e-7)
    for _ in range(steps):
        u.updateOld()
        for _ in range(2):
            equation.sweep(u, dt=3 / steps, solver=solver)
    return grid.cellCenters.value, u.value


def with_pde(dim: int, cells: int, steps: int) -> tuple[Any, Any]:
    """py-pde's compiled Euler method, at its limit of stability."""
    import pde

    grid = pde.CartesianGrid([[0, 12]] * dim, cells)
    points = grid.cell_coords.reshape(-1, dim).T
    start = pde.ScalarField(grid, exact(points, 1).reshape(grid.shape))
    dt = 3 / np.ceil(3 * 2 * dim * (cells / 12) ** 2)
    end = pde.PDE({"u": "laplace(u**2 / 2)"}).solve(start, 3, dt, tracker=None, adaptive=False)
    return points, end.data.ravel()


if __name__ == "__main__":
    solver, (dim, cells, steps) = globals()[f"with_{sys.argv[1]}"], map(int, sys.argv[2:5])
    if sys.argv[1] != "pde":  # which compiles anew for every solve, so is never warm
        solver(dim, 12, 12)  # imports and compiles, so that the time below is a warm one
    began = time.perf_counter()
    points, density = solver(dim, cells, steps)
    seconds, truth = time.perf_counter() - began, exact(points, 4)
    print(json.dumps({"error": np.abs(density - truth).sum() / truth.sum(), "seconds": seconds}))
