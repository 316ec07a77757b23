"""A cohort's table, and its scores in words for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_ALWAYS = "patient", "time", "part", "observed", "forecast", "low", "high", "unchanged"
_FURTHER = (
    *("trend", "level", "scans", "regular", "date", "fold", "dice", "dice_unchanged", "dice_shell"),
    *("hausdorff95", "hausdorff95_unchanged", "hausdorff95_shell"),
    *("coverage_model", "coverage_standard"),
)
NAMES = {
    "forecast": "the forecast",
    "unchanged": "nothing changes",
    "trend": "the patient's own trend",
    "shell": "a uniform shell",
    "model": "the model's plan",
    "standard": "the standard plan",
}


def table_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The columns of cohort.csv."""
    keys = [*_ALWAYS, *(key for key in _FURTHER if any(key in row for row in rows))]
    return {key: [row.get(key) for row in rows] for key in keys}


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def sample(scores: Mapping[str, Any]) -> str:
    return f"{counted(scores['forecasts'], 'visit')} of {counted(scores['patients'], 'patient')}"


def band(values: Sequence[float | None], form: str) -> str:
    """A mean with its interval, as in "3.65 (3.10 to 4.20)"."""
    low, mean, high = (None if v is None else format(v, form).replace("-", "−") for v in values)
    return f"{mean} ({low} to {high})" if low else f"{mean}"


def compared_rows(scores: Mapping[str, Any], form: str) -> Iterator[tuple[str, str, str, str]]:
    """For each kind of forecast: its name, its mean, the difference to it, and that one's p."""
    for key, name in NAMES.items():
        if own := scores.get(key):
            p = own.get("p")
            test = "" if p is None else "< 0.001" if p < 0.001 else f"{p:.2g}"
            difference = band(own["difference"], "+" + form) if "difference" in own else ""
            yield name, band(own["mean"], form), difference, test


def _means(scores: Mapping[str, Any], form: str) -> str:
    return "; ".join(
        f"{name} {scores[key]['mean'][1]:{form}}" for key, name in NAMES.items() if key in scores
    )


def conclusion(summary: Mapping[str, Any], searches: int) -> str:
    """`searches` were made this time."""
    patients = counted(len(summary["patients"]), "patient")
    persons = len({own["person"] for own in summary["patients"].values()})
    patients += f", who count as {persons}" if persons < len(summary["patients"]) else ""
    lines = [f"Scored {patients}, with {counted(searches, 'new search', 'new searches')}."]
    for part, scores in summary["scores"].items():
        if "error" in scores:
            held = ", ".join(f"{scores['coverage'][k][1]:.0%}" for k in ("50", "80", "95"))
            lines += [
                f"The {part}, at {sample(scores)}:",
                f"  mean error of the radius in mm: {_means(scores['error'], '.2f')}",
                f"  bands of 50%, 80% and 95% held {held}",
            ]
        if "dice" in scores:
            lines.append(f"  mean Dice: {_means(scores['dice'], '.2f')}")
        if plans := scores.get("plan_coverage"):
            lines.append(f"The {part} that came back, in {counted(plans['patients'], 'patient')}:")
            lines.append(f"  mean share within: {_means(plans, '.1%')}")
    if single := summary["single"]:
        lines.append(
            f"With one visit, and so nothing to forecast: {counted(len(single), 'patient')}."
        )
    for name, cause in summary["failed"].items():
        lines += [f"Patient {name} failed: {line}" for line in cause.splitlines()]
    return "\n".join(lines)
