"""Find the parameters that grow a patient's scans, with intervals and a forecast."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from meshes.parallel import on_root

from ..case.identity import identity
from ..case.reading import parse_case
from ..case.schema import Case
from ..case.writing import case_text
from ..errors import SolverError
from ..inference.patients.agreement import agreement, missed_cores, poor_fits
from ..inference.patients.calibration import Calibrator
from ..notices import WarningLog, warnings_in
from ..results.calibration import Calibration
from ..runs.cases import run_in
from ..runs.progress import Progress
from ..storage.folder import RESULTS, Folder
from ..storage.nifti import write_shared
from ..storage.searches import CALIBRATED, SEARCH, SearchFile
from ._shared import case_command

_FILES = SEARCH, CALIBRATED, "forecast.csv", "probability.nii.gz", *RESULTS
_FREE = "time.end", "time.save", "output", "follow_up", "solver.estimate_error"  # on a restart
_SEEDED = """Seeds that grow into one scan, which lies at time {age:g}.
A close fit is no forecast. One scan does not tell how fast a tumour grows,
so growth here is only the first guess."""
_STARTED = "Parameters that carry the first scan, at time 0, to the later ones."


def _bands(found: Calibration) -> Mapping[str, Any]:
    """The last of the forecast's."""
    volumes = {name: band[:, -1].tolist() for name, band in found.forecast.volumes.items()}
    return {"time": float(found.forecast.times[-1]), **volumes}


@partial(case_command, patterns=_FILES)
def calibrate(case: Case, folder: Folder, progress: bool) -> Calibration:
    """Fit the model to a patient's scans and forecast, as the command `femdiff calibrate` does.

    The case lists the scans in its `[[scan]]` tables, and its parameters are the first guess. The
    forecast runs to the case's `time.end`. The folder gets the best fit as `calibrated.toml`, the
    results of a run of that case, `forecast.csv` and `probability.nii.gz`.

    Args:
        case, overwrite, progress, comm: as for `run`.
        out: the folder for the results; by default `results/NAME-calibrate`.
        restart: whether to continue a search that was stopped, or to forecast to another end.

    Example:
        >>> # The outlines moved 4 mm in 50 days, and at p = 1/2 a front has the speed 2 √(D* r).
        >>> found = femdiff.calibrate("patient.toml").summary["parameters"]
        >>> print(round(2 * (found["diffusivity"] * found["growth"]) ** 0.5, 2), "mm/day")
        0.08 mm/day
    """
    comm = folder.comm
    shown = progress and folder.comm.rank == 0
    inputs = on_root(comm, lambda: identity(case, "calibration"))
    stored = SearchFile(folder, {k: v for k, v in inputs.items() if not k.startswith(_FREE)})
    Progress(shown).say("reading the scans")
    calibrator = Calibrator(case, comm)
    log = WarningLog(comm, case.output.silence)
    log.add(calibrator.warnings)
    stored.open()
    found = calibrator.find(stored.position, stored.save, shown)
    seeded = len(calibrator.visits) == 1
    text = case_text(found.tables, _SEEDED.format(age=found.age) if seeded else _STARTED)
    stored.write_case(text)
    plain = parse_case(text, folder.path / CALIBRATED, {"output.report": False})
    result = run_in(plain, folder.for_run(), progress, quiet=True, domain=calibrator.problem.domain)
    if not result.summary["finished"]:
        raise SolverError("Stopped by a signal. Continue with --restart.")
    folder.json("summary.json", {**result.summary, "finished": False})
    scans = [(t.time, v.seen) for t, v in zip(plain.scan, calibrator.visits, strict=True)]
    scores = agreement(calibrator.problem, result, scans, found.levels)
    log.add([*found.warnings, *missed_cores(scores, scans), *poor_fits(scores)])
    log.add(warnings_in(result.summary))
    summary: dict[str, Any] = {**result.summary, **found.summary, **log.summary(), "scans": scores}
    summary.setdefault("baselines", scores[-1]["baselines"])
    calibration = Calibration(
        summary["parameters"], summary["intervals"], found.forecast, summary, result, folder.path
    )
    summary["forecast"] = _bands(calibration)
    assert result.domain.tissue
    write_shared(
        comm,
        result.domain.tissue.scan,
        {folder.path / "probability.nii.gz": found.forecast.probability},
    )
    folder.table("forecast.csv", found.forecast.table())
    if case.output.report:
        from ..figures.calibration import calibration_report

        calibration_report(case.path.stem, calibration, scans, found.draws)
    folder.json("summary.json", summary)
    return calibration
