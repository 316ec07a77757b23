"""Tables of measurements, made ready for a fit: in the case's units, and split into conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from meshes import InputError
from meshes.parallel import Array
from meshes.scans.pictures import is_picture

from ...case.schema import Case
from ...notices import Notice, notice
from ...tables.measured.table import LeftOut, Measurements
from ...tables.numbers import is_number
from ...tables.sheets import Sheet
from .averaging import variation_along_y
from .binning import binned
from .conversion import convert, measured_role
from .description import description
from .grouping import codes, scans
from .microscopy import read_wells
from .populations import by_label, check_frames, read_populations, side_by_side
from .splitting import Groups, groups_of, unread_y


@dataclass(frozen=True)
class Observations:
    """A row a measurement, in the case's units.

    A `value` is a density as measured, not yet a fraction; or a width or radius, at position 0.
    In a field the `position` is x, and elsewhere `y` is zero.
    """

    time: Array
    position: Array
    y: Array
    value: Array
    weight: Array  # 1/sd, scaled to a mean square of 1
    replicate: Array  # its name
    population: Array  # its name, which is empty for all cells together

    def rows(self, chosen: Array) -> "Observations":
        return Observations(*(column[chosen] for column in vars(self).values()))

    @property
    def points(self) -> Array:
        return np.column_stack([self.position, self.y])


def _weights(table: Measurements, weighted: bool) -> Array:
    spread = table.columns.get("sd")
    if not weighted:
        if spread is not None:
            table.warnings.append(notice("unweighted-fit"))
        return np.ones(len(table.lines))
    if spread is None:
        raise InputError(
            f"fit.weighted needs a column sd in {table.title}. Add it, or drop the key."
        )
    known = spread > 0
    if not known.any():
        raise InputError(f"{table.title}: no sd is above zero. Drop fit.weighted.")
    # An sd of zero, as where every replicate was empty, would outweigh all else.
    floor = np.quantile(spread[known], 0.05)
    if not known.all():
        table.warnings.append(notice("replaced-sd", count=(~known).sum(), floor=floor))
    return 1 / np.where(known, spread, np.where(np.isnan(spread), np.median(spread[known]), floor))


def _drop_blanks(table: Measurements) -> None:
    needed = [role for role in table.columns if role != "sd"]
    usable = np.isfinite([table.columns[role] for role in needed]).all(axis=0)
    if not usable.any():
        raise InputError(f"{table.title}: no row has all of {', '.join(needed)}. Fill them in.")
    if not usable.all():
        table.warnings.append(
            notice(
                "blank-cells",
                count=(~usable).sum(),
                table=Path(table.title).name,
                line=table.lines[~usable].min(),
            )
        )
        table.left_out.append(
            LeftOut(
                f"the rows with a blank cell, from line {table.lines[~usable].min()} on",
                int((~usable).sum()),
            )
        )
        table.keep(usable)


def _as_profile(table: Measurements, case: Case, dim: int, groups: Groups) -> dict[str, Array]:
    columns = table.columns
    condition = groups.condition
    replicate = groups.replicate
    axes = [a for a in "xyz" if a in columns and (a != "z" or (dim == 3 and np.ptp(columns[a])))]
    if len(axes) < dim:
        raise InputError(
            f"model.law: the cells of {table.title} lie in a plane. Use a 2D law and domain."
        )
    time = scans(columns["time"], np.arange(len(condition)))
    image = codes(condition, replicate, groups.well, time)
    if case.fit.is_field and np.bincount(codes(columns["x"], columns["y"])).min() > 1:
        raise InputError(
            f"{table.title} repeats all its points, so they are no cells. Name its column of "
            "densities as fit.density_column."
        )
    points = np.column_stack([columns[a] for a in axes])
    position, density = binned(points, image, case, table.counted)
    if dim == 2 and not (case.fit.axes or case.domain.radius or case.output.profile):
        table.warnings += variation_along_y(image, columns["x"], columns["y"], None)
    first = np.repeat(np.unique(image, return_index=True)[1], len(position))
    return {
        "time": time[first],
        **dict(zip(("position", "y"), np.tile(position.T, len(density)), strict=False)),
        "value": density.ravel(),
        "weight": np.ones(len(first)),
        "replicate": replicate[first],
        "condition": condition[first],
    }


def _rows(table: Measurements, case: Case, dim: int, groups: Groups) -> dict[str, Array]:
    columns = table.columns
    weight = _weights(table, case.fit.weighted)
    if table.kind == "cells":
        return _as_profile(table, case, dim, groups)
    value = columns[measured_role(table)]
    others = [
        k
        for k, v in table.labels.items()
        if len(set(v)) > 5 and "." in "".join(v[:9]) and is_number(v[0])
    ]
    several = len(value) > 3 * len(np.unique(columns["time"]))
    if table.kind == "radius" and several and others and not case.fit.measured:
        raise InputError(
            f"{table.title}: found no column for the density among {others}. Give its "
            "heading as fit.density_column; or if the radii are those of spheroids, "
            'set fit.measured = "radius".'
        )
    if (y := unread_y(table, case)) is not None and not case.fit.axes:
        image = codes(columns["time"], groups.condition, groups.replicate)
        table.warnings += variation_along_y(image, columns["position"], y, value)
    places = {"position": columns.get("position", np.zeros(len(value)))}
    if case.fit.is_field:
        places = {"position": columns["x"], "y": columns["y"]}
    return {
        "time": columns["time"],
        **places,
        "value": value,
        "weight": weight,
        "replicate": groups.replicate,
        "condition": groups.condition,
    }


def _check_sheets(path: Path, tables: Sequence[tuple[str, Measurements]], case: Case) -> None:
    """The sheets of one file must be conditions, or else each of its own population."""
    sheets = dict.fromkeys((name, table.sheet) for name, table in tables)
    by_sheet = (case.fit.conditions or "").strip().casefold() == "sheet"
    if len(sheets) > len({name for name, _ in sheets}) and not by_sheet:
        names = ", ".join(dict.fromkeys(f"'{sheet}'" for _, sheet in sheets))
        raise InputError(
            f"fit.sheet: {path} has tables in the sheets {names}. Name one, or fit each with "
            'fit.conditions = "sheet".'
        )


def _tables(sources: Sequence[Path | Sheet], case: Case) -> list[tuple[str, Measurements]]:
    """Each with the name of its population."""
    paths = [source.path if isinstance(source, Sheet) else source for source in sources]
    read = [read_populations(source, case) for source in sources]
    if len({tuple(each) for each in read}) > 1:
        raise InputError("The tables have columns for different populations. Fit them apart.")
    is_distinct = len({path.name for path in paths}) == len(paths)
    tables = []
    origins = {}
    for path, found in zip(paths, read, strict=True):
        file = path.name if is_distinct else str(path)
        for name, table in ((name, each) for name, own in found.items() for each in own):
            for key, text in (("file", file), ("sheet", table.sheet)):
                table.labels.setdefault(key, [text] * len(table.lines))
            _drop_blanks(table)
            tables.append((name, table))
            origins[table.title] = path
    if not tables[0][0]:
        tables = by_label([table for _, table in tables], case)
    for path in paths:
        _check_sheets(path, [each for each in tables if origins[each[1].title] == path], case)
    return tables


def _from_their_own_starts(time: Array, well: Array) -> list[Notice]:
    """Shift the dated times of wells that were begun on different days."""
    courses = [time[well == k] for k in range(well.max() + 1)]
    starts = np.array([own.min() for own in courses])
    shortest = min(map(np.ptp, courses))
    if not 0 < 0.01 * np.ptp(time) < shortest or np.ptp(starts) < 0.002 * shortest:
        return []
    time -= starts[well]
    return [notice("staggered-wells")]


def _tidy(
    kind: str, conditions: dict[str, Observations], case: Case, weight: float
) -> dict[str, Any]:
    """In the case's units. `weight` is what the rows' weights were divided by."""
    rows = Observations(
        *map(np.concatenate, zip(*(vars(d).values() for d in conditions.values()), strict=True))
    )
    time, length = (f" ({case.units.time})", f" ({case.units.length})") if case.units else ("", "")
    columns: dict[str, Any] = {}
    if case.fit.conditions:
        columns[case.fit.conditions] = [name for name, own in conditions.items() for _ in own.time]
    columns |= {"replicate": rows.replicate.tolist(), f"time{time}": rows.time}
    if case.fit.is_field:
        columns |= {f"x{length}": rows.position, f"y{length}": rows.y, "density": rows.value}
    elif kind == "profile":
        columns |= {f"position{length}": rows.position, "density": rows.value}
    else:
        columns[f"{kind}{length}"] = rows.value
    columns |= {"sd": 1 / (weight * rows.weight)} if case.fit.weighted else {}
    return side_by_side(columns, rows.population) if rows.population[0] else columns


class Understood(NamedTuple):
    """What was measured, the rows of each condition by its name, and what was done to the tables.

    `tables` has a description of each, and `tidy` the columns of one table with all their rows.
    `sides` are those of the squares of a field that was counted here.
    """

    kind: str
    conditions: dict[str, Observations]
    warnings: list[Notice]
    tables: list[dict[str, Any]]
    tidy: Callable[[], dict[str, Any]]
    sides: Array | None


class _Read(NamedTuple):
    """As for `Understood`, with the columns of `Observations` and the `condition` of each file."""

    kind: str
    parts: list[dict[str, Array]]
    warnings: list[Notice]
    tables: list[dict[str, Any]]
    sides: Array | None
    is_dated: bool = False


def _read_pictures(sources: Sequence[Path | Sheet], case: Case, dim: int) -> _Read:
    paths = [source for source in sources if isinstance(source, Path) and is_picture(source)]
    if len(paths) < len(sources):
        raise InputError("data: some are pictures and some are tables. Fit them apart.")
    wells = read_wells(paths, case, dim)
    parts = [well.rows | {"population": np.full(len(well.rows["time"]), "")} for well in wells]
    warnings = [text for well in wells for text in well.warnings]
    sides = np.min([well.sides for well in wells], axis=0) if case.fit.is_field else None
    return _Read("profile", parts, warnings, [well.description for well in wells], sides)


def _read_tables(sources: Sequence[Path | Sheet], case: Case, dim: int) -> _Read:
    if case.fit.times:
        raise InputError("fit.times is for pictures, and a table has its own. Remove it.")
    populations, tables = zip(*_tables(sources, case), strict=True)
    first_date = min((t.columns["time"].min() for t in tables if t.dated), default=0.0)
    kinds = {table.kind.replace("cells", "profile") for table in tables}
    if len(kinds) > 1 or len({table.dated for table in tables}) > 1:
        raise InputError(
            "The tables differ in what they measure, or in having dates. Fit them apart."
        )
    for table in tables:
        convert(table, case, dim, first_date)
    check_frames(populations, tables)
    groups = [groups_of(table, case) for table in tables]
    parts = [_rows(table, case, dim, own) for table, own in zip(tables, groups, strict=True)]
    described = [description(table, case, own) for table, own in zip(tables, groups, strict=True)]
    for name, part, each in zip(populations, parts, described, strict=True):
        part["population"] = np.full(len(part["time"]), name)
        each |= {"population": name} if name else {}
    warnings = [w for table in tables for w in table.warnings]
    sides = None
    if case.fit.is_field and tables[0].kind == "cells":
        sides = np.min(
            [[np.diff(np.unique(p[k]))[:1].sum() for k in ("position", "y")] for p in parts], 0
        )
    return _Read(kinds.pop(), parts, warnings, described, sides, tables[0].dated)


def read_observations(sources: Sequence[Path | Sheet], case: Case, dim: int) -> Understood:
    read = _read_pictures if any(map(is_picture, sources)) else _read_tables
    kind, parts, warnings, described, sides, is_dated = read(sources, case, dim)
    rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    rows.setdefault("y", np.zeros(len(rows["time"])))
    condition = rows.pop("condition")
    size = float(np.sqrt(np.mean(rows["weight"] ** 2)))
    rows["weight"] = rows["weight"] / size
    if is_dated:
        warnings += _from_their_own_starts(rows["time"], codes(condition, rows["replicate"]))
    data = Observations(**rows)
    found = {}
    for name in dict.fromkeys(condition.tolist()):
        found[name] = own = data.rows(condition == name)
        own.time[:] = scans(own.time, codes(own.position, own.y, own.replicate, own.population))
    if len({name.casefold() for name in found}) < len(found):
        warnings.append(notice("similar-condition-names", names=", ".join(found)))
    tidy = partial(_tidy, kind, found, case, size)
    return Understood(kind, found, list(dict.fromkeys(warnings)), described, tidy, sides)
