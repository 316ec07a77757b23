"""A made-up cohort of 15 patients: each visit is forecast from those before it, and scored."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

import femdiff

SETTINGS = {"patients": [15, 150]}
OUTPUTS = ["case.toml", "visits.csv", "treatments.csv", "made-up/summary.json"]
NOTE = "This cohort is made up. Its radii are a random walk, and tell nothing of real patients."
CASE = f"""\
# Run: femdiff cohort case.toml --visits visits.csv --treatments treatments.csv
units = {{length = "mm", time = "day"}}
model = {{p = 0.95, diffusivity = 0.13, growth = 0.025}}  # the first guess for each patient
cohort.learn = true
output.note = "{NOTE}"
"""


def tables(count: int) -> dict[str, list[str]]:
    """Radii drift outwards and jump about. Every other patient gets radiation that shrinks them."""
    rng = np.random.default_rng(1)
    visits = ["patient,date,volume (ml),core_volume (ml)"]
    treatments = ["patient,kind,start,fractions,weekdays,dose (Gy),alpha"]
    for number in range(1, count + 1):
        name, treated = f"made-up-{number:03}", number % 2
        date = np.datetime64("2025-01-06") + rng.integers(300)
        radii = rng.uniform(20, 30) * np.array([1, 0.6])
        if treated:
            treatments.append(f"{name},radiation,{date + 7},30,yes,2,0.03")
        for visit in range(rng.integers(3, 6)):
            tumour, core = 4 / 3 * np.pi * radii**3 / 1000
            visits.append(f"{name},{date},{tumour:.2f},{core:.2f}")
            date += rng.integers(60, 120)
            radii += 2 - 6 * (treated and not visit) + rng.normal(0, 2) + rng.normal(0, 1.5, 2)
            radii[1] = radii[1].clip(2, radii[0])
    return {"visits.csv": visits, "treatments.csv": treatments}


def main(out: Path, patients: int, progress: bool, comm: Any) -> dict[str, Any]:
    if comm.rank == 0:
        (out / "case.toml").write_text(CASE)
        for name, lines in tables(patients).items():
            (out / name).write_text("\n".join(["# Made-up patients", *lines, ""]))
    comm.barrier()
    files = out / "case.toml", out / "visits.csv", out / "made-up"
    study = femdiff.cohort(
        *files, treatments=out / "treatments.csv", overwrite=True, progress=progress, comm=comm
    )
    if comm.rank == 0:
        shutil.copy(study.folder / "report.html", out)
    return {key: study.summary[key] for key in ("note", "conclusion", "scores")}
