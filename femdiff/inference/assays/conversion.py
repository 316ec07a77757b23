"""From the units, pixels, frames and dates of a table to the units of the case."""

from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.text import significant

from ... import units
from ...case.complaints import about
from ...case.schema import Case
from ...model.starts.sizes import ball_radius
from ...notices import notice
from ...tables.measured.roles import VALUES
from ...tables.measured.table import Measurements

_PIXELS = ("px", "pixel", "pixels")


def _factor(table: Measurements, role: str, kind: units.Kind, case: Case) -> float:
    """From the unit in a column's heading to the case's."""
    unit = table.units[role]
    pixel = case.fit.pixel
    if kind == units.LENGTH and (unit.casefold() in _PIXELS or (pixel and not unit)):
        if not pixel:
            raise InputError(f"fit.pixel: {table.title} is in pixels. Give the length of one.")
        return pixel
    if kind == units.LENGTH and pixel:
        raise InputError(f"fit.pixel: {table.title} is in {unit} already. Remove one of the two.")
    if unit == "%" and table.sheet and np.abs(table.columns[role]).max() < 1.5:
        table.warnings.append(notice("small-percentages", table=table.title))
        return 1.0
    if unit in ("", "-", "1") or (unit == "%" and role == "density"):
        return 0.01 if unit == "%" else 1.0
    with about(Path(table.title), role):
        return case.scale.factor(unit, kind)


def _settle_frames(table: Measurements, case: Case) -> None:
    """Take the column of times for frames where it is, and warn where it may be."""
    columns = table.columns
    unit = table.units.get("time", "").casefold()
    wells = [
        k
        for k, v in table.labels.items()
        if k.casefold().startswith("metadata") and len(set(v)) > 1
    ]
    if table.headings.get("frame") == "imagenumber" and wells:
        raise InputError(
            f"{table.title}: ImageNumber may run over several wells, since {wells[0]} varies. Add "
            "a column Metadata_Time, or name the times as fit.time_column."
        )
    if "time" not in columns:
        return
    if unit in ("frame", "frames") or (case.fit.frame_interval and not unit):
        columns["frame"] = columns.pop("time")
    elif case.fit.frame_interval:
        raise InputError(f"fit.frame_interval: {table.title} has times in {unit}. Remove it.")
    elif (
        not unit and table.headings.get("time", "time") not in ("time", "t")
    ) or table.headings.get("time") == "position t":
        times = np.unique(columns["time"])
        if times[0] in (0, 1) and (np.diff(times) == 1).all():
            also = " and remove the column's unit" if unit else ""
            table.warnings.append(notice("times-like-frames", table=table.title, also=also))


def measured_role(table: Measurements) -> str:
    """The column that is fitted, in any table but one of cells."""
    return next(role for role in VALUES if role in table.columns)


def _as_radii(table: Measurements, dim: int) -> None:
    if dim != 3 or "sd" in table.columns or table.columns["volume"].min() < 0:
        raise InputError(
            f'{table.title}: volumes need the domain "ball", no value below zero and no column of '
            "deviations. Correct that, or give radii."
        )
    table.columns["radius"] = ball_radius(table.columns.pop("volume"))


def convert(table: Measurements, case: Case, dim: int, first_date: float) -> None:
    """In place. Dates count from the `first_date`, and densities are per length^`dim`."""
    columns = table.columns
    if table.kind == "cells" and not (table.units["x"] or case.fit.pixel):
        if any(name.casefold() == "objectnumber" for name in table.labels):  # CellProfiler's
            table.units["x"] = "px"
        table.warnings.append(notice("no-coordinate-unit", table=table.title))
    _settle_frames(table, case)
    if (
        "time" in columns
        and not table.units["time"]
        and columns["time"].min() > max(2e4, 100 * np.ptp(columns["time"]))
    ):
        raise InputError(
            f"{table.title}: the times begin at {columns['time'].min():g}, like a spreadsheet's "
            "dates. Name their unit, as in 'time (day)'."
        )
    if table.dated:
        columns["time"] = columns["time"] - first_date
    kinds = {"time": units.TIME, "density": units.concentration(dim), "volume": units.VOLUME}
    factors = {
        role: _factor(table, role, kinds.get(role, units.LENGTH), case)
        for role in columns.keys() - {"sd", "frame"}
    }
    for role, factor in factors.items():
        values, places = np.unique(columns[role], return_inverse=True)
        columns[role] = np.array([significant(x * factor, 12) for x in values])[places]
    if "volume" in columns:
        _as_radii(table, dim)
    if "sd" in columns:
        columns["sd"] = columns["sd"] * factors[measured_role(table)]
    if "diameter" in columns and measured_role(table) == "diameter":
        columns["radius"] = columns.pop("diameter")
        for role in columns.keys() & {"radius", "sd"}:
            columns[role] = columns[role] / 2
    if "frame" in columns:
        if not case.fit.frame_interval:
            raise InputError(
                f"fit.frame_interval: {table.title} counts frames. Give the time between two."
            )
        columns["time"] = (columns["frame"] - columns["frame"].min()) * case.fit.frame_interval
