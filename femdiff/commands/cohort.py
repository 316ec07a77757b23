"""Forecast each visit of many patients from those before it, and score the forecasts."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm, on_root
from meshes.text import significant

from ..case.building import unit_names
from ..case.geometry import millimetre
from ..case.identity import files_of, identity
from ..case.roster import Roster, read_roster
from ..case.schema import Case
from ..inference.cohorts.forecasts import Row
from ..inference.cohorts.scores import scores_of
from ..inference.cohorts.study import CohortStudy
from ..inference.cohorts.surveys import cohort_warnings
from ..inference.patients.calibration import given_prior
from ..notices import WarningLog
from ..results.cohort import conclusion, table_of
from ..results.result import Study
from ..runs.summary import versions
from ..storage.checkpoints import INPUTS
from ..storage.folder import FORMAT, Folder
from ..storage.records import RECORDS, open_records
from ..text import without_folders
from ._shared import as_case, default_folder

_RESULTS = "summary.json", "report.html", "cohort.csv"
_FREE = "output", "cohort.learn", "calibrate.prior"  # keys that may change in one folder


def _rows(study: CohortStudy) -> list[Row]:
    def rounded(key: str, value: Any) -> Any:
        return significant(value, 6) if isinstance(value, float) and key != "time" else value

    folds = {name: {"fold": fold} for name, fold in study.folds.items()}
    return [
        {key: rounded(key, value) for key, value in row.items()} | folds.get(name, {})
        for name, scored in study.scored.items()
        for row in scored.rows
    ]


def _summary(case: Case, roster: Roster, study: CohortStudy, rows: list[Row]) -> dict[str, Any]:
    log = WarningLog(study.comm, case.output.silence)
    log.add(cohort_warnings(roster, study.surveys, study.warnings))
    summary = {
        "format": FORMAT,
        "engine": "cohort",
        "finished": not study.failed,
        **({"note": case.output.note} if case.output.note else {}),
        "units": unit_names(case),
        "prior": "learnt" if case.cohort.learn else case.calibrate.prior_name,
        "scores": scores_of(rows, study.persons, millimetre(case)),
        "failed": dict(sorted(study.failed.items())),
        "single": [name for name in roster.members if name not in study.members],
        "patients": {
            name: {"person": study.persons[name], "warnings": warnings}
            for name, warnings in study.warnings.items()
        },
        "unused_columns": roster.unused,
        **log.summary(),
        "case": case.model_dump(mode="json", exclude_unset=True),
        "versions": versions("numpy", "scipy"),
    }
    searches = sum(own.searches for own in study.searched.values())
    return summary | {"conclusion": conclusion(summary, searches)}


def _report(
    case: Case,
    study: CohortStudy,
    summary: dict[str, Any],
    rows: list[Row],
    roster: Roster,
    table: Path,
) -> str:
    from ..figures.cohort import cohort_report
    from ..figures.courses import Course

    courses = {
        name: Course(
            np.array([scan.time for scan in study.members[name].case.scan]),
            np.array(study.surveys[name].radii),
            summary["units"]["time"],
            scored.picture,
        )
        for name, scored in study.scored.items()
    }
    discreet = partial(without_folders, {*roster.files, *files_of(case), case.path})
    title = f"Forecasts of the cohort in {table.name}"
    return cohort_report(title, summary, rows, courses, millimetre(case), discreet)


def cohort(
    case: Case | str | Path,
    visits: str | Path,
    out: str | Path | None = None,
    *,
    treatments: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Study:
    """Forecast and score many patients, as the command `femdiff cohort` does.

    Each visit is forecast from those before it alone. The ranks share the patients, and one who
    fails does not stop the others. Work that `out` holds already is not done again. The folder gets
    `cohort.csv` and `report.html`, and `prior.toml` if the case has `cohort.learn`.

    Args:
        case: what all patients share.
        visits: a text table or a workbook, with a row for each scan.
        out: the folder for the results; by default `results/NAME-cohort`.
        treatments: a table with a row for each treatment.
        overwrite: whether to do all work anew.
        progress, comm: as for `run`.

    Returns:
        A `Study`, whose summary has the `scores` of each part, and the patients who `failed`.

    Example:
        >>> # Two patients whose tumours' radii grow by 2 mm from each visit to the next.
        >>> scores = femdiff.cohort("shared.toml", "visits.csv").summary["scores"]["tumour"]
        >>> scores["forecasts"], round(scores["error"]["unchanged"]["mean"][1], 2)
        (4, 2.0)
    """
    case = as_case(case, comm)
    tables = [Path(table) for table in (visits, treatments) if table]
    roster = on_root(comm, lambda: read_roster(case, *tables))
    if "" in roster.faults or not roster.forecast:
        raise InputError("\n".join(roster.all_faults))
    given_prior(case, comm)  # refuses a bad file before any work
    path = out or default_folder(f"{case.path.stem}-cohort")
    patterns = *_RESULTS, *(["prior.toml"] if case.cohort.learn else []), RECORDS, INPUTS
    reads = [*files_of(case), *tables]
    with Folder(path, comm, overwrite, not overwrite, patterns=patterns, reads=reads) as folder:
        open_records(folder, on_root(comm, lambda: identity(case, "cohort")), _FREE)
        study = CohortStudy(case, roster, folder.path, comm, progress)
        if not study.scored:
            causes = [f"{name}: {cause}" for name, cause in sorted(study.failed.items())]
            raise InputError("\n  ".join(["Every patient failed.", *causes[:20]]))
        rows = _rows(study)
        summary = _summary(case, roster, study, rows)
        folder.table("cohort.csv", table_of(rows))
        if study.prior:
            folder.text("prior.toml", study.prior.text())
        if case.output.report:
            page = on_root(comm, partial(_report, case, study, summary, rows, roster, tables[0]))
            folder.text("report.html", page)
        else:
            on_root(comm, partial((folder.path / "report.html").unlink, missing_ok=True))
        folder.json("summary.json", summary)
    return Study(summary, folder.path)
