"""From a problem to its result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from meshes import Domain
from meshes.parallel import Array

from .case.units import checked_units
from .model.equation import Model
from .model.initial import Initial, initial_density
from .model.resolution import coarse_front
from .model.treatment import Treatment
from .problem import TOLERANCE, Output, Problem
from .results.folder import Folder
from .results.progress import Progress, announce
from .results.recorder import Recorder
from .results.result import Result

if TYPE_CHECKING:
    from .solver.simulation import Simulation


def solve(
    model: Model,
    domain: Domain,
    *,
    initial: Initial = 0.0,
    fixed: Mapping[str, float] | None = None,
    times: float | Sequence[float] = (),
    steady: bool = False,
    treatments: Sequence[Treatment] = (),
    tolerance: float = TOLERANCE,
    step: float | None = None,
    petsc: Mapping[str, Any] | None = None,
    output: Output | None = None,
    units: Mapping[str, str] | None = None,
    capacity: float | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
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
        petsc: PETSc options, such as {"pc_type": "gamg", "snes_monitor": True}.
        output: probes, thresholds and the like.
        units: as in {"length": "mm", "time": "day"}, for labels and for speeds in mm/year.
        capacity: cells per unit measure at ρ = 1, for the number of cells.
        out: a folder for the result files. Without one, nothing is written.
        overwrite: whether to replace results that are in `out`.
        progress: whether to show progress on standard error.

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
        list(treatments),
        capacity,
        units=checked_units(units),
    )
    folder = None if out is None else Folder(out, domain.comm, overwrite)
    return execute(problem, folder, progress)


def starting_density(problem: Problem) -> Array:
    """The density at time 0 on the domain's block of nodes, fixed boundaries included."""
    density = initial_density(problem.initial, problem.domain, problem.model)
    for name, value in problem.fixed.items():
        density[problem.domain.boundary(name)] = value
    return density


def front_warnings(problem: Problem, density: Array) -> list[str]:
    duration = math.inf if problem.steady else problem.saved_times[-1]
    warning = coarse_front(problem.model, problem.domain, density, duration)
    return [warning] if warning else []


def _march(run: "Simulation", recorder: Recorder, display: Progress) -> None:
    """Step to the end. The row and the frame at a treatment's time show the state after it."""
    saved = run.problem.saved_times
    recorder.treat(run)
    for stop in run.problem.stops:
        for step in run.steps(stop):
            recorder.treat(run)
            recorder.measure(run, step)
            state = "time {time:.5g}, mass {mass:.5g}".format_map(recorder.record.rows[-1])
            display.update(run.state.time / saved[-1], state)
        if stop in saved:
            recorder.save(stop, run.frame())


def _finish(
    problem: Problem, recorder: Recorder, folder: Folder | None, display: Progress
) -> Result:
    """What is made from the saved frames once the solver is done."""
    result = recorder.result()
    if problem.domain.tissue and (folder or problem.output.follow_up):
        from .results.nifti import write_images

        display.say("writing images")
        result.summary.update(write_images(result, problem.output))
    if folder and problem.output.report:
        from .results.report import write_report

        display.say("writing the report")
        write_report(problem, result, recorder.profile())
    if folder:
        folder.json("summary.json", result.summary)
    return result


def execute(problem: Problem, folder: Folder | None, progress: bool) -> Result:
    """Solve a problem. Earlier results stay until all of its input has been accepted."""
    domain, density = problem.domain, starting_density(problem)
    recorder = Recorder(problem, folder)

    def warn(texts: Sequence[str]) -> None:
        recorder.record.warnings.extend(announce(domain.comm, texts))

    coarse = front_warnings(problem, density)
    warn([*problem.all_warnings(), *coarse])

    from .solver.linear import petsc_options
    from .solver.simulation import Simulation

    with Progress(progress and domain.comm.rank == 0) as display:
        display.say(f"assembling on {domain.node_count:,} nodes")
        with petsc_options(problem.petsc, warn), closing(Simulation(problem, density)) as run:
            if folder:
                folder.open()
            recorder.measure(run)
            if problem.steady:
                display.say("solving for the steady state")
                run.settle()
                recorder.measure(run)
            recorder.save(run.state.time, run.frame())
            if not problem.steady:
                _march(run, recorder, display)
            density = run.density()
        del run  # the matrices are not needed for writing
        if not coarse:
            warn(front_warnings(problem, density))
        return _finish(problem, recorder, folder, display)
