"""Tables for tests/fuzz.py: its first files, and what it does with each damaged one."""

import io
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

import femdiff
from femdiff.case.roster import read_roster
from femdiff.inference.assays.observations import read_observations
from femdiff.tables import sheets
from femdiff.tables.columns import read_table
from tests import cohorts
from tests.assays import CASE
from tests.femdiff.inference.tables import ROWS, TIDY, save_book, save_text, stamp
from tests.femdiff.inference.test_assay_layouts import CELLS, WIDTHS, stamps
from tests.femdiff.inference.test_random_layouts import random_layout
from tests.workbooks import save_ods, save_xls

TABLES = {"assays": "assay*.csv", "workbooks": "t.[xo]*", "cohorts": "cohort*.csv"}
KEYS = [
    {"fit.frame_interval": 6, "fit.pixel": 1},
    {"fit.conditions": "group", "fit.measured": "width"},
    {"fit.headings": TIDY, "fit.leave_out": "D"},
    {"fit.header_line": 2, "fit.replicates": "block", "fit.weighted": True},
]
VISITS = (
    "patient;date;volume (ml);core_diameter;same_as\nA;13/01/2025;38,2;3 cm;\nA;7.4.2025;31;;B\n"
)
TREATED = (
    'patient,time,volume,kind,times,dose (Gy),alpha,weekdays\nA,0,9e3,radiation,"1, 2",2,0.1,\n'
)


def write_tables():
    tables = [random_layout(np.random.default_rng(seed))[0] for seed in range(12)]
    tables += [
        stamps("%d/%m/%Y %H:%M"),
        [["time", "x", "y", "well"], *([*c, 1] for c in CELLS[::9])],
    ]
    tables += [[["0 h", "", "6 h", ""], [*"xyxy"], *([x, y, y, x] for _, x, y in CELLS[::20])]]
    tables += [
        [["Metric: Width"], ["Date", "Elapsed", "A1", "A2"], *(["2/3/25", *w] for w in WIDTHS)]
    ]
    tables += [[[" ", "Width µm", "SD"], *([k, w[1], 3] for k, w in enumerate(WIDTHS, 1))]]
    for k, rows in enumerate(tables):
        save_text(rows, *[(",",), (";", ","), ("\t",)][k % 3]).replace(f"assay{k}.csv")
    save_book(data=tables[2], notes=[[stamp(0, 0), True]])
    save_xls([TIDY, *([(t / 24, "[h]:mm"), (x, '0" um"'), (d, "0%")] for t, x, d in ROWS)])
    save_ods(data=[TIDY, *([("time", f"PT{t}H", t), x, d] for t, x, d in ROWS)], hidden=ROWS[:2])
    Path("cohort1.csv").write_text(VISITS)
    Path("cohort2.csv").write_text(TREATED + "A,9 week,9.5 cc,radiation,3,2,0.1,yes\n")
    Path("assay.toml").write_text(CASE)
    Path("shared.toml").write_text(cohorts.CASE)


def within_archive(data, change, rng):
    """With one part of a zip file changed, since its checksums would refuse all else."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        chosen = rng.choice([name for name in old.namelist() if name.startswith(("xl", "con"))])
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == chosen else old.read(name))
    return out.getvalue()


def try_table(path, rarely):
    if "patient" in path.read_text("latin-1"):
        treatments = path if b"kind" in path.read_bytes() else None
        return read_roster(femdiff.read_case("shared.toml"), path, treatments)
    keys = [*KEYS, *[{}] * 4][path.stat().st_size % 8]
    # xlrd can loop for ever, so it keeps the process of its own in which the product runs it.
    here = sheets.isolated if path.suffix == ".xls" else lambda _, job, raw, seconds: job(raw)
    with mock.patch.object(sheets, "isolated", here):
        if rarely:
            return read_table(path, ["position", "density"])
        found = read_observations([path], femdiff.read_case("assay.toml", keys), 2)
    assert all(np.isfinite(data.value).all() for data in found.conditions.values())
    return found.tidy()
