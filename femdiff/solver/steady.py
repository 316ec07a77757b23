"""The steady state that a starting density leads to."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from meshes.parallel import Array, allreduce, any_rank, gather

from ..errors import SolverError
from .discretisation import Prediction
from .linear import KrylovSettings, configure
from .operator import Operator
from .stepper import Stepper

_MAX_STEPS = 100_000


def pieces(operator: Operator) -> tuple[int, Array]:
    """The number of parts between which no cell can move, and the part of each node."""
    k = operator.stiffness
    size = len(operator.mass)
    comm = operator.comm
    ends, columns, _ = k.compressed(operator.live.flags, operator.fixed)
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(ends))

    def label(count: int, rows: Array, columns: Array) -> tuple[int, Array]:
        graph = coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))
        return connected_components(graph, directed=False)

    own = columns < size
    count, local = label(size, rows[own], columns[own])
    counts = comm.allgather(count)
    local = local + sum(counts[: comm.rank])
    theirs = k.vector_of(local).array.astype(int)
    links = np.column_stack([local[rows[~own]], theirs[columns[~own]]])
    count, merged = label(sum(counts), *gather(comm, np.unique(links, axis=0)).T)
    return count, merged[local]


def without_sources(operator: Operator, density: Array) -> tuple[Array, int]:
    """Solve K Φ = 0, which is linear in Φ. Returns ρ and the number of linear iterations."""
    comm = operator.comm
    law = operator.law
    fixed = operator.fixed
    count, piece = pieces(operator)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, piece[fixed], operator.fixed_density)
    np.maximum.at(high, piece[fixed], operator.fixed_density)
    low, high = allreduce(comm, low, MPI.MIN), allreduce(comm, high, MPI.MAX)
    mean = allreduce(comm, np.bincount(piece, operator.mass * density, count))
    mean /= allreduce(comm, np.bincount(piece, operator.mass, count))
    # A closed part keeps its mass, and one between equal reservoirs takes their density.
    density = np.where(np.isinf(low), mean, low)[piece]
    density[fixed] = operator.fixed_density
    free = (low < high)[piece]
    free[fixed] = False
    if not any_rank(comm, free):
        return density, 0

    live = operator.live.flags
    whole = operator.stiffness.petsc(live, fixed[:0])

    def residual(snes: Any, x: Any, f: Any) -> None:
        whole.mult(x, f)
        f.array[~free] = 0

    matrix = operator.stiffness.petsc(live, np.flatnonzero(~free))
    potential, work = matrix.createVecs()
    potential.array_w[:] = law.potential(density)
    snes = PETSc.SNES().create(comm)
    snes.setType("ksponly")
    snes.setFunction(residual, work)
    snes.setJacobian(lambda *_: None, matrix)
    line = operator.matrices.patch.dimension == 1
    configure(snes, KrylovSettings("bjacobi" if line else "gamg", 1e-12).options())

    def imbalance() -> float:
        residual(snes, potential, work)
        return float(work.norm())

    before = imbalance()
    snes.solve(None, potential)
    left = imbalance() / (before or 1)  # some of PETSc's solvers claim success without looking
    reason = snes.getConvergedReason()
    iterations = snes.getLinearSolveIterations()
    snes.destroy()
    if reason <= 0 or not left < 1e-6:
        raise SolverError(
            f"The steady solve did not converge: {left:.2g} of the residual is left, and PETSc's "
            f"SNES gave the reason {reason}. Drop any PETSc options, or "
            "try pc_type = 'lu' with ksp_type = 'preonly'."
        )
    density[free] = law.density(potential.array_r[free])
    return density, iterations


def with_sources(stepper: Stepper, density: Array) -> Array:
    """Follow the equation until it has nearly settled, then take ever longer implicit steps.

    There can be several steady states, and Newton alone might find one that is unstable.
    """
    operator = stepper.operator
    state = stepper.start(0.0, density)
    problem = operator.problem
    crossing = (
        float(np.square(np.ptp(problem.domain.extent, axis=0)).sum()) / problem.model.law.peak
    )
    lifetime = 1 / rate if (rate := operator.kinetics.steepest) else crossing
    peak = 0.0
    settled = 1e-3
    for _ in range(_MAX_STEPS):
        size = operator.norm((1, state.density))
        peak = max(peak, size)
        if size <= 1e-14 * peak and not problem.is_forced:
            return np.zeros(len(density))
        speed = operator.norm((1, state.rate.density))
        if speed * lifetime <= settled * size:
            steady = _finish(stepper, state.density, lifetime, size)
            if steady is not None and (
                problem.model.is_logistic or speed == 0 or _is_stable(stepper, steady, lifetime)
            ):
                return steady
            settled /= 4
        step = stepper.advance(state, state.time + 1e3 * lifetime)
        if step.cut > 1e-4 * problem.domain.measure:
            raise SolverError(
                "There is no steady state, since the reaction or a flux drives ρ out of [0, 1]. "
                "Multiply a source by (1 - rho), and a sink by rho."
            )
    raise SolverError(
        f"The density had not settled after {_MAX_STEPS} steps, at time {state.time:g}. "
        "Run it in time instead, and look at the series."
    )


def _is_stable(stepper: Stepper, steady: Array, lifetime: float) -> bool:
    """Whether a small departure from it has stopped growing after some backward Euler steps."""
    operator = stepper.operator
    rate = operator.zeros()
    scale = operator.norm((1, steady))
    density = steady + 1e-5 * steady * (1 - steady)
    gaps = []
    for _ in range(40):
        solved = stepper.newton.solve(Prediction((density,) * 3), lifetime / 2, 1e-12, scale, rate)
        if solved is None:
            return False
        density = solved[0].copy()
        gaps.append(operator.norm((1, density), (-1, steady)))
    return gaps[-1] <= gaps[-2] + 1e-10 * scale


def _finish(stepper: Stepper, density: Array, lifetime: float, size: float) -> Array | None:
    """Backward Euler steps, each four times the last; None if they fail or leave [0, 1]."""
    operator = stepper.operator
    rate = operator.zeros()
    for tau in lifetime * 4.0 ** np.arange(20):
        solved = stepper.newton.solve(Prediction((density,) * 3), tau, 1e-12, size, rate)
        if solved is None:
            return None
        change = operator.norm((1, solved[0]), (-1, density))
        density = solved[0].copy()
        # Long steps are drawn to ρ = 0 where cells are about to grow, and overshoot it.
        if operator.stiffness.monotone and any_rank(operator.comm, density < -1e-12):
            return None
        if change <= 1e-10 * size and tau > 1e3 * lifetime:
            escaped = any_rank(operator.comm, np.abs(density - 0.5) > 0.51)
            return None if escaped and operator.problem.is_forced else np.clip(density, 0, 1)
    return None
