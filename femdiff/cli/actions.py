"""From a command's parsed arguments to its Python call, and the text that it prints."""

import argparse
from importlib import import_module
from typing import Any

import femdiff

Arguments = argparse.Namespace


def _overrides(args: Arguments) -> dict[str, Any]:
    from ..case.reading import parse_value

    return {key: parse_value(value) if value else None for key, value in args.set}


def _case(args: Arguments) -> "femdiff.Case":
    return femdiff.read_case(args.case, _overrides(args))


def _options(args: Arguments) -> dict[str, Any]:
    options = {"out": args.out, "overwrite": args.overwrite, "progress": not args.quiet}
    return {**options, "restart": args.restart} if "restart" in args else options


def _outcome(result: Any) -> tuple[str, bool]:
    from .printing import result_text

    return result_text(result.summary, result.folder), result.summary["finished"]


def run(args: Arguments) -> tuple[str, bool]:
    """Any command with the arguments of `run`."""
    command = getattr(import_module(f"femdiff.commands.{args.command}"), args.command)
    return _outcome(command(_case(args), **_options(args)))


def sweep(args: Arguments) -> tuple[str, bool]:
    from ..case.reading import parse_values

    vary: dict[str, list[Any]] = {}
    for key, values in args.vary:
        vary.setdefault(key, []).extend(parse_values(values))
    return _outcome(femdiff.sweep(_case(args), vary, **_options(args)))


def cohort(args: Arguments) -> tuple[str, bool]:
    study = femdiff.cohort(_case(args), args.visits, treatments=args.treatments, **_options(args))
    return _outcome(study)


def fit(args: Arguments) -> tuple[str, bool]:
    return _outcome(femdiff.fit(_case(args), args.data, **_options(args)))


def diffusivity(args: Arguments) -> tuple[str, bool]:
    names = "lattice p method rates cluster effort seed astrocytes astrocyte_weight deformation"
    keys = {key: getattr(args, key) for key in names.split()}
    femdiff.diffusivity(**keys, **_options(args))
    return f"The table is {args.out}, and its plot is beside it.", True


def _start(case: "femdiff.Case") -> str:
    """Where the start comes from, if the case leaves it to a calibration or a fit."""
    if case.starts_from_scans:
        return "found from the scans, by `femdiff calibrate`"
    if case.fit.free and "initial" not in case.model_fields_set:
        return "taken from the first time in the data, by `femdiff fit`"
    return ""


def check(args: Arguments) -> tuple[str, bool]:
    from .printing import check_text, cohort_text

    case = _case(args)
    tables = {"data": args.data, "visits": args.visits, "treatments": args.treatments}
    found = femdiff.check(case, args.out, overwrite=args.overwrite, **tables)
    return cohort_text(found) if args.visits else check_text(found, _start(case)), True


def demo(args: Arguments) -> tuple[str, bool]:
    from ..commands.demo import list_demos
    from .printing import columns

    if args.name is None:
        return f"Run one with 'femdiff demo NAME':\n{columns(list_demos().items())}", True
    return _outcome(femdiff.demo(args.name, overrides=_overrides(args), **_options(args)))
