"""The case that a calibration leaves: its best run, which takes up each scan in its turn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from meshes.text import significant

from ...case.clinical_schema import INTENSITY_KEYS
from ...case.reading import override
from ...case.schema import Case
from ...case.writing import case_text, tables_of
from ...model.events import KINDS
from ...model.starts.segmentation import Segmentation
from ..controls import rates_of
from .findings import Account
from .shooting import DENSITIES, SHIFTS

_TABLES = dict.fromkeys(("diffusivity", "growth", "p"), "model.") | {"grey_ratio": "domain."}
_SEEDED = """Seeds that grow into one scan, at time {age:g}. The run starts anew from it.
A close fit is no forecast. One scan does not tell how fast a tumour grows."""
_STARTED = "The run starts from the first scan, at time 0, and anew from each later one."
_USUAL = """The scans do not show that this tumour obeys the equation, so the rates are the prior's.
They hold under care, so radiation and drugs are left out. One that you add acts in full."""
_LOGISTIC = "They are rates of logistic growth, so the case's formulas are left out too."


@dataclass(frozen=True)
class BestRun:
    """Its `text`, the densities on its outlines, and its time at the first scan."""

    text: str
    levels: dict[str, float]
    age: float


def best_run(case: Case, found: Account) -> BestRun:
    """`case` is as the calibration took it."""
    shooting = found.shooting
    x = found.x if found.is_regular else np.zeros(len(found.x))
    levels = {name: significant(level, 3) for name, level in shooting.levels(x).items()}
    homes = _TABLES | dict.fromkeys(case.parameters, "parameters.")
    keys: dict[str, Any] = {
        homes.get(k, "") + k: significant(v, 5) for k, v in found.values.items()
    }
    age = 0.0
    if found.seeded:
        guess = rates_of(found.patient.problem)["growth"]
        age, start = found.seeded.seeding.keys(guess)
        keys |= start
    tables = tables_of(case, age)
    scans = tables["scan"]
    scans[0].update(zip(DENSITIES, levels.values(), strict=True))
    for k, scan in enumerate(scans):
        scan["assimilate"] = True
        for key in INTENSITY_KEYS:  # which have told the densities
            scan.pop(key, None)
        if found.is_regular:  # Otherwise the start that keeps the outlines best will do.
            scan["front"] = True
            shifts = [significant(shift, 5) for shift in shooting.shifts(k, x)]
            scan.update(zip(SHIFTS, shifts, strict=True))
    if found.seeded and not found.is_regular:
        scans[0]["pace"] = significant(found.values["growth"] / keys["model.growth"], 3)
    first = found.patient.visits[0].scan
    if isinstance(first, Segmentation) and len(scans) > 1 and not first.is_empty:
        keys["initial"] = {k: v for k, v in scans[0].items() if k not in ("time", "assimilate")}
        for key in ("assimilate", "front", *SHIFTS):
            scans[0].pop(key, None)
    end = found.patient.end + age
    if not (found.seeded or (found.is_regular and end)):
        # Where it predicts nothing, the run should end on the last scan and not just before it.
        end = max(end, scans[-1]["time"] + 2 * found.patient.delay)
    keys["time.end"] = significant(end, 12)
    keys["time.save"] = sorted({*tables["time"].get("save", ()), *(s["time"] for s in scans)} - {0})
    keys["output.thresholds"] = list(levels.values())
    override(tables, keys)
    comment = _SEEDED.format(age=age) if found.seeded else _STARTED
    if not found.is_regular:
        tables["treatment"] = [t for t in tables.get("treatment", ()) if KINDS[t["kind"]].removes]
        comment += "\n" + _USUAL
        if case.model.has_formulas:
            override(tables, dict.fromkeys(["model.reaction", "model.motility", "parameters"]))
            comment += "\n" + _LOGISTIC
    ordered = {name: tables[name] for name in Case.model_fields if tables.get(name)}
    return BestRun(case_text(ordered, comment), levels, age)
