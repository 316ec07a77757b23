"""What `femdiff run` and `femdiff check` do."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes.parallel import Comm, total

from .case.building import build_problem
from .case.reading import about, read_case
from .case.schema import Case
from .results.folder import Folder
from .results.recorder import Recorder
from .results.result import Result
from .solving import execute, front_warnings, starting_density

# Peak memory of a run, roughly: a part a rank, and a part a node.
_BYTES_PER_RANK = 0.3e9
_BYTES_PER_NODE = {1: 700, 2: 900, 3: 1300}


def as_case(case: Case | str | Path, comm: Comm) -> Case:
    return case if isinstance(case, Case) else read_case(case, comm=comm)


def default_folder(name: str) -> Path:
    return Path("results", name)


def run(
    case: Case | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Solve a case by finite elements. The results go in `out`, by default results/<its name>."""
    case = as_case(case, comm)
    return run_in(case, Folder(out or default_folder(case.path.stem), comm, overwrite), progress)


def run_in(case: Case, folder: Folder, progress: bool) -> Result:
    with about(case.path):
        return execute(build_problem(case, folder.comm), folder, progress)


def check(case: Case | str | Path, *, comm: Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """Check a case and build its domain, without solving. Returns a description of both."""
    case = as_case(case, comm)
    with about(case.path):
        problem = build_problem(case, comm)
        density = starting_density(problem)
        Recorder(problem, None, [])
        coarse = front_warnings(problem, density)
    domain = problem.domain
    return {
        "law": repr(problem.model.law),
        "units": dict(problem.units),
        "dimension": domain.dim,
        "cell_type": domain.cell_type,
        "cells": domain.cell_count,
        "nodes": domain.node_count,
        "spacing": domain.spacing,
        "extent": domain.extent.T.tolist(),
        "measure": domain.measure,
        "boundaries": {name: len(nodes) for name, nodes in domain.boundaries.items()},
        "fixed": dict(problem.fixed),
        "mass": float(total(comm, domain.weights @ density)),
        "memory": comm.size * _BYTES_PER_RANK + domain.node_count * _BYTES_PER_NODE[domain.axes],
        "ranks": comm.size,
        "warnings": [*domain.warnings, *problem.warnings, *coarse],
    }
