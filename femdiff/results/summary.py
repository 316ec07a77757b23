"""The content of summary.json."""

import math
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from typing import Any

from mpi4py import MPI

from meshes.parallel import Array

from .. import __version__
from ..problem import Problem
from .folder import FORMAT


@cache
def versions(*libraries: str) -> dict[str, str]:
    """Our version, Python's, MPI's, and those of the named packages."""
    mpi, release = MPI.get_vendor()
    found = {"femdiff": __version__, "python": platform.python_version()}
    found["mpi"] = f"{mpi} {'.'.join(map(str, release))}"
    for name in libraries:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # installed by other means than pip
            found[name] = "unknown"
    return found


def finite(value: float) -> float | None:
    """A number for JSON, which has neither infinity nor NaN."""
    return float(value) if math.isfinite(value) else None


def volume_column(threshold: float) -> str:
    return f"volume_{float(threshold)}"


def summarize(
    problem: Problem, series: Mapping[str, Array], times: Sequence[float], warnings: Sequence[str]
) -> dict[str, Any]:
    """The state at the last row of `series`, and the run's checks of itself."""
    import dolfinx
    from petsc4py import PETSc

    domain = problem.domain
    last = {name: column[-1].item() for name, column in series.items()}
    start = float(series["mass"][0])
    budget = {"start": start, "grown": last["grown"], "inflow": last["inflow"]}
    scale = max(float(series["mass"].max()), abs(last["grown"]), abs(last["inflow"]))
    error = abs(last["mass"] - sum(budget.values())) / scale if scale else 0.0
    return {
        "format": FORMAT,
        "engine": "fem",
        "finished": problem.steady or last["time"] == problem.saved_times[-1],
        "steady": problem.steady,
        "time": finite(last["time"]),
        "mass": last["mass"],
        "min": last["min"],
        "max": last["max"],
        "measure": domain.measure,
        "flux": {str(name): last[f"flux_{name}"] for name in problem.fixed},
        "volumes": {str(float(t)): last[volume_column(t)] for t in problem.output.thresholds},
        "mass_moved": last["moved"],
        "budget": None if problem.steady else {**budget, "error": error},
        "steps": len(series["time"]) - 1,
        "rejected_steps": int(series["rejected"].sum()),
        "newton_iterations": int(series["newton"].sum()),
        "linear_iterations": int(series["linear"].sum()),
        "saved_times": [finite(time) for time in times],
        "dimension": domain.dim,
        "nodes": domain.node_count,
        "ranks": domain.comm.size,
        "units": dict(problem.units),
        "warnings": list(warnings),
        "case": problem.case,
        "versions": {
            **versions("numpy", "gmsh"),
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
    }
