"""From a problem to its result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Domain
from meshes.parallel import Array

from .model.equation import Model
from .model.initial import Initial, initial_density
from .model.resolution import coarse_front
from .problem import TOLERANCE, Output, Problem
from .results.folder import Folder
from .results.progress import Progress, announce
from .results.recorder import Recorder
from .results.result import Result


def solve(
    model: Model,
    domain: Domain,
    *,
    initial: Initial = 0.0,
    fixed: Mapping[str, float] | None = None,
    times: float | Sequence[float] = (),
    steady: bool = False,
    tolerance: float = TOLERANCE,
    step: float | None = None,
    petsc: Mapping[str, Any] | None = None,
    output: Output | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Solve ∂ρ/∂t = div(κ D(ρ) grad ρ) + r ρ (1 − ρ) by finite elements, from time 0.

    Args:
        initial: a number, a function of position, a `Gaussian`, a `Ball`, a `Tabulated` profile,
            an image, or an array with a density for each node.
        fixed: the density on named boundaries. Every other boundary is closed.
        times: when to save the density. The last is the end, and the start is always saved.
        steady: in place of `times`, find the steady state that `initial` leads to.
        tolerance: the error allowed in one step, relative to ρ in the L² norm.
        step: a fixed time step, which turns error control off.
        petsc: PETSc options, such as {"pc_type": "gamg", "snes_monitor": True}.
        output: probes, thresholds and the like.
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
    )
    folder = None if out is None else Folder(out, domain.comm, overwrite)
    return execute(problem, folder, progress)


def starting_density(problem: Problem) -> Array:
    """The density at time 0 on the domain's block of nodes, fixed boundaries included."""
    density = initial_density(problem.initial, problem.domain)
    for name, value in problem.fixed.items():
        density[problem.domain.boundary(name)] = value
    return density


def front_warnings(problem: Problem, density: Array) -> list[str]:
    duration = math.inf if problem.steady else problem.saved_times[-1]
    warning = coarse_front(problem.model, problem.domain, density, duration)
    return [warning] if warning else []


def execute(problem: Problem, folder: Folder | None, progress: bool) -> Result:
    """Solve a problem. Earlier results stay until all of its input has been accepted."""
    domain, warnings = problem.domain, list[str]()

    def warn(texts: Sequence[str]) -> None:
        warnings.extend(announce(domain.comm, texts))

    density = starting_density(problem)
    recorder = Recorder(problem, folder, warnings)
    coarse = front_warnings(problem, density)
    warn([*domain.warnings, *problem.warnings, *coarse])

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
            recorder.save(run.state.time, run.density())
            for time in problem.saved_times:
                for step in run.steps(time):
                    recorder.measure(run, step)
                    state = "time {time:.5g}, mass {mass:.5g}".format_map(recorder.rows[-1])
                    display.update(run.state.time / problem.saved_times[-1], state)
                recorder.save(time, run.density())
            density = run.density()
        del run  # the matrices are not needed for writing
        if not coarse:
            warn(front_warnings(problem, density))
        result = recorder.result()
        if folder and domain.tissue:
            from .results.nifti import write_densities

            display.say("writing images")
            write_densities(result, folder.path)
        if folder and problem.output.report:
            from .results.report import write_report

            display.say("writing the report")
            write_report(problem, result, recorder.profile())
    return result
