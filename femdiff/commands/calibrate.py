"""Find the parameters that grow a patient's scans, with intervals and a forecast."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from meshes.notices import code_of
from meshes.parallel import on_root
from meshes.text import significant

from ..case.identity import files_of, identity
from ..case.reading import parse_case
from ..case.schema import Case
from ..errors import SolverError
from ..inference.patients.agreement import agreement, poor_history
from ..inference.patients.best_run import BestRun, best_run
from ..inference.patients.calibration import Calibrator
from ..inference.patients.findings import Findings
from ..inference.patients.outputs import answers, forecast_of
from ..model.starts.sizes import ball_volume
from ..notices import Notice, WarningLog, warnings_in
from ..results.calibration import Calibration
from ..results.result import Result
from ..runs.cases import run_in
from ..runs.progress import Progress
from ..storage.folder import POSTERIOR, RESULTS, Folder
from ..storage.nifti import write_shared
from ..storage.searches import CALIBRATED, SEARCH, SearchFile
from ..storage.signals import Signals, stopped
from ..text import without_folders
from ._shared import case_command

_FILES = SEARCH, CALIBRATED, "forecast.csv", "probability.nii.gz", *RESULTS


def _run(best: BestRun, calibrator: Calibrator, folder: Folder, progress: bool) -> Result:
    plain = parse_case(best.text, folder.path / CALIBRATED, {"output.report": False})
    setting = None if plain.domain.radial else calibrator.admission.setting  # each rank had a ball
    estimate = not plain.domain.radial
    result = run_in(plain, folder.for_run(), progress, estimate, True, setting, last=False)
    if not result.summary["finished"]:
        raise SolverError(stopped())
    return result


def _scans(found: Findings, best: BestRun, result: Result) -> dict[str, Any]:
    """For the summary: the volumes at all scans, and the scores of those that were fitted."""
    visits = found.patient.visits
    scans: list[Any] = [(significant(visit.time + best.age, 12), visit.scan) for visit in visits]
    scores = []
    if result.domain.tissue and (found.seeded or len(scans) > 1):
        scores = agreement(found.patient.problem, result, scans, best.levels)
    observed = [
        {"time": time, **{part: ball_volume(radius) for part, radius in scan.radii.items()}}
        for time, scan in scans
    ]
    baselines = {"baselines": scores[-1]["baselines"]} if scores else {}
    return {**baselines, "scans": scores, "observed": observed}


def _of_the_run(result: Result, found: Findings, summary: Mapping[str, Any]) -> list[Notice]:
    """One warning of each code. The mesh's error counts only beside the width of the band."""
    low, middle, high = summary["forecast"]["tumour"]
    error = next(iter(summary["errors"]["volumes"].values())) if summary["errors"] else math.inf
    matters = found.is_regular and result.domain.tissue and error * middle > (high - low) / 4
    passed = ["late-treatment"]  # which the calibration has told, where it matters
    if not matters:
        passed += ["large-error", "coarse-front", "thin-part"]
    by_code = {code_of(text): text for text in reversed(warnings_in(result.summary))}
    return [text for code, text in reversed(by_code.items()) if code not in passed]


@partial(case_command, patterns=_FILES)
def calibrate(case: Case, folder: Folder, progress: bool) -> Calibration:
    """Fit the model to a patient's scans and forecast, as the command `femdiff calibrate` does.

    The case lists the scans in its `[[scan]]` tables, and its parameters are the first guess. The
    forecast runs from the last scan to `time.end`. The folder gets `forecast.csv`,
    `probability.nii.gz`, the best run as `calibrated.toml`, and the results of that run.

    Args:
        case, overwrite, progress, comm: as for `run`.
        out: the folder for the results; by default `results/NAME-calibrate`.
        restart: whether to go on from the search in `out`: after a stop, to another end, or with
            a new scan, treatment or prior.

    Example:
        >>> # The outlines moved 4 mm in 50 days, and at p = 1/2 a front has the speed 2 √(D* r).
        >>> case = femdiff.read_case("patient.toml", {"calibrate.prior": "none"})
        >>> found = femdiff.calibrate(case).parameters
        >>> print(round(2 * (found["diffusivity"] * found["growth"]) ** 0.5, 2), "mm/day")
        0.08 mm/day
    """
    signals = Signals()
    with signals.listening():
        return _calibrate(case, folder, progress, partial(signals.check, folder.comm))


def _calibrate(
    case: Case, folder: Folder, progress: bool, check_signals: Callable[[], None]
) -> Calibration:
    comm = folder.comm
    shown = progress and comm.rank == 0
    stored = SearchFile(folder, on_root(comm, lambda: identity(case, "calibration")))
    Progress(shown).say("reading the scans")
    calibrator = Calibrator(case, comm, check_signals)
    discreet = partial(without_folders, [*files_of(case), Path.cwd() / folder.path / CALIBRATED])
    log = WarningLog(comm, case.output.silence)
    log.add(map(discreet, calibrator.admission.warnings))
    stored.open()
    found = calibrator.find(stored.position, stored.save, shown)
    check_signals()
    best = best_run(calibrator.case, found)
    stored.write_case(best.text)
    posterior = found.posterior(calibrator.source(found.fit))
    result = replace(_run(best, calibrator, folder, progress), posterior=posterior)
    summary: dict[str, Any] = {**_scans(found, best, result), **result.summary}
    summary |= found.estimates(posterior) | answers(found, best.age)
    summary["prior"] = case.calibrate.prior_name
    if calibrator.admission.intensities:
        summary["intensities"] = calibrator.admission.intensities
    log.add(found.warnings(summary["undetermined"]))
    if calibrator.swelling and (tissue := result.domain.tissue):
        Progress(shown).say("fitting the swelling")
        swelling = calibrator.swelling.find(tissue.scan.with_data(result.voxels(best.age)))
        swelling.store(summary)
        log.add(swelling.warnings())
    log.add(poor_history(summary["scans"][0]) if found.seeded else ())
    log.add(map(discreet, _of_the_run(result, found, summary)))
    summary |= log.summary()
    forecast = forecast_of(found, result, best.levels, best.age)
    numbers = summary["parameters"], summary["intervals"], forecast
    calibration = Calibration(*numbers, summary, result, folder.path)
    if tissue := result.domain.tissue:
        write_shared(comm, tissue.scan, {folder.path / "probability.nii.gz": forecast.probability})
    folder.table("forecast.csv", forecast.table())
    folder.json(POSTERIOR, posterior.stored())
    if case.output.report:
        from ..figures.calibration import calibration_report

        scans = [visit.scan for visit in found.patient.visits]
        treatments = found.patient.problem.treatments
        calibration_report(case.path.stem, calibration, scans, treatments, discreet)
    folder.json("summary.json", summary)
    return calibration
