"""The public cohorts as cases. `mpiexec python -m tests.cohorts` learns the default prior anew."""

import csv
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

from femdiff.case.reading import checked_case
from femdiff.inference.patients import cohort, learning, prior
from tests.helpers import SHARED

SOURCE = (
    "Learnt from the volumes of MU-Glioma-Post (Yaseen et al. 2025, doi:10.7937/7K9K-3C83, "
    "CC BY 4.0), with radiation at alpha = 0.03 and beta = 0.003 and temozolomide as recorded."
)
HEAD = {
    "units": {"length": "mm", "time": "day"},
    "model": {"p": 0.95, "diffusivity": 0.13, "growth": 0.025},
    "calibrate": {"prior": "none"},
}
# The same scans seem to stand under both numbers.
TWINS = [
    {f"PatientID_{number:04}" for number in pair}
    for pair in ((18, 32), (25, 64), (60, 62), (113, 132), (6, 10), (97, 117))
]
DRUG = {"kind": "chemotherapy", "kill": 0.1, "half_life": "1.8 h"}


def rows_of(name):
    with open(SHARED / "cohorts" / name, newline="") as file:
        patients = defaultdict(list)
        for row in csv.DictReader(file):
            patients[row["patient"]].append(row)
    return patients


def number(text):
    try:
        return float(text.removesuffix("Gy"))
    except ValueError:
        return None


def radiation(start, dose, fractions):
    if start is None or not (dose and fractions):
        return []
    course = {"start": start, "fractions": int(fractions), "dose": dose / fractions}
    return [{"kind": "radiation", **course, "weekdays": True, "alpha": 0.03, "beta": 0.003}]


def mu_treatments(row):
    """Six cycles are planned, since the day on which a drug was stopped tells of the future."""
    day = {key: number(text) for key, text in row.items()}
    given = radiation(day["rt_start_day"], day["rt_dose"], day["rt_fractions"])
    if row["chemo"] == "Temozolomide" and day["chemo_start_day"] is not None:
        given.append({**DRUG, "start": day["chemo_start_day"], "doses": 42})
    if row["adjuvant"] == "Temozolomide" and day["adjuvant_start_day"] is not None:
        cycles = {"doses": 5, "cycles": 6, "cycle": 28, "kill": 0.2}
        given.append({**DRUG, "start": day["adjuvant_start_day"], **cycles})
    return given


def mu_scans(rows):
    """Those with a day, and of two on one day the first."""
    scans = {}
    for row in rows:
        core = float(row["nonenhancing_core_mm3"]) + float(row["enhancing_mm3"])
        if (day := number(row["day"])) is not None and day > -900:
            scans.setdefault(day, {"volume": core + float(row["flair_mm3"]), "core_volume": core})
    return dict(sorted(scans.items()))


def case_of(scans, treatments):
    first = min(scans)
    tables = {
        "scan": [{"time": day - first, **scan} for day, scan in scans.items()],
        "treatment": [given | {"start": given["start"] - first} for given in treatments],
    }
    return checked_case(HEAD | tables, Path("patient.toml"))


def mu_glioma_post(treated=True):
    treatments = rows_of("mu-glioma-post/treatments.csv")
    scans = {name: mu_scans(rows) for name, rows in rows_of("mu-glioma-post/volumes.csv").items()}
    return {
        name: case_of(own, mu_treatments(treatments[name][0]) if treated else [])
        for name, own in scans.items()
        if len(own) > 1
    }


def cfb_gbm(treated=True):
    cases = {}
    for name, rows in rows_of("cfb-gbm/volumes.csv").items():
        scans = {7 * float(row["week"]): {"volume": 1e3 * float(row["gtv_cm3"])} for row in rows}
        week, dose, count = (
            number(rows[0][f"rt_{k}"]) for k in ("start_week", "dose_gy", "fractions")
        )
        course = radiation(week and 7 * week, dose, count)
        cases[name] = case_of(scans, course if treated else [])
    return cases


def default_prior(courses):
    return learning.learn([course.timeline for course in courses.values()], SOURCE)


if __name__ == "__main__":
    text = default_prior(cohort.courses_of(mu_glioma_post(), MPI.COMM_WORLD)).text()
    if MPI.COMM_WORLD.rank == 0:
        (prior.SHIPPED / "glioblastoma.toml").write_text(text)
