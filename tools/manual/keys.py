"""docs/case-reference.md, from the schema of a case file."""

import inspect
import json
import types
import typing
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from femdiff.case import values
from femdiff.case.schema import Case
from tools.manual.docstrings import NOTICE, Docstring, UndocumentedError, page, prose, table

_PLAIN = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_NAMED = {"_file": "a file", "_scan": "an image", "_moment": "a time or date", "_label": "a label"}
_NAMED |= {"_wall_time": "a time", "start_of": "a date", "day_names": "true, or a list of days"}
_NAMED |= dict.fromkeys(["_later_moment", "_any_moment"], _NAMED["_moment"])
_NAMED |= {"_rate_or_formula": "a rate or a formula", "_number_or_formula": "a number or a formula"}
_NAMED |= {"_formula": "a formula", "_fitted": "a name"}
_NAMED |= {"_own_start": "a start", "_diffusivity_or_formula": "a diffusivity or a formula"}
_NAMED |= dict.fromkeys(["_condition", "_concentration"], "a value or a flux")
_NAMED["_modulus"] = "a number or a table"
_FRACTION = typing.get_args(values.Fraction)[-1]
_OPENING = """# Case reference

This page lists every key of a case file. A case is a text file in [TOML](https://toml.io) that
describes one problem: the model, the domain, the start and the times. Each heading below is one
of its tables, and only `[model]` and `[domain]` are always needed. `femdiff check CASE` tells
whether a case is valid, and `--set table.key=value` changes a key for one command.

Paths are relative to the case file, also in `--set`. A plain number is in the case's own units,
and a string such as `"1240 um^2/h"` is converted to them. The known units are nm, um or µm, mm,
cm and m; s, min, h, day, week, month and year; Gy; and cells. Where a key takes a list, a single
value will usually do. A label is a number in a label map, or the name of a segment in quotes.

If `time.start` is set, a moment may be a date such as `2026-03-02` or `2026-03-02T14:30:00`.
Lengths of time (`step`, `interval` and `half_life`) may not.

A key that is unknown, or does not fit the others, is refused. A command passes over `[fit]`,
`[calibrate]`, `[cohort]`, `[automaton]`, `[solver]` and `[petsc]` where they are not meant
for it."""


def _kind(annotation: Any, checks: list[Any]) -> str:
    """What a key takes, from its type and the validators on it."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _kind(parts[0], [*parts[1:], *checks])
    for function in (check.func for check in checks if hasattr(check, "func")):
        held = inspect.getclosurevars(function).nonlocals
        if "known" in held:
            return ", ".join(f'`"{word}"`' for word in held["known"])
        if "kind" in held or function.__name__ in _NAMED:
            return held["kind"].name if "kind" in held else _NAMED[function.__name__]
    if origin in (typing.Union, types.UnionType):
        return _kind(parts[0], checks)
    if origin in (list, dict):
        return f"a {'list' if origin is list else 'table'}, each {_kind(parts[-1], [])}"
    return "from 0 to 1" if _FRACTION in checks else _PLAIN.get(annotation, "a number")


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, []) else f"`{json.dumps(field.default)}`"


def _section_of(annotation: Any) -> type[values.Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, values.Section):
        return annotation
    return next(filter(None, map(_section_of, typing.get_args(annotation))), None)


def _rows(section: type[values.Section]) -> Iterator[tuple[str, ...]]:
    meanings: dict[str, str] = {}
    for base in section.__mro__[: section.__mro__.index(values.Section)]:
        for [key], text in Docstring.of(base, base.__name__).entries("Attributes"):
            meanings.setdefault(key, text)
    if odd := set(meanings) ^ set(section.model_fields):
        raise UndocumentedError(f"The keys of {section.__name__} and its docstring differ: {odd}.")
    for key, text in meanings.items():
        field = section.model_fields[key]
        yield f"`{key}`", _kind(field.annotation, field.metadata), _default(field), prose(text)


def keys_page() -> str:
    parts = [NOTICE.format("the schemas in femdiff/case"), _OPENING]
    for name, field in Case.model_fields.items():
        if section := _section_of(field.annotation):
            rows = table(("key", "value", "default", "meaning"), _rows(section))
            parts += [f"## {name}", prose(Docstring.of(section, name).text), rows]
        elif field.description:
            parts += [f"## {name}", prose(field.description)]
        else:
            raise UndocumentedError(f"The table [{name}] has no description.")
    return page(parts)
