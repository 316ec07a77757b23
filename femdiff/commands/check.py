"""Check a case and describe its mesh; with --out, write the mesh and a picture of it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import Domain, InputError
from meshes.domain import named, titled
from meshes.parallel import Comm, allreduce, on_root, smallest
from meshes.parallel.libraries import start_petsc

from ..case.building import build_job
from ..case.complaints import about
from ..case.identity import files_of
from ..case.schema import Case
from ..model.frame import Frame
from ..model.job import Job
from ..model.problem import Problem
from ..notices import Notice, WarningLog
from ..runs.recorder import Recorder
from ..runs.sizing import size_job
from ..runs.warnings import front_warnings, input_warnings, start_warnings
from ..storage.fields import FieldFiles
from ..storage.folder import Folder
from ..tables.sheets import sources_of
from ._shared import as_case, default_folder

_FILES = ("mesh.xdmf", "mesh.png", "fields/mesh-*.h5", "registration.png")
_TIDY = "tidy.csv"


def _write_mesh(folder: Folder, domain: Domain, start: Frame) -> None:
    from ..figures.page import new_figure, png
    from ..figures.sections import center_of_mass
    from ..figures.solids import draw_mesh, whole_mesh

    regions = titled(domain.regions)
    quality = domain.quality()
    region = np.zeros(len(quality), dtype=int)
    # The smallest regions come last, so that they show where regions overlap.
    sizes = allreduce(domain.comm, [flags.sum() for flags in regions.values()])
    names = [list(regions)[k] for k in np.argsort(-sizes, kind="stable")]
    for k, name in enumerate(names):
        region[regions[name]] = k
    folder.open()
    files = FieldFiles.of(folder, domain, "mesh")
    files.write_domain(domain, True, quality=quality, **({"region": region} if regions else {}))
    files.add_frame(0, 0.0, {"density": start.density}, start.cavity)
    files.write_index([0.0])
    mesh = whole_mesh(domain, region)
    cut = center_of_mass(domain, start)[-1]

    def draw() -> bytes:
        figure = new_figure(8, 6)
        draw_mesh(figure.subplots(), domain.cell_type, *mesh, titled(domain.boundaries), names, cut)
        return png(figure)

    folder.picture("mesh.png", draw)


def _write_overlay(folder: Folder, problem: Problem) -> None:
    from ..figures.patient import overlay

    folder.picture("registration.png", lambda: overlay(problem))


def _try_options(problem: Problem) -> None:
    start_petsc(problem.domain.comm)
    from ..solver.linear import try_options

    try_options(problem.numerics.petsc, problem.domain.comm)


def _job(case: Case, comm: Comm, fitted: bool) -> Job:
    if not case.starts_from_scans:
        return build_job(case, comm, timed=bool(case.time.end or not (case.fit.free or fitted)))
    from ..inference.patients.calibration import Calibrator

    admission = Calibrator(case, comm).admission
    job = admission.job
    if job.problem.domain.comm.size < comm.size:  # each rank has a ball of its own
        job = build_job(admission.case, comm, timed=bool(admission.case.time.end))
    return replace(job, provenance=replace(job.provenance, warnings=admission.warnings))


def _read_data(case: Case, data: Any, tidy: Path, log: WarningLog, comm: Comm) -> dict[str, Any]:
    from ..inference.assays.estimation import read_assays

    def read() -> tuple[list[dict[str, Any]], list[Notice]]:
        sources = sources_of(data)
        assays, found = read_assays(case, sources)
        reads = [*(each for each in sources if isinstance(each, Path)), *files_of(case)]
        with Folder(tidy.parent, MPI.COMM_SELF, True, patterns=[_TIDY], reads=reads) as folder:
            folder.open()
            folder.table(_TIDY, found.tidy())
        return found.tables, [
            *found.warnings,
            *(w for own in assays.values() for w in own.warnings),
        ]

    with about(case.path):
        tables, warnings = on_root(comm, read)
    log.add(warnings)
    return {"tables": tables, "tidy": tidy}


def check(
    case: Case | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    data: Any = None,
    visits: str | Path | None = None,
    treatments: str | Path | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """Check a case and build its domain without solving, as the command `femdiff check` does.

    Args:
        case, overwrite, comm: as for `run`.
        out: a folder for the mesh and the start as `mesh.xdmf`, with a picture in `mesh.png`.
            Tissue that was moved onto a patient is drawn over the scan in `registration.png`.
            Without a folder, only `data` writes a file.
        data: the measurements of a `fit`. They are read, and written with a row for each as
            `tidy.csv` in `out`, or else in `results/NAME-check`. That replaces an earlier one.
        visits, treatments: the tables of a `cohort`, whose rows and files are then checked. The
            error lists every fault.

    Returns:
        A description of the case, in its units. Among the keys are the domain's `dimension`,
        `nodes`, `cell_count`, `spacing`, `extent`, `measure`, `regions` and `boundaries`, the
        `quality` of its cells, the densities that are `fixed`, the starting `mass`, and `warnings`.
        With `data`, its `tables` tell what was understood of each, as in the summary of a fit.
        For a cohort, it counts the `patients`, `visits` and `forecasts` instead.

    Example:
        >>> found = femdiff.check("case.toml")
        >>> found["nodes"], found["fixed"]
        (201, {'xmin': 1.0})
    """
    case = as_case(case, comm)
    if visits or treatments:
        if not visits or out is not None or data is not None:
            raise InputError("A cohort is checked with its visits, and with no data or folder.")
        from ..inference.cohorts.checking import check_cohort

        return check_cohort(case, Path(visits), Path(treatments) if treatments else None, comm)
    log = WarningLog(comm, case.output.silence, quiet=True)
    with about(case.path):
        job = _job(case, comm, data is not None)
        problem = job.problem
        start = problem.start()
        Recorder(job, None, log)  # refuses bad probes and profiles
        log.add([*input_warnings(job), *start_warnings(problem, start)])
        log.add(front_warnings(job, start.density))
        if problem.numerics.petsc:
            _try_options(problem)
    domain = problem.domain
    moved = domain.tissue and domain.tissue.registration
    if out is not None:
        with Folder(out, comm, overwrite, patterns=_FILES, reads=files_of(case)) as folder:
            _write_mesh(folder, domain, start)
            if moved:
                _write_overlay(folder, problem)
    tidy = Path(out or default_folder(f"{case.path.stem}-check"), _TIDY)
    tables = {} if data is None else _read_data(case, data, tidy, log, comm)
    needs = size_job(problem, start)
    quality = domain.quality()
    boundaries = titled(domain.boundaries)
    formulas = {key: getattr(problem.model, key) for key in ("growth", "motility", "reaction")}
    formulas = {key: text for key, text in formulas.items() if isinstance(text, str)}
    held = {id(named(domain.boundaries, name, "boundary")): v for name, v in problem.fixed.items()}
    return {
        "law": repr(problem.model.law),
        **({"formulas": formulas} if formulas else {}),
        **({"fields": problem.model.names} if problem.system else {}),
        "units": dict(job.provenance.units),
        "dimension": domain.dimension,
        "cell_type": domain.cell_type,
        "cell_count": domain.cell_count,
        "nodes": domain.nodes,
        "spacing": domain.spacing,
        "extent": domain.extent.T.tolist(),
        "measure": domain.measure,
        "quality": {
            "worst": smallest(comm, quality),
            "mean": float(allreduce(comm, quality.sum())) / domain.cell_count,
        },
        "regions": {
            name: float(allreduce(comm, domain.shares(flags).sum()))
            for name, flags in titled(domain.regions).items()
        },
        "boundaries": {name: len(nodes) for name, nodes in boundaries.items()},
        "fixed": {name: held[id(nodes)] for name, nodes in boundaries.items() if id(nodes) in held},
        "mass": float(allreduce(comm, start.masses(domain).sum())),
        "memory": comm.size * needs["memory_a_rank"]
        + needs["memory_a_host"]
        + needs["memory_split"],
        "job": needs,
        "outside": job.placement.shares(),
        **({"registration": dict(moved.figures)} if moved else {}),
        "ranks": comm.size,
        **tables,
        **log.summary(),
        "folder": out and Path(out),
    }
