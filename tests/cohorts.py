"""Public and made-up cohorts. `mpiexec python -m tests.cohorts` learns the default prior anew."""

import csv
import shutil
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np
from mpi4py import MPI
from nibabel.affines import apply_affine

import femdiff
from femdiff.inference.patients.prior import SHIPPED
from meshes.parallel import on_root
from tests.helpers import SHARED, phantom, save_image
from tests.patients import LESION, Patient, turn

SOURCE = (
    "Learnt from the volumes of MU-Glioma-Post (Yaseen et al. 2025, doi:10.7937/7K9K-3C83, "
    "CC BY 4.0), with radiation at alpha = 0.03 and beta = 0.003 and temozolomide as recorded."
)
CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
"""
HEAD = tomllib.loads(CASE) | {"calibrate": {"prior": "none"}}
# The same scans seem to stand under both numbers, though not always with the same outlines.
TWINS = {
    f"PatientID_{a:04}": f"PatientID_{b:04}"
    for a, b in ((18, 32), (25, 64), (60, 62), (113, 132), (6, 10), (97, 117))
}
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


def save_table(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, dict.fromkeys(key for row in rows for key in row))
        writer.writeheader()
        writer.writerows(rows)
    return path


def save_cohort(folder, visits, treatments, case=CASE):
    """Returns the case, the visits and any treatments."""
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    (folder / "case.toml").write_text(case)
    treated = save_table(folder / "treatments.csv", treatments) if treatments else None
    return folder / "case.toml", save_table(folder / "visits.csv", visits), treated


def mu_glioma_post(folder):
    visits = [
        {"patient": name, "time": day, **scan, "same_as": TWINS.get(name)}
        for name, rows in rows_of("mu-glioma-post/volumes.csv").items()
        for day, scan in mu_scans(rows).items()
    ]
    names = {visit["patient"] for visit in visits}
    treatments = [
        {"patient": name, **given}
        for name, rows in rows_of("mu-glioma-post/treatments.csv").items()
        for given in mu_treatments(rows[0])
        if name in names
    ]
    case = f'{CASE}cohort.learn = true\noutput.note = "{SOURCE}"\n'
    return save_cohort(folder, visits, treatments, case)


def cfb_gbm(folder):
    visits, treatments = [], []
    for name, rows in rows_of("cfb-gbm/volumes.csv").items():
        visits += [{"patient": name, "week": r["week"], "volume (cm³)": r["gtv_cm3"]} for r in rows]
        week, dose, count = (
            number(rows[0][f"rt_{k}"]) for k in ("start_week", "dose_gy", "fractions")
        )
        for course in radiation(week, dose, count):
            treatments.append({"patient": name, "start (week)": course.pop("start"), **course})
    return save_cohort(folder, visits, treatments)


def made_up(count, seed=0, visits=5):
    """Rows of visits every 30 days, whose radii change as the docstring of prior.py says.

    The drift is 1 and -0.5 mm, 30% of the earlier changes is taken back, and the errors have the
    scales 3 and 2 mm, the correlation 0.6 and 6 degrees of freedom.
    """
    rng, rows = np.random.default_rng(seed), []
    for k in range(count):
        radii, earlier = np.array([40.0, 20.0]) + rng.normal(0, 1, 2), np.zeros(2)
        for visit in range(visits):
            sizes = {"diameter": 2 * radii[0], "core_diameter": 2 * radii[1].clip(0, radii[0])}
            rows.append({"patient": f"P{k:04}", "time": 30 * visit, **sizes})
            normal = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
            change = [1, -0.5] - 0.3 * earlier + [3, 2] * normal / np.sqrt(rng.chisquare(6) / 6)
            earlier = change + earlier / 2
            radii = radii + change
    return rows


def in_mu_layout(count, heads=False):
    """Rows of patients with two or three masks of balls, which have cavities, beside a T1 scan.

    With `heads` the scans are stripped heads for the atlas, and otherwise the tissue is a phantom.
    Returns the case too.
    """
    rows, rng = [], np.random.default_rng(0)
    white, grey, affine = phantom((26, 28, 24), 3)
    points = apply_affine(affine, np.moveaxis(np.indices(white.shape), 0, -1))
    middle, inside = np.array([14, -3, 1]), white + grey > 0.5
    domain = 'domain = {white = "white.nii", grey = "grey.nii"}'
    save_image("white.nii", white, affine)
    save_image("grey.nii", grey, affine)
    for k in range(count):
        if heads:
            head = Patient(pose=turn([k, 0, 2 * k]))
            points, affine, middle, inside = head.points, head.affine, LESION, head.mask
            domain = 'domain = {atlas = "mni152", spacing = 3}'
        name, radius = f"PatientID_{k:04}", rng.uniform(9, 12)
        for visit in range(1, 3 + k % 2):
            folder = Path(name, f"Timepoint_{visit}")
            folder.mkdir(parents=True)
            distance = np.linalg.norm(points - middle - rng.normal(0, 1, 3), axis=-1)
            parts = [distance < share * radius for share in (0.3, 0.5, 0.7, 1)]
            stem = f"{folder}/{name}_Timepoint_{visit}"
            mask = save_image(
                f"{stem}_tumorMask.nii.gz", inside * np.select(parts, [4, 1, 3, 2]), affine
            )
            rows.append({"patient": name, "time": 70 * visit + k, "segmentation": mask})
            if heads:
                scan = head.scan(seed=visit).data
                rows[-1]["brain"] = save_image(f"{stem}_brain_t1n.nii.gz", scan, affine)
            radius += rng.uniform(0, 3)
    labels = "cohort = {core_labels = [1, 3], oedema_labels = [2], cavity_labels = [4]}"
    return rows, f"{CASE}{domain}\n{labels}\n"


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    aside = on_root(world, tempfile.mkdtemp)
    case, visits, treatments = on_root(world, lambda: mu_glioma_post(aside))
    study = femdiff.cohort(case, visits, aside, treatments=treatments, progress=True)
    if world.rank == 0:
        shutil.copy(study.folder / "prior.toml", SHIPPED / "glioblastoma.toml")
        shutil.rmtree(aside)
