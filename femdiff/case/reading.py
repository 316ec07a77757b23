"""From the text of a case file to a checked `Case`."""

import copy
import tomllib
from collections.abc import Mapping, MutableMapping
from datetime import date
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm, on_root, raise_on_all_ranks

from ..text import parse_toml, read_text
from ..units import Scale
from . import dates
from .clinical_schema import BALL
from .complaints import about
from .formulas import terms_of
from .schema import Case, UnitsSection
from .values import fold_keys


def parse_value(text: str) -> Any:
    """What follows the = of `--set`: a TOML value, or else the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except tomllib.TOMLDecodeError:
        return text.strip()
    return parsed["value"] if len(parsed) == 1 else text


def parse_values(text: str) -> list[Any]:
    """What follows the = of `--vary`: values between commas, each of which may be a list."""
    values = parse_value(f"[{text}]")
    if isinstance(values, list):
        return values
    parts: list[str] = []
    for part in text.split(","):
        if parts and parts[-1].count("(") > parts[-1].count(")"):  # within a formula's brackets
            part = f"{parts.pop()},{part}"
        parts.append(part)
    return [parse_value(part) for part in parts]


def plain(value: Any) -> Any:
    """A copy, with NumPy's numbers and arrays as Python's, and dates as text."""
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, list):
        return [plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else copy.deepcopy(value)


def override(tables: MutableMapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set dotted keys in place. The value None removes a key."""
    for dotted, value in overrides.items():
        place: Any = tables
        *parents, last = (part.strip() for part in dotted.split("."))
        for parent in parents:
            if isinstance(place, list) and parent.isdecimal() and 0 < int(parent) <= len(place):
                place = place[int(parent) - 1]
            elif isinstance(place, list):
                place = next((each for each in place if _entry(each, "name") == parent), None)
            elif isinstance(place, MutableMapping):
                place = place.setdefault(_spelling(place, parent), {})
            else:
                place = None
        if not isinstance(place, MutableMapping):
            raise InputError(
                f"Cannot set {dotted}: it is in no table. Treatments go by number, "
                "as in treatment.1.dose, and so do scans. A population may go by its name."
            )
        if value is None:
            place.pop(_spelling(place, last), None)
        else:
            place[_spelling(place, last)] = value


def _spelling(table: Mapping[str, Any], key: str) -> str:
    return key if key in table else next((k for k in table if k.casefold() == key.casefold()), key)


def parse_case(text: str, path: Path, overrides: Mapping[str, Any] | None = None) -> Case:
    """Check the text of the case file at `path`."""
    with about(path):
        tables = parse_toml(text)
    return _checked(tables, path, overrides or {})


def checked_case(tables: dict[str, Any], path: Path) -> Case:
    """As if a file there held these tables."""
    return _checked(copy.deepcopy(tables), path, {})


def changed(case: Case, overrides: Mapping[str, Any]) -> Case:
    """A case with new values for some dotted keys."""
    return _checked(copy.deepcopy(case._tables), case.path, overrides)


def _entry(table: object, key: str) -> object:
    first = table[0] if isinstance(table, list) and table else table
    return fold_keys(first).get(key) if isinstance(first, dict) else None


def _start(tables: Mapping[str, object], scale: Scale) -> str | None:
    """The date of time 0, which every table needs for its dates; by default the first scan's."""
    start = _entry(tables.get("time"), "start")
    if start is None and (start := dates.as_date(_entry(tables.get("scan"), "time"))) is None:
        return None
    if scale.seconds is None:
        raise InputError('Dates need a real unit of time. Add [units], say time = "day".')
    return dates.start_of(start)


def _with_ball(tables: dict[str, Any], scale: Scale) -> dict[str, Any]:
    """Sizes alone need no domain. Nor does a cohort's case, which has neither start nor end."""
    scans = tables.get("scan", [])
    scans = scans if isinstance(scans, list) else [scans]
    timed = any(_entry(tables.get("time"), key) for key in ("end", "steady"))
    shared = "units" in tables and not (timed or tables.keys() & {"scan", "initial", "fit"})
    sized = not all(_entry(scan, "segmentation") for scan in scans)
    if "domain" in tables or not (sized or shared):
        return tables
    scale.require_real()
    return {**tables, "domain": BALL}


def _field_names(tables: Mapping[str, Any]) -> set[str]:
    """Of the populations and substances, however malformed their tables are."""
    listed = [tables.get(key) for key in ("population", "substance")]
    entries = [entry for each in listed for entry in (each if isinstance(each, list) else [each])]
    return {str(name) for entry in entries if (name := _entry(entry, "name"))}


def _checked(tables: dict[str, Any], path: Path, overrides: Mapping[str, Any]) -> Case:
    with about(path):
        override(tables, {key: plain(value) for key, value in overrides.items()})
        tables = fold_keys(tables)
    with about(path, "units"):
        scale = (
            UnitsSection.model_validate(tables["units"]).scale() if "units" in tables else Scale()
        )
    given = tables.get("parameters")
    with about(path, "time.start"):
        context = {
            "scale": scale,
            "folder": path.parent,
            "start": _start(tables, scale),
            "scanned": bool(tables.get("scan")),
            "names": set(given if isinstance(given, dict) else ()),
            "fields": _field_names(tables),
        }
    with about(path):
        case = Case.model_validate(_with_ball(tables, scale), context=context)
    if context["start"] and not case.time.start:
        case = case.model_copy(
            update={"time": case.time.model_copy(update={"start": context["start"]})}
        )
    case._path = path
    case._scale = scale
    case._tables = tables
    terms_of(case)  # so that a slip shows before any mesh is built
    return case


def read_case(
    path: str | Path, overrides: Mapping[str, Any] | None = None, comm: Comm = MPI.COMM_WORLD
) -> Case:
    """Read and check a case file, to pass to `run` or another command.

    Args:
        path: the TOML file. Paths within it are relative to its folder.
        overrides: new values by dotted keys, as in `{"model.p": 0.9}`. The value `None` removes a
            key. Treatments and scans go by number from 1, as in `"treatment.1.dose"`. A nibabel
            image may stand for a path, and is then saved in femdiff's cache.
        comm: the MPI ranks that make this call together.

    Example:
        >>> case = femdiff.read_case("case.toml", {"time.end": 25})
        >>> femdiff.run(case).times
        [0.0, 25.0]
    """
    text = on_root(comm, lambda: read_text(Path(path)))
    with raise_on_all_ranks(comm):
        case = parse_case(text, Path(path), overrides)
    return case
