"""From the rows of cohort.csv to the cohort's scores. Errors are those of the radius, in mm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshes.parallel import Array

from ...model.starts.sizes import ball_radius
from ..patients.observations import PARTS
from .forecasts import Row
from .statistics import compared, share_of

LEVELS = 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99  # percent
_MISS = 40  # the interval score's weight of a miss, for a band of 95%
_SIZES = "observed", "forecast", "low", "high", "unchanged", "trend"
_DICE = {"forecast": "dice", "unchanged": "dice_unchanged", "shell": "dice_shell"}
_PLANS = {"model": "coverage_model", "standard": "coverage_standard"}


def _columns(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, Array]:
    """With the persons, of the rows that have all of the keys."""
    full = [row for row in rows if all(row.get(key) is not None for key in keys)]
    return {key: np.array([row[key] for row in full]) for key in ("person", *keys)}


def _counts(persons: Array) -> dict[str, Any]:
    return {"patients": len(set(persons)), "forecasts": len(persons)}


def _interval_score(observed: Array, low: Array, high: Array) -> Array:
    """Gneiting and Raftery's: the width, and a penalty for each miss. Lower is better."""
    return high - low + _MISS * (np.maximum(low - observed, 0) + np.maximum(observed - high, 0))


def _of_sizes(rows: Sequence[Row], millimetre: float) -> dict[str, Any]:
    table = _columns(rows, [*_SIZES, "level"])
    if not len(persons := table["person"]):
        return {}
    radii = {key: ball_radius(table[key]) / millimetre for key in _SIZES}
    observed, unchanged = radii["observed"], radii["unchanged"]
    errors = {key: np.abs(radii[key] - observed) for key in ("forecast", "unchanged", "trend")}
    # The baseline's band has one width for all, and is chosen with hindsight to hold 95%.
    half = np.quantile(errors["unchanged"], 0.95)
    bands = {
        "forecast": _interval_score(observed, radii["low"], radii["high"]),
        "unchanged": _interval_score(observed, np.maximum(unchanged - half, 0), unchanged + half),
    }
    return {
        **_counts(persons),
        "error": compared(errors, persons),
        "coverage": {str(k): share_of(table["level"] <= k / 100, persons) for k in LEVELS},
        "interval_score": compared(bands, persons),
    }


def _of_shares(rows: Sequence[Row], keys: Mapping[str, str]) -> dict[str, Any]:
    table = _columns(rows, list(keys.values()))
    if not len(persons := table["person"]):
        return {}
    return _counts(persons) | compared({k: table[key] for k, key in keys.items()}, persons, 1)


def scores_of(rows: Sequence[Row], persons: Mapping[str, str], millimetre: float) -> dict[str, Any]:
    """By part, as the summary has them. Patients who are one of the `persons` count once."""
    found = {}
    for part in PARTS:
        own: list[Row] = [
            row | {"person": persons[row["patient"]]} for row in rows if row["part"] == part
        ]
        further = {
            "from_two_scans": _of_sizes([row for row in own if row["scans"] > 1], millimetre),
            "dice": _of_shares(own, _DICE),
            "plan_coverage": _of_shares(own, _PLANS),
        }
        found[part] = _of_sizes(own, millimetre) | {k: v for k, v in further.items() if v}
    return {part: scores for part, scores in found.items() if scores}
