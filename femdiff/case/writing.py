"""From a case back to tables and text, with its times counted from another moment."""

from typing import Any

from meshes.text import significant

from . import dates
from .schema import Case

_MOMENTS = {
    "time": ("end", "save"),
    "follow_up": ("time",),
    "scan": ("time",),
    "treatment": ("time", "times", "start"),
}


def _later(value: Any, by: float) -> Any:
    return (
        [_later(v, by) for v in value] if isinstance(value, list) else significant(value + by, 12)
    )


def tables_of(case: Case, later: float = 0.0) -> dict[str, Any]:
    """In the case's units, with whole paths. Each moment's number grows by `later`; dates stay."""
    tables = case.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for scan in tables.get("scan", ()):
        scan.setdefault("time", 0.0)
    for name, keys in _MOMENTS.items():
        entries = tables.get(name, [])
        for table in entries if isinstance(entries, list) else [entries]:
            table.update({key: _later(table[key], later) for key in keys if key in table})
    time = tables.setdefault("time", {})
    if "save" in time:
        time["save"] = [moment for moment in time["save"] if moment > 0]
    if case.time.start:
        time["start"] = dates.written(dates.date_of(-later, case.time.start, case.scale))
    return {name: table for name, table in tables.items() if table != []}


def case_text(tables: dict[str, Any], comment: str) -> str:
    import tomlkit

    document = tomlkit.item(tables)
    if "centers" in tables.get("initial", {}):
        document["initial"]["centers"].multiline(True)
    return "".join(f"# {line}\n" for line in comment.splitlines()) + "\n" + tomlkit.dumps(document)
