"""What the commands print."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..results.fit import left_out, table_rows
from ..results.labels import (
    MEASURES,
    calibration_groups,
    comparison_rows,
    dated,
    headline,
    match,
    unit,
)


def columns(rows: Iterable[tuple[str, str]]) -> str:
    rows = list(rows)
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"  {name:{width}}  {value}" for name, value in rows)


def result_text(summary: Mapping[str, Any], folder: Path | None) -> str:
    lines = [summary["conclusion"]] if "conclusion" in summary else []
    if "findings" in summary:
        lines += [*summary["findings"], *filter(None, [columns(comparison_rows(summary))])]
    if "scans" in summary:
        groups = calibration_groups(summary)
        if len(summary["scans"]) > 1:  # the report has them all
            del groups["Fit to the scans"]
        lines = [f"{name}:\n{columns(rows)}" for name, rows in groups.items()]
    if not lines and "mass" in summary:
        time = math.inf if summary["time"] is None else summary["time"]
        lines += [dated(time, summary), columns(headline(summary))]
    for table in (table for table in summary.get("tables", ()) if table["left_out"]):
        lines.append(f"Numbers of {table['table']} that are not used: {left_out(table)}.")
    where = f"Results are in {folder}"
    if folder and (folder / "report.html").exists():
        where += " (open report.html there in a browser)"
    return "\n".join([*filter(None, [summary.get("note")]), *lines, where])


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count > 95e7 else f"{math.ceil(count / 1e6)} MB"


def _processes(count: int) -> str:
    return "1 process" if count == 1 else f"{count} processes"


def _job_rows(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    job = found["job"]
    split, rank, host = (_size(job[f"memory_{k}"]) for k in ("split", "a_rank", "a_host"))
    return [
        ("nodes to solve", f"about {job['solved_nodes']:,}; we suggest {_processes(job['ranks'])}"),
        ("memory", f"about {_size(found['memory'])} in all, with {_processes(found['ranks'])}"),
        ("  made up of", f"{split} for the problem, {rank} per process and {host} per computer"),
        ("disk", f"about {_size(job['disk'])}"),
    ]


def _warnings(found: Mapping[str, Any]) -> str:
    return "".join(f"\nwarning: {text}" for text in found["warnings"])


def cohort_text(found: Mapping[str, Any]) -> str:
    """Of a cohort's check."""
    counted = "patients", "visits", "segmentations", "treatments", "forecasts"
    rows = [(name, f"{found[name]:,}") for name in counted]
    for table, headings in found["unused_columns"].items():
        rows += [("columns not used", f"{', '.join(headings)} (in {table})")] if headings else []
    return f"The cohort is valid.\n{columns(rows)}{_warnings(found)}"


def _condition(given: Any) -> str:
    kind, value = ("inflow", given["flux"]) if isinstance(given, dict) else ("held at", given)
    return f"{kind} {value}" if isinstance(value, str) else f"{kind} {value:g}"


def check_text(found: Mapping[str, Any], start: str = "") -> str:
    """`start` tells where the start comes from, if the case itself holds none."""
    units, dim, fixed = found["units"], found["dimension"], found["fixed"]
    held = {name: _condition(given) for name, given in fixed.items()}
    extent = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in found["extent"])
    mass = f"{found['mass']:.5g} {unit(units, dim)}"
    rows = [
        ("law", found["law"]),
        *found.get("formulas", {}).items(),
        *([("populations, substances", ", ".join(found["fields"]))] if "fields" in found else []),
        ("units", f"{units['length']}, {units['time']}"),
        ("mesh", f"{found['nodes']:,} nodes, {found['cell_count']:,} cells ({found['cell_type']})"),
        ("spacing", f"{found['spacing']:.4g} {unit(units, 1)}"),
        ("extent", f"{extent} {unit(units, 1)}"),
        (MEASURES[dim], f"{found['measure']:.7g} {unit(units, dim)}"),
        (
            "cell quality",
            "worst {worst:.2g}, mean {mean:.2g} (1 is regular)".format_map(found["quality"]),
        ),
        *(
            (f"region {name}", f"{size:.6g} {unit(units, dim)}")
            for name, size in found["regions"].items()
        ),
        *(
            (f"boundary {name}", f"{count:,} nodes, {held.get(name, 'closed')}")
            for name, count in found["boundaries"].items()
        ),
        *(
            (
                f"image of {key}",
                "{tissue:.1%} outside the tissue, {view:.1%} out of view".format_map(share),
            )
            for key, share in found["outside"].items()
        ),
        *([("registration", match(found["registration"]))] if found.get("registration") else []),
        ("start", start) if start else ("starting mass", mass),
        *_job_rows(found),
    ]
    written = f"\nThe mesh and its picture are in {found['folder']}" if found["folder"] else ""
    if found.get("registration"):
        written += (
            "\nLook at the overlay, registration.png."
            if written
            else "\nAdd --out to see the overlay."
        )
    tables = "".join(
        f"\nRead from {table['table']}:\n{columns(table_rows(table))}"
        for table in found.get("tables", ())
    )
    written += f"\nThe measurements as they are fitted are in {found['tidy']}" if tables else ""
    return f"The case is valid.\n{columns(rows)}{tables}{_warnings(found)}{written}"
