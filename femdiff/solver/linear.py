"""PETSc's options, and the choice of a linear solver."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from meshes import InputError
from meshes.backend import option_was_read
from meshes.parallel import Array, Comm, allreduce

from ..notices import Notice, notice
from .discretisation import Discretisation

Options = Mapping[str, str | float | bool | None]
MAX_ITERATIONS = 10_000


@contextmanager
def petsc_options(options: Options, warn: Callable[[list[Notice]], None]) -> Iterator[None]:
    """Put `options` in PETSc's database for a while, and warn of those that nothing read."""
    database = PETSc.Options()
    names = {name.lstrip("-"): value for name, value in options.items()}
    previous = {name: database.getString(name) for name in names if database.hasName(name)}
    for name, value in names.items():
        database.delValue(name)
        database.setValue(name, None if value is True else value)
    try:
        yield
        unused = [name for name in names if not option_was_read(name)]
        warn([notice("unused-option", name=name) for name in unused])
    except PETSc.Error as error:
        if not names:
            raise
        cause = [line.partition("] ")[2] for line in str(error).splitlines()][-1]
        raise InputError(
            f"PETSc failed with the options {', '.join(names)}: {cause}. Correct or drop them."
        ) from None
    finally:
        for name in names:
            database.delValue(name)
            if name in previous:
                database.setValue(name, previous[name] or None)


def has_options() -> bool:
    """Whether the user gave PETSc any, in a case, a call or the environment."""
    return bool(PETSc.Options().getAll())


def configure(snes: Any, defaults: Options) -> None:
    """Set a SNES from the user's options, and from `defaults` where those are silent."""
    database = PETSc.Options()
    ours = {"ksp_atol": 0, "ksp_max_it": MAX_ITERATIONS, "ksp_min_it": 0, **defaults}
    ours["snes_linesearch_type"] = "basic"
    if not database.hasName("ksp_type"):
        ours.setdefault("ksp_norm_type", "unpreconditioned")
    ours = {name: value for name, value in ours.items() if not database.hasName(name)}
    for name, value in ours.items():
        database.setValue(name, value)
    try:
        snes.setFromOptions()
    finally:
        for name in ours:
            database.delValue(name)


def try_options(options: Options, comm: Comm) -> None:
    """Raise what a run would raise at once for these options."""
    with petsc_options(options, lambda unused: None):
        snes = PETSc.SNES().create(comm)
        try:
            configure(snes, KrylovSettings("jacobi", 1e-6).options())
        finally:
            snes.destroy()


@dataclass(frozen=True)
class KrylovSettings:
    """A Krylov `method`, or Chebyshev's iteration if the ends of a `spectrum` are given.

    That takes `count` iterations, and if `watched` goes on until the residual has fallen by `rtol`.
    Block Jacobi, an incomplete factorisation, is exact on a line.
    """

    preconditioner: str
    rtol: float
    spectrum: tuple[float, float] | None = None
    count: int = 0
    watched: bool = True
    method: str = "cg"

    def options(self) -> Options:
        if not self.spectrum:
            return {"ksp_type": self.method, "pc_type": self.preconditioner, "ksp_rtol": self.rtol}
        blind: Options = {"ksp_max_it": self.count, "ksp_norm_type": "none"}
        watched: Options = {"ksp_min_it": self.count, "ksp_rtol": self.rtol}
        return {
            "ksp_type": "chebyshev",
            "pc_type": self.preconditioner,
            "ksp_chebyshev_eigenvalues": "{},{}".format(*self.spectrum),
            **(watched if self.watched else blind),
        }


class KrylovSelector:
    """Chooses the linear solver for a stage from its stiffness, τ max(D K_ii / M_i).

    Only the live nodes count.
    """

    def __init__(self, operator: Discretisation, is_symmetric: bool = True) -> None:
        self._operator = operator
        self._is_symmetric = is_symmetric
        self._forget()
        self._growth = operator.kinetics.fastest
        self._line = operator.matrices.patch.dimension == 1
        self._exact = self._line and operator.comm.size == 1
        self._overruled = any(PETSc.Options().hasName(name) for name in ("ksp_type", "pc_type"))
        self._has_options = has_options()

    def _forget(self) -> None:
        self._live = self._operator.live
        self._batches = 0
        self._sums = np.zeros(2)
        self.fastest_decay = self._gershgorin = 0.0

    def _take_in(self, nodes: Array | slice) -> None:
        comm = self._operator.comm
        mass = self._operator.mass[nodes]
        decay = np.zeros(len(mass))
        gershgorin = self._gershgorin
        for peak, k in self._operator.diffusions():
            diagonal = k.diagonal[nodes]
            decay = np.maximum(decay, peak * diagonal / mass)
            gershgorin = (k.spread[nodes] / np.maximum(diagonal, 1e-300)).max(initial=gershgorin)
        highest = decay.max(initial=self.fastest_decay), gershgorin
        self.fastest_decay, self._gershgorin = allreduce(comm, highest, MPI.MAX).tolist()
        # A few small cells do not make smooth errors any harder to remove.
        self._sums += allreduce(comm, [np.sqrt(decay).sum(), len(decay)])
        root = self._sums[0] / max(self._sums[1], 1)
        self._typical = min(1.0, 4 * root**2 / (self.fastest_decay or 1))

    def settings(self, tau: float) -> KrylovSettings:
        if self._live is not self._operator.live:  # K has changed
            self._forget()
        for nodes in self._live.woken[self._batches :]:
            self._take_in(nodes)
            self._batches += 1
        # Rounded up, so that the method seldom changes from one step to the next.
        decay = self._operator.pace * self.fastest_decay
        stiffness = 1.1 ** math.ceil(math.log(max(tau * decay, 1e-3), 1.1))
        # The step ends with an explicit update, which multiplies errors by the stiffness.
        rtol = max((0.05 if self._growth else 0.03) / (1 + stiffness), 1e-10)
        is_fast = tau * self._growth > 0.5
        if not self._is_symmetric:  # The sweeps' blocks are no preconditioner of PETSc's.
            if self._line or is_fast or self._has_options:
                return KrylovSettings("bjacobi", 1e-10, method="gmres")
        elif self._exact:
            return KrylovSettings("bjacobi", 1e-10)
        elif not self._growth:
            large = "bjacobi" if stiffness < 3000 or self._line else "gamg"
            return KrylovSettings("jacobi" if stiffness < 30 else large, rtol)
        elif self._overruled or is_fast:
            return KrylovSettings("bjacobi", 1e-10)
        return self._chebyshev(stiffness / (1 - round(tau * self._growth + 0.025, 1)), rtol)

    def _chebyshev(self, stiffness: float, rtol: float) -> KrylovSettings:
        """A solver that damps every error alike, as a growing front needs.

        Conjugate gradients damp only the errors that show in the norm. Others build up far ahead
        of the front, where they grow: a Fisher wave then ran 12% too fast.
        """
        low = 1 / (1 + self._typical * stiffness)
        high = 1 + max(self._gershgorin, 1) * stiffness / (1 + stiffness)
        count = math.ceil(math.acosh(1 / rtol) / math.acosh((high + low) / (high - low)))
        # Where the bounds are rigorous, that count is enough and no norm need be taken.
        return KrylovSettings("jacobi", rtol, (low, high), count, watched=self._typical < 1)
