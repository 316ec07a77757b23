"""The forecast of one visit under a prior, beside what the visit showed and the baselines."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from meshes import InputError
from meshes.notices import Notice, code_of
from meshes.parallel import Array, on_root
from meshes.text import significant

from ... import units
from ...case import dates
from ...case.building import build_job
from ...case.reading import changed, parse_case
from ...case.roster import Member
from ...case.schema import Case
from ...case.writing import tables_of
from ...model.starts.sizes import ball_volume
from ...notices import warnings_in
from ...runs.execution import Execution
from ..patients.best_run import best_run
from ..patients.calibration import Calibrator
from ..patients.findings import Account
from ..patients.forecast import QUANTILES, Outlook
from ..patients.observations import PARTS
from ..patients.prior import Prior
from ..patients.visits import moved_lesion
from .searches import Searches, before_visit, outlook_of
from .surveys import BRAIN_RADIUS

_LEVELS = np.arange(1, 100) / 100
_MARGIN = "15 mm"  # of the standard plan, as in the PredictGBM benchmark

Row = dict[str, Any]  # of cohort.csv


@dataclass(frozen=True)
class Scored:
    """A patient's rows, the warnings of their forecasts, and for masks a picture of the last."""

    rows: list[Row]
    warnings: list[Notice]
    picture: bytes | None


def _trend(times: Array, radii: Array) -> float:
    """At the last time, the line through the last two radii before it. One radius stays."""
    known = np.flatnonzero(~np.isnan(radii[:-1]))[-2:]
    first, last = known[0], known[-1]
    speed = (radii[last] - radii[first]) / (times[last] - times[first]) if first < last else 0.0
    return float(np.clip(radii[last] + speed * (times[-1] - times[last]), 0, BRAIN_RADIUS))


def _sizes(outlook: Outlook, times: Array, radii: Array) -> dict[str, Row]:
    """By part, with radii in mm. The `times` in days and the `radii` end with the visit's own."""
    row = int(np.abs(outlook.times - times[-1]).argmin())
    band, lows, highs = (
        outlook.quantiles(shares)[:, row]
        for shares in (QUANTILES, (1 - _LEVELS) / 2, (1 + _LEVELS) / 2)
    )
    found = {}
    for j, part in enumerate(PARTS):
        unchanged, observed = radii[-2:, j]
        if np.isnan(unchanged + observed):
            continue
        low, forecast, high = band[:, j]
        held = (lows[:, j] <= observed) & (observed <= highs[:, j])
        found[part] = {
            "observed": observed,
            "forecast": forecast,
            "low": low,
            "high": high,
            "unchanged": unchanged,
            "trend": _trend(times, radii[:, j]),
            "level": min(_LEVELS[held], default=1.0),
        }
    return found


def _shape_scores(summary: Mapping[str, Any]) -> dict[str, Row]:
    """By part, from the summary of a run with a follow-up."""
    found: dict[str, Row] = {}
    for part, own in summary["follow_up"].items():
        scores = {"": own} | {f"_{k}": each[part] for k, each in summary["baselines"].items()}
        found[part] = {
            name + ending: each[name]
            for name in ("dice", "hausdorff95")
            for ending, each in scores.items()
        }
    return found


class Forecasts:
    """Of one patient, whose scans have these `radii` in mm. Collective."""

    def __init__(
        self, searches: Searches, member: Member, radii: Array, prior: Prior | None, shared: Case
    ) -> None:
        self._searches = searches
        self._member = member
        self._radii = radii
        self._prior = prior
        self._case = member.case
        self._margin = shared.output.plan_margin or _MARGIN

    def _shapes(self, case: Case, search: Mapping[str, Any]) -> dict[str, Any]:
        """The scores of the best run, as `calibrate` gives them for that case's follow-up."""
        from ...figures.courses import outlines_picture

        comm = self._searches.comm
        calibrator = Calibrator(case, comm)
        shooting = calibrator.shooting().on(search["level"])
        account = Account(shooting, np.array(search["x"]), outlook_of(search, self._prior))
        plain = parse_case(best_run(calibrator.case, account).text, case.path)
        job = build_job(plain, comm, setting=calibrator.admission.setting)
        result = Execution(job, None, progress=False, quiet=True).run()
        summary = result.summary
        parts = _shape_scores(summary) if self._member.timed else {}
        if coverage := summary.get("coverage"):
            plans = {f"coverage_{name}": coverage[name] for name in ("model", "standard")}
            parts.setdefault(coverage["recurrence"], {}).update(plans)
        density = result.voxels(summary["follow_up_time"])
        picture = on_root(
            comm, lambda: outlines_picture(job, density if self._member.timed else None)
        )
        assert job.output.last_scan and job.output.follow_up
        warnings = [*calibrator.admission.warnings]
        warnings += moved_lesion(job.output.last_scan, job.output.follow_up)
        warnings += [text for text in warnings_in(summary) if code_of(text) == "no-standard-plan"]
        return {"parts": parts, "picture": base64.b64encode(picture).decode(), "warnings": warnings}

    def _kept_shapes(self, number: int, search: Mapping[str, Any]) -> dict[str, Any]:
        case = self._case
        follow_up = tables_of(case)["scan"][number - 1]
        if len(case.scan) == 2:  # one scan and a recurrence
            follow_up["margin"] = self._margin
        case = changed(before_visit(case, number), {"follow_up": follow_up})
        inputs = [self._searches.inputs(case, "shapes"), self._prior, self._member.timed]
        return self._searches.records.kept(inputs, partial(self._shapes, case, search))

    def _volumes(self, number: int, outlook: Outlook) -> dict[str, Row]:
        """By part, in the case's units."""
        case = self._case
        day, mm = case.scale.factor("day", units.TIME), case.scale.factor("mm", units.LENGTH)
        times = np.array([scan.time for scan in case.scan[:number]]) / day
        parts = _sizes(outlook, times, self._radii[:number])
        for row in parts.values():
            row.update({key: ball_volume(mm * row[key]) for key in row if key != "level"})
            row["regular"] = outlook.share
        return parts

    def _when(self, number: int) -> Row:
        case = self._case
        time = self._case.scan[number - 1].time
        row: Row = {"time": significant(time + self._member.origin, 12)}
        if case.time.start:
            row["date"] = dates.written(dates.date_of(time, case.time.start, case.scale))
        return row

    def scored(self) -> Scored:
        """Every visit but the first."""
        rows = []
        warnings = []
        picture = None
        for number in range(2, len(self._case.scan) + 1):
            search = self._searches.before(number)
            warnings += search["warnings"]
            timed = self._member.timed
            parts = self._volumes(number, outlook_of(search, self._prior)) if timed else {}
            if all(scan.segmentation for scan in self._case.scan[:number]):
                shapes = self._kept_shapes(number, search)
                warnings += shapes["warnings"]
                picture = base64.b64decode(shapes["picture"])
                for part, scores in shapes["parts"].items():
                    parts.setdefault(part, {}).update(scores)
            visit = {"patient": self._searches.name, "scans": number - 1}
            visit |= self._when(number) if timed else {}
            rows += [visit | {"part": part} | parts[part] for part in PARTS if part in parts]
        if not rows:
            raise InputError(
                "No part of the tumour is measured at two visits in a row, so nothing can be "
                "scored. Give the same parts at each."
            )
        return Scored(rows, list(dict.fromkeys(warnings)), picture)
