"""Estimate parameters from an assay's measurements."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from meshes.notices import code_of
from meshes.parallel import Comm, raise_on_all_ranks
from meshes.parallel.libraries import start_petsc

from ..case.complaints import about
from ..case.identity import files_of
from ..case.schema import Case
from ..inference.assays.assay import Assay
from ..inference.assays.diagnosis import evidence
from ..inference.assays.estimation import Estimates, estimate, read_assays
from ..inference.assays.setup import STOPPED, is_shape
from ..model.laws import Law
from ..notices import Notice, WarningLog, warnings_in
from ..results.calibration import Forecast
from ..results.conclusion import conclusion
from ..results.fit import Fit
from ..results.labels import forecast_rows
from ..results.result import Result
from ..runs.execution import Execution
from ..runs.progress import Progress
from ..storage.folder import RESULTS, Folder
from ..storage.signals import Signals
from ..tables.sheets import sources_of
from ._shared import as_case, default_folder

_TRUSTED = "Those bands trust the equation. For a tumour under treatment, use `femdiff calibrate`."


def _is_linear(case: Case, laws: Sequence[Law]) -> bool:
    """Whether the case can give nothing but a constant diffusivity."""
    values = np.array([law(np.linspace(0, 1, 101)) for law in laws])
    is_constant = (np.ptp(values, axis=1) <= 1e-9 * values.max(axis=1)).all()
    return bool(is_constant) and not any(map(is_shape, case.fit.free))


def _of_the_run(case: Case, result: Result) -> list[Notice]:
    """Its warnings. A parameter that its own model leaves unused may serve another reaction."""
    passed = "unused-parameter" if case.fit.reactions else ""
    return [text for text in warnings_in(result.summary) if code_of(text) != passed]


def _write(
    folder: Folder, case: Case, best: Fit, found: Estimates, forecast: Forecast | None
) -> None:
    folder.table("fit.csv", best.table)
    if forecast:
        folder.table("forecast.csv", forecast.table())
    if case.output.report:
        from ..figures.fit import fit_report

        whole = found.uncertainty
        names = best.conditions or [""]
        drawn = {name: evidence(whole, found.linear, c) for c, name in enumerate(names)}
        fit_report(case.path.stem, best, drawn, whole.assays[0].setup.dim)
    folder.json("summary.json", best.summary)


def _add_trend(case: Case, assays: Mapping[str, Assay], summary: dict[str, Any]) -> Forecast | None:
    """If the table holds one patient's sizes, their speed and their forecast lead the summary."""
    [assay, *others] = assays.values()
    if others or case.has_fields or summary["measured"] != "radius":
        return None
    from ..inference.patients.trend import trend

    times, radii = (
        np.append(getattr(assay.first, k), getattr(assay.data, k)) for k in ("time", "value")
    )
    if not (found := trend(case, times, radii)):
        return None
    summary |= found[0]
    lines = [f"{name.strip()}: {value}" for name, value in forecast_rows(summary)]
    summary["conclusion"] = "\n".join([*lines, _TRUSTED, summary["conclusion"]])
    return found[1]


def fit(
    case: Case | str | Path,
    data: Any,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Fit:
    """Estimate parameters from an assay's measurements, as the command `femdiff fit` does.

    The case names the parameters in `fit.free`, and holds their first guess. They are found both
    by least squares and by the likelihood, which gives their 95% intervals. Under MPI
    each rank solves on its own, and the ranks share out the intervals.

    Args:
        case, overwrite, progress, comm: as for `run`.
        data: the path of a table of measurements, as a text file or a workbook; or a pandas
            DataFrame; or a PNG or TIFF; or a list of several.
        out: the folder for the results; by default `results/NAME-fit`.

    Example:
        >>> found = femdiff.fit("assay.toml", "assay.csv").summary["parameters"]
        >>> print(round(found["diffusivity"], -1))  # the table was made with 500 µm²/h
        500.0
    """
    case = as_case(case, comm)
    sources = sources_of(data)
    paths = [source for source in sources if isinstance(source, Path)]
    path = out or default_folder(f"{case.path.stem}-fit")
    patterns = *RESULTS, "fit.csv", "forecast.csv"
    alone = MPI.COMM_SELF
    signals = Signals()
    with about(case.path), Progress(progress and comm.rank == 0) as display, signals.listening():
        with Folder(path, comm, overwrite, patterns=patterns, reads=[*paths, *files_of(case)]):
            assays, understood = read_assays(case, sources, signals)
            start_petsc(comm)
            with threadpool_limits(1):  # on such small matrices, threads only wait for each other
                found = estimate(assays, comm, display)
            signals.check(comm, STOPPED)
        first = next(iter(assays.values()))
        job = first.setup.job(first.problem(found.values[0]), found.values[0])
        with ExitStack() as stack:
            with raise_on_all_ranks(comm):  # each rank solves for itself, and the first also stores
                folder = None
                if comm.rank == 0:
                    folder = stack.enter_context(Folder(path, alone, overwrite, patterns=patterns))
                result = Execution(job, folder, progress=False, quiet=True).run(last=False)
            linear = _is_linear(case, job.problem.model.laws)
            log = WarningLog(comm, case.output.silence)
            log.add([*understood.warnings, *found.warnings, *_of_the_run(case, result)])
            units = job.provenance.units
            summary: dict[str, Any] = {
                **result.summary,
                **found.summary,
                "conclusion": conclusion(found.summary, units, first.setup.dim, linear),
                **log.summary(),
                "tables": understood.tables,
                "ranks": comm.size,
            }
            forecast = _add_trend(case, assays, summary)
            numbers = summary["parameters"], summary["intervals"], found.table
            best = Fit(*numbers, summary, result, Path(path), summary.get("conditions", {}))
            with raise_on_all_ranks(comm):
                if folder:
                    _write(folder, case, best, found, forecast)
    return best
