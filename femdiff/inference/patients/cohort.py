"""Many patients, of whom each visit is forecast from those before it, and scored."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Array, Comm, shared_out

from ...case.reading import checked_case
from ...case.schema import Case
from ...case.writing import tables_of
from ...errors import SolverError
from ...model.starts.sizes import ball_radius
from .calibration import Calibrator
from .forecast import Outlook
from .learning import learn
from .observations import PARTS
from .prior import Prior, Timeline

FIRST = 3  # the first visit that is forecast, which is the first that has a trend before it
FOLDS = 5
_MISS = 40  # the interval score's weight of a miss, for a band of 95%


@dataclass(frozen=True)
class Course:
    """All of a patient's visits, and for each from the `FIRST` an outlook or the cause of none.

    No prior has entered these yet.
    """

    timeline: Timeline
    outlooks: Sequence[Outlook | str]


def before_visit(case: Case, number: int) -> Case:
    """With the scans before that one, and its time as the end."""
    tables = tables_of(case)
    tables["time"]["end"] = tables["scan"][number - 1]["time"]
    tables["scan"] = tables["scan"][: number - 1]
    return checked_case(tables, case.path)


def course_of(case: Case) -> Course:
    """On this rank alone."""
    outlooks: list[Outlook | str] = []
    for number in range(FIRST, len(case.scan) + 1):
        try:
            calibrator = Calibrator(before_visit(case, number), MPI.COMM_SELF)
            outlooks.append(calibrator.without_prior().outlook)
        except (InputError, SolverError) as error:
            outlooks.append(str(error))
    return Course(Calibrator(case, MPI.COMM_SELF).timeline(), outlooks)


def courses_of(cases: Mapping[str, Case], comm: Comm) -> dict[str, Course]:
    """The ranks share the patients."""
    found = shared_out(comm, [partial(course_of, case) for case in cases.values()])
    return dict(zip(cases, found, strict=True))


def folds_of(courses: Mapping[str, Course], twins: Sequence[Set[str]] = ()) -> dict[str, int]:
    """A number for each patient. Those who share a scan's sizes share a fold, as `twins` do."""
    owners = defaultdict[bytes, set[str]](set)
    for name, course in courses.items():
        for radii in course.timeline.radii:
            if np.all(radii > 0):
                owners[radii.tobytes()].add(name)
    groups = {name: {name} for name in sorted(courses)}
    for names in (*owners.values(), *twins):
        joined = set().union(*(groups[name] for name in names if name in groups))
        groups.update(dict.fromkeys(joined, joined))
    firsts = sorted({min(group) for group in groups.values()})
    return {name: firsts.index(min(group)) % FOLDS for name, group in groups.items()}


def held_out_priors(
    courses: Mapping[str, Course], comm: Comm, twins: Sequence[Set[str]] = ()
) -> dict[str, Prior]:
    """For each patient, one that was learnt without that patient's fold."""
    folds = folds_of(courses, twins)
    jobs = [
        partial(learn, [c.timeline for name, c in courses.items() if folds[name] != fold], "")
        for fold in range(FOLDS)
    ]
    priors = shared_out(comm, jobs)
    return {name: priors[fold] for name, fold in folds.items()}


def _rows(course: Course, prior: Prior | None) -> Iterator[dict[str, float | str]]:
    timeline = course.timeline
    for k, outlook in enumerate(course.outlooks, FIRST - 1):
        if isinstance(outlook, str):
            continue
        bands = ball_radius(replace(outlook, prior=prior).volumes()[:, -1])
        for j, part in enumerate(PARTS):
            unchanged, observed = timeline.radii[k - 1 : k + 1, j]
            if not np.isnan(observed + unchanged):
                band = dict(zip(("low", "forecast", "high"), bands[:, j], strict=True))
                row = {"time": timeline.times[k], "part": part, "observed": observed}
                yield {**row, **band, "unchanged": unchanged}


def forecasts(
    courses: Mapping[str, Course], priors: Mapping[str, Prior | None]
) -> dict[str, Array]:
    """Columns with a row for each forecast and part. Sizes are radii in mm, and times are days."""
    rows = [
        {"patient": name, **row}
        for name, course in courses.items()
        for row in _rows(course, priors[name])
    ]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def scores(table: Mapping[str, Array], part: str) -> dict[str, float]:
    """The mean errors of the radius in mm, the share of bands that hold, and the interval score."""
    own = {key: column[table["part"] == part] for key, column in table.items()}
    observed = own["observed"]
    miss = np.maximum(own["low"] - observed, 0) + np.maximum(observed - own["high"], 0)
    return {
        "forecasts": len(observed),
        "error": float(np.abs(own["forecast"] - observed).mean()),
        "unchanged": float(np.abs(own["unchanged"] - observed).mean()),
        "held": float(np.mean(miss == 0)),
        "interval_score": float(np.mean(own["high"] - own["low"] + _MISS * miss)),
    }
