"""The report of a cohort."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..model.starts.sizes import ball_radius
from ..results.cohort import band, compared_rows, sample
from . import curves
from .courses import LEGEND, OUTLINES, Course, course_picture
from .page import Page, new_figure

_COLOURS = {"tumour": "C0", "core": "C1"}
_HEADER = "mean (95% interval)", "difference (95% interval)", "p"
_METHOD = (
    "Each visit after a patient's first is forecast from the visits before it alone. Treatments "
    "that begin before the visit count as known. A size is the radius of a ball with the same "
    "volume. Intervals and paired t-tests use a variance that is clustered by patient, so their "
    "sample is the patients and not the visits. A difference is the first row's score less that "
    "row's. No p is corrected for multiple tests."
)
_HELD_OUT = (
    "The prior was learnt from this cohort, and each patient is scored under one that was learnt "
    "without their fold."
)
_INTERVAL_SCORE = (
    "The interval score is the width of the 95% band, plus 40 times any miss. The band of "
    '"nothing changes" has one width for all visits, which is chosen with hindsight to hold 95%.'
)
_OUTLINE = (
    "The forecast's outline is that of the best run, and is not scaled to the forecast's volume. "
    "Unless a patient's scans obey the equation, it is nearly the outline of the last scan."
)

Rows = Sequence[Mapping[str, Any]]


def _changes(rows: Rows, parts: Sequence[str], millimetre: float) -> Figure:
    figure = new_figure(4.6 * len(parts), 4.2)
    for ax, part in zip(figure.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
        own = [row for row in rows if row["part"] == part and "forecast" in row]
        last, observed, forecast = (
            ball_radius(np.array([row[key] for row in own])) / millimetre
            for key in ("unchanged", "observed", "forecast")
        )
        ax.axline((0, 0), slope=1, color="0.3", linewidth=1, label="a perfect forecast")
        ax.axhline(0, color="0.3", linewidth=1, linestyle="--", label="nothing changes")
        ax.scatter(observed - last, forecast - last, 14, _COLOURS[part], alpha=0.5, linewidths=0)
        ax.set_title(part)
        ax.set_aspect("equal", "datalim")
        curves.tidy(ax, "observed change of the radius (mm)", "forecast change (mm)")
    return figure


def _reliability(scores: Mapping[str, Any]) -> Figure:
    figure = new_figure(4.8, 4.4)
    ax = figure.subplots()
    ax.plot([0, 100], [0, 100], color="0.3", linewidth=1)
    for part, own in scores.items():
        levels = [int(level) for level in own["coverage"]]
        low, held, high = 100 * np.array([*own["coverage"].values()], dtype=float).T
        ax.fill_between(levels, low, high, color=_COLOURS[part], alpha=0.15, linewidth=0)
        ax.plot(levels, held, "o-", color=_COLOURS[part], markersize=4, label=part)
    curves.tidy(ax, "nominal level of the band (%)", "visits within the band (%)")
    return figure


def _compared(page: Page, title: str, scores: Mapping[str, Any], form: str) -> None:
    page.table(compared_rows(scores, form), (title, *_HEADER))


def _sizes(page: Page, scores: Mapping[str, Any], rows: Rows, millimetre: float) -> None:
    page.heading("Errors of size")
    for part, own in scores.items():
        page.text(f"The {part}, at {sample(own)}:")
        _compared(page, "error of the radius (mm)", own["error"], ".2f")
        if (later := own.get("from_two_scans")) and later["forecasts"] < own["forecasts"]:
            page.text(f"The same after two scans or more, which a trend needs: {sample(later)}.")
            _compared(page, "error of the radius (mm)", later["error"], ".2f")
    caption = "Each point is one visit. Changes count from the visit before."
    page.figure(_changes(rows, list(scores), millimetre), caption)
    page.heading("How often the bands hold")
    levels = "50", "80", "95"
    held = [
        (f"{k}%", *(band(own["coverage"][k], ".0%") for own in scores.values())) for k in levels
    ]
    page.table(held, ("band", *(f"holds the {part} (95% interval)" for part in scores)))
    caption = (
        "Bands are too narrow below the line, and too wide above it. Shades are 95% intervals."
    )
    page.figure(_reliability(scores), caption)
    for part, own in scores.items():
        _compared(page, f"interval score of the {part} (mm)", own["interval_score"], ".1f")
    page.note(_INTERVAL_SCORE)


def _shares(page: Page, scores: Mapping[str, Any]) -> None:
    for key, heading, title, form in (
        ("dice", "Shapes", "Dice coefficient", ".3f"),
        ("plan_coverage", "Plans of radiotherapy", "share of the recurrence within", ".1%"),
    ):
        if found := {part: own[key] for part, own in scores.items() if key in own}:
            page.heading(heading)
        for part, own in found.items():
            page.text(f"The {part}, at {sample(own)}:")
            _compared(page, title, own, form)
        if found and key == "dice":
            page.note(_OUTLINE)


def _patients(page: Page, courses: Mapping[str, Course], rows: Rows, millimetre: float) -> None:
    page.heading("The patients")
    own = defaultdict(list)
    for row in rows:
        own[row["patient"]].append(row)
    drawn = any(course.outlines for course in courses.values())
    page.note(f"{LEGEND} {OUTLINES}" if drawn else LEGEND)
    pictures = {}
    for name, course in courses.items():
        sizes = [row for row in own[name] if "forecast" in row]
        pictures[name] = {"svg+xml": course_picture(course, sizes, millimetre)} if sizes else {}
        pictures[name] |= {"png": course.outlines} if course.outlines else {}
    page.gallery(pictures)


def cohort_report(
    title: str,
    summary: Mapping[str, Any],
    rows: Rows,
    courses: Mapping[str, Course],
    millimetre: float,
    discreet: Callable[[str], str],
) -> str:
    """`rows` are those of cohort.csv. `discreet` takes the folders out of a text."""
    page = Page(title)
    scores = summary["scores"]
    if note := summary.get("note"):
        page.text(note)
    page.warnings(map(discreet, summary["warnings"]))
    learnt = summary["prior"] == "learnt"
    page.text(f"{_METHOD} " + (_HELD_OUT if learnt else f"The prior is {summary['prior']}."))
    if failed := summary["failed"]:
        page.heading("Patients who failed")
        page.text("These patients are left out of every score below.")
        page.table(
            ((name, discreet(cause)) for name, cause in failed.items()), ("patient", "cause")
        )
    if sized := {part: own for part, own in scores.items() if "error" in own}:
        _sizes(page, sized, rows, millimetre)
    _shares(page, scores)
    _patients(page, courses, rows, millimetre)
    page.provenance(summary)
    return page.html()
