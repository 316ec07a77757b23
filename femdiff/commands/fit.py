"""Estimate parameters from measured profiles."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes.parallel import Comm, together
from meshes.parallel.libraries import start_petsc

from ..case.identity import files_of
from ..case.reading import about
from ..case.schema import Case
from ..errors import announce
from ..inference.assay import Assay
from ..inference.search import estimate
from ..results.fit import Fit
from ..results.labels import unit
from ..runs.execution import Execution
from ..runs.progress import Progress
from ..storage.folder import RESULTS, Folder
from ._shared import as_case, default_folder


def _conclusion(found: dict[str, Any], units: Mapping[str, str]) -> str:
    lines, names = [], {"diffusivity": unit(units, 2, -1), "growth": unit(units, 0, -1)}
    for name, value in found["parameters"].items():
        (low, high), doubt = (
            found["intervals"][name],
            " (undetermined)" * (name in found["undetermined"]),
        )
        best = f"{value:.4g} {names.get(name, '')}".strip()
        lines.append(f"{name} = {best}, 95% from {low:.4g} to {high:.4g}{doubt}")
    gain = round(found["linear"]["aic"] - found["aic"], 1) + 0
    favoured = "neither" if abs(gain) <= 2 else "this law" if gain > 0 else "the linear one"
    return "\n".join(
        [
            *lines,
            f"rms of ρ = {found['rms']:.4g}",
            f"AIC of the linear model less this one's = {gain:.1f}, which favours {favoured}",
        ]
    )


def _write(folder: Folder, case: Case, best: Fit) -> None:
    folder.table("fit.csv", best.table)
    folder.json("summary.json", best.summary)
    if case.output.report:
        from ..figures.fit import fit_report

        fit_report(case.path.stem, best, best.result.profile())


def fit(
    case: Case | str | Path,
    data: str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Fit:
    """Fit the parameters in a case's `fit.free` to a table of time, position and density.

    Each rank solves on its own, and they share out the intervals. The results go in `out`, by
    default results/<its name>-fit.
    """
    case = as_case(case, comm)
    path, patterns = out or default_folder(f"{case.path.stem}-fit"), (*RESULTS, "fit.csv")
    alone = MPI.COMM_SELF
    with about(case.path), Progress(progress and comm.rank == 0) as display:
        with Folder(path, comm, overwrite, patterns=patterns, reads=[Path(data), *files_of(case)]):
            experiment = Assay(case, Path(data))
            start_petsc(comm)
            values, found = estimate(experiment, comm, display)
        problem, measured = experiment.problem(values), experiment.data
        problem = replace(problem, output=replace(problem.output, report=False))
        density, model = measured.density / values["capacity"], experiment.predict(values)
        table = {
            "time": measured.time,
            "position": measured.position,
            "density": density,
            "model": model,
            "residual": density - model,
        }
        found.update(
            rms=float(np.sqrt(np.mean(table["residual"] ** 2))), start_time=experiment.start_time
        )
        with ExitStack() as stack:
            with together(comm):  # each rank solves for itself, and the first also stores
                folder = None
                if comm.rank == 0:
                    folder = stack.enter_context(Folder(path, alone, overwrite, patterns=patterns))
                result = Execution(problem, folder, progress=False, silent=True).run()
            summary = {
                **result.summary,
                **found,
                "conclusion": _conclusion(found, problem.units),
                "warnings": announce(comm, [*experiment.warnings, *result.warnings]),
                "ranks": comm.size,
            }
            best = Fit(found["parameters"], found["intervals"], table, summary, result, Path(path))
            with together(comm):
                if folder:
                    _write(folder, case, best)
    return best
