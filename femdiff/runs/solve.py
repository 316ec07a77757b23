"""The solver's Python interface."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Domain, InputError

from ..model.boundaries import Condition
from ..model.equation import Model
from ..model.events import Treatment
from ..model.job import Job, Output, Provenance
from ..model.problem import TOLERANCE, Numerics
from ..model.starts.initial import Initial
from ..results.result import Result
from ..storage.folder import Folder
from ..units import checked_units
from .execution import Execution
from .posing import posed


def solve(
    model: Model,
    domain: Domain,
    *,
    initial: Initial = 0.0,
    fixed: Mapping[str, Condition] | None = None,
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
    """Solve a model on a domain by finite elements, from time 0, without a case file.

    The density ρ obeys the equation of the `Model`:

        ∂ρ/∂t = div(κ D(ρ) grad ρ) + f(ρ, x, t)

    Numbers are in any one consistent set of units. Under MPI, every rank of the domain makes the
    same call. Warnings go to the logger `femdiff` on rank 0, and into the result. There are no
    checkpoints: those need a case and `run`, since a restart must be able to tell whether the model
    has changed.

    Args:
        model: the law, the reaction and the motility.
        domain: where the cells move, from a function of `meshes`. A DOLFINx mesh serves too, alone
            or in a tuple with its tags.
        initial: the starting density: a number, a function of position as in `Model`, a
            `Gaussian`, `Seeds`, a `Ball`, a `Tabulated` profile, a `Segmentation`, a
            `meshes.Image`, a DOLFINx `Function`, or an array with a density for each node.
        fixed: what holds on named boundaries. A density is a number, a formula, or a function of
            `(x, t)`. `{"flux": q}` lets the mass q flow in per unit of time and of the boundary's
            measure, where q is a number, a formula, or a function of `(rho, x, t)`. A DOLFINx
            `Function` serves for either. Every other boundary is closed.
        times: when to save the density. The last is the end, and the start is always saved.
        steady: in place of `times`, whether to find the steady state that `initial` leads to.
        treatments: any of `Resection`, `Radiation`, `Chemotherapy` and a `Treatment` of your own.
        tolerance: the error allowed in one step, relative to ρ in the L² norm.
        step: a fixed time step, which turns the control of the error off.
        restrict: whether, on a large mesh, to solve only where the tumour has come. This changes ρ
            by less than 1e-6.
        petsc: PETSc options, such as `{"pc_type": "gamg", "snes_monitor": True}`.
        output: the probes, thresholds and scores to record.
        units: the units of the numbers, as in `{"length": "mm", "time": "day"}`. They serve for
            labels, and for speeds in mm/year.
        capacity: the cells in a unit of length, area or volume at ρ = 1, for the number of cells.
        out: a folder for the result files. Without one, nothing is written.
        overwrite: whether to replace results that are in `out`.
        progress: whether to show progress on standard error.
        estimate_error: whether to repeat the run on a coarser mesh, and put the estimated relative
            `errors` in the summary.

    Raises:
        InputError: on every rank, for input that cannot be used.
        SolverError: on every rank, if the solver does not converge.

    Example:
        >>> # Cells leave a full boundary by linear diffusion, so their mass grows as 2 √(D t / π).
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5, diffusivity=1))
        >>> line = meshes.box(20, spacing=0.05)
        >>> result = femdiff.solve(model, line, fixed={"xmin": 1}, times=np.pi)
        >>> print(round(result.mass, 2))
        2.0
    """
    output = output or Output()
    numerics = Numerics(
        tolerance=tolerance,
        step=step,
        restrict=restrict,
        petsc=dict(petsc or {}),
        estimate_error=estimate_error,
        lowest_density=min(output.thresholds, default=1),
    )
    saved = np.atleast_1d(times).tolist()
    problem = posed(model, domain, initial, fixed, treatments, numerics, saved, steady)
    if steady == bool(problem.saved_times):
        raise InputError("Give either times after 0 or steady=True, and not both.")
    provenance = Provenance(units=checked_units(units), capacity=capacity)
    job = Job(problem, output, provenance)
    comm = problem.domain.comm
    with nullcontext() if out is None else Folder(out, comm, overwrite) as folder:
        return Execution(job, folder, progress).run()
