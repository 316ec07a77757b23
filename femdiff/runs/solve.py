"""The solver's Python interface."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Domain

from ..case.units import checked_units
from ..model.equation import Model
from ..model.initial import Initial
from ..model.problem import TOLERANCE, Output, Problem
from ..model.treatment import Treatment
from ..results.result import Result
from ..storage.folder import Folder
from .execution import Execution


def solve(
    model: Model,
    domain: Domain,
    *,
    initial: Initial = 0.0,
    fixed: Mapping[str, float] | None = None,
    times: float | Sequence[float] = (),
    steady: bool = False,
    treatments: Treatment | Sequence[Treatment] = (),
    tolerance: float = TOLERANCE,
    step: float | None = None,
    restrict: bool = True,
    petsc: Mapping[str, Any] | None = None,
    output: Output | None = None,
    units: Mapping[str, str] | None = None,
    capacity: float | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    estimate_error: bool = False,
) -> Result:
    """Solve ∂ρ/∂t = div(κ D(ρ) grad ρ) + r ρ (1 − ρ) by finite elements, from time 0.

    Args:
        initial: a number, a function of position, a `Gaussian`, a `Ball`, a `Tabulated` profile,
            a `Segmentation`, an image, or an array with a density for each node.
        fixed: the density on named boundaries. Every other boundary is closed.
        times: when to save the density. The last is the end, and the start is always saved.
        steady: in place of `times`, find the steady state that `initial` leads to.
        treatments: any of `Resection`, `Radiation` and `Chemotherapy`.
        tolerance: the error allowed in one step, relative to ρ in the L² norm.
        step: a fixed time step, which turns error control off.
        restrict: on a large mesh, solve only where the tumour has come. ρ changes by under 1e-6.
        petsc: PETSc options, such as {"pc_type": "gamg", "snes_monitor": True}.
        output: probes, thresholds and the like.
        units: as in {"length": "mm", "time": "day"}, for labels and for speeds in mm/year.
        capacity: cells per unit measure at ρ = 1, for the number of cells.
        out: a folder for the result files. Without one, nothing is written.
        overwrite: whether to replace results that are in `out`.
        progress: whether to show progress on standard error.
        estimate_error: repeat the run on a coarser mesh, and put "errors" in the summary.

    Raises:
        InputError: on every rank, for input that cannot be used.
        SolverError: on every rank, if the solver does not converge.
    """
    problem = Problem(
        model,
        domain,
        initial,
        dict(fixed or {}),
        np.atleast_1d(times).tolist(),
        steady,
        tolerance,
        step,
        dict(petsc or {}),
        output or Output(),
        [treatments] if isinstance(treatments, Treatment) else list(treatments),
        capacity,
        restrict,
        estimate_error,
        units=checked_units(units),
    )
    with nullcontext() if out is None else Folder(out, domain.comm, overwrite) as folder:
        return Execution(problem, folder, progress).run()
