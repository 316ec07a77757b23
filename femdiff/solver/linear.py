"""PETSc's options, and the choice of a linear solver."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from meshes import InputError
from meshes.cells import DIMENSION
from meshes.parallel import Comm, largest, total

from .operator import Operator

Options = Mapping[str, str | float | bool | None]


@contextmanager
def petsc_options(options: Options, warn: Callable[[list[str]], None]) -> Iterator[None]:
    """Put `options` in PETSc's database for a while, and warn of those that nothing read."""
    database = PETSc.Options()
    names = {name.lstrip("-"): value for name, value in options.items()}
    previous = {name: database.getString(name) for name in names if database.hasName(name)}
    for name, value in names.items():
        database.delValue(name)
        database.setValue(name, None if value is True else value)
    try:
        yield
        unused = [name for name in names if not database.used(name)]
        warn([f"PETSc did not use the option '{name}'. Check its spelling." for name in unused])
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


def configure(snes: Any, defaults: Options) -> None:
    """Set a SNES from the user's options, and from `defaults` where those are silent."""
    database = PETSc.Options()
    ours = {"ksp_atol": 0, "ksp_max_it": 10_000, "ksp_min_it": 0, **defaults}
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
            configure(snes, conjugate_gradients("jacobi", 1e-6))
        finally:
            snes.destroy()


def conjugate_gradients(preconditioner: str, rtol: float) -> Options:
    """PETSc's options for CG. Block Jacobi, an incomplete factorisation, is exact on a line."""
    return {"ksp_type": "cg", "pc_type": preconditioner, "ksp_rtol": rtol}


class Advisor:
    """Chooses the linear solver for a stage from its stiffness, τ max(D K_ii / M_i)."""

    def __init__(self, operator: Operator) -> None:
        comm, k = operator.comm, operator.couplings
        decay = operator.law.peak * operator.diagonal / operator.mass
        self.fastest_decay = largest(comm, decay)
        # A few small cells do not make smooth errors any harder to remove.
        roots, count = total(comm, [np.sqrt(np.abs(decay)).sum(), len(decay)])
        self._typical = min(1.0, 4 * (roots / count) ** 2 / (self.fastest_decay or 1))
        coupled = k.row_sums(np.abs(k.values)) / np.maximum(operator.diagonal, 1e-300)
        self._gershgorin = largest(comm, coupled)
        self._growth = operator.fastest_growth
        self._line = DIMENSION[operator.patch.domain.cell_type] == 1
        self._exact = self._line and comm.size == 1
        self._overruled = any(PETSc.Options().hasName(name) for name in ("ksp_type", "pc_type"))

    def options(self, tau: float) -> Options:
        # Rounded up, so that the options seldom change from one step to the next.
        stiffness = 1.1 ** math.ceil(math.log(max(tau * self.fastest_decay, 1e-3), 1.1))
        # The step ends with an explicit update, which multiplies errors by the stiffness.
        rtol = max(0.03 / (1 + stiffness), 1e-10)
        if self._exact:
            return conjugate_gradients("bjacobi", 1e-10)
        if not self._growth:
            large = "bjacobi" if stiffness < 3000 or self._line else "gamg"
            return conjugate_gradients("jacobi" if stiffness < 30 else large, rtol)
        if self._overruled or tau * self._growth > 0.5:
            return conjugate_gradients("bjacobi", 1e-10)
        return self._chebyshev(stiffness / (1 - round(tau * self._growth + 0.025, 1)), rtol)

    def _chebyshev(self, stiffness: float, rtol: float) -> Options:
        """A solver that damps every error alike, as a growing front needs.

        Conjugate gradients damp only the errors that show in the norm. Others build up far ahead
        of the front, where they grow: a Fisher wave then ran 12% too fast.
        """
        low = 1 / (1 + self._typical * stiffness)
        high = 1 + max(self._gershgorin, 1) * stiffness / (1 + stiffness)
        count = math.ceil(math.acosh(1 / rtol) / math.acosh((high + low) / (high - low)))
        # Where the bounds are rigorous, that count is enough and no norm need be taken.
        blind: Options = {"ksp_max_it": count, "ksp_norm_type": "none"}
        watched: Options = {"ksp_min_it": count, "ksp_rtol": rtol}
        return {
            "ksp_type": "chebyshev",
            "pc_type": "jacobi",
            "ksp_chebyshev_eigenvalues": f"{low},{high}",
            **(blind if self._typical == 1 else watched),
        }
