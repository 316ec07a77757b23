"""The femdiff command. Each subcommand is a short call of the Python interface."""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import femdiff

from .launch import launch
from .ranks import refuse, speaks

Arguments = argparse.Namespace
Action = Callable[[Arguments], tuple[str, bool]]


class _Parser(argparse.ArgumentParser):
    """Speaks on the first rank only."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if speaks():
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        sys.exit(refuse(f"{message}. See '{self.prog} --help'."))


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form model.p=0.9")
    return key, value


def _overrides(args: Arguments) -> dict[str, Any]:
    from .case.reading import parse_value

    return {key: parse_value(value) if value else None for key, value in args.set}


def _case(args: Arguments) -> "femdiff.Case":
    return femdiff.read_case(args.case, _overrides(args))


def _options(args: Arguments) -> dict[str, Any]:
    options = {"out": args.out, "overwrite": args.overwrite, "progress": not args.quiet}
    return {**options, "restart": args.restart} if "restart" in args else options


def _outcome(result: Any) -> tuple[str, bool]:
    from .printing import result_text

    return result_text(result.summary, result.folder), result.summary["finished"]


def _run(args: Arguments) -> tuple[str, bool]:
    """run, automaton or compare."""
    return _outcome(getattr(femdiff, args.command)(_case(args), **_options(args)))


def _sweep(args: Arguments) -> tuple[str, bool]:
    from .case.reading import parse_values

    vary: dict[str, list[Any]] = {}
    for key, values in args.vary:
        vary.setdefault(key, []).extend(parse_values(values))
    return _outcome(femdiff.sweep(_case(args), vary, **_options(args)))


def _fit(args: Arguments) -> tuple[str, bool]:
    return _outcome(femdiff.fit(_case(args), args.data, **_options(args)))


def _diffusivity(args: Arguments) -> tuple[str, bool]:
    keys = {
        key: getattr(args, key)
        for key in ("lattice", "p", "method", "rates", "cluster", "effort", "seed")
    }
    femdiff.diffusivity(**keys, **_options(args))
    return f"The table is {args.out}, and its plot is beside it.", True


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form 0.1,0.9,0.9") from None


def _add_diffusivity(commands: Any) -> None:
    text = "tabulate D(ρ) for a lattice and a rule"
    sub = commands.add_parser("diffusivity", help=text, description=text, allow_abbrev=False)
    sub.set_defaults(action=_diffusivity)
    sub.add_argument("--lattice", default="hex", help="hex (the default), fcc or hcp")
    sub.add_argument("--p", type=float, help="the paper's rule")
    sub.add_argument("--rates", type=_numbers, metavar="W0,W1,...", help="or a general rule")
    sub.add_argument(
        "--method", default="mean-field", help="mean-field (the default), variational or measured"
    )
    sub.add_argument(
        "--cluster", type=int, metavar="SITES", help="of the variational bound, up to 16"
    )
    sub.add_argument("--effort", type=float, help="of the measurement: 4 halves its errors")
    sub.add_argument("--seed", type=int, help="of the measurement; default 0")
    _add_output(sub, metavar="FILE.csv", help="for the table", required=True)


def _add_output(sub: Any, **out: Any) -> None:
    sub.add_argument("--out", **out)
    sub.add_argument("--overwrite", action="store_true", help="replace results that are there")
    sub.add_argument("--quiet", action="store_true", help="show no progress")


def _check(args: Arguments) -> tuple[str, bool]:
    from .printing import check_text

    return check_text(femdiff.check(_case(args), args.out, overwrite=args.overwrite)), True


def _demo(args: Arguments) -> tuple[str, bool]:
    from .demonstrations import list_demos
    from .printing import columns

    if args.name is None:
        return f"Run one with 'femdiff demo NAME':\n{columns(list_demos().items())}", True
    return _outcome(femdiff.demo(args.name, overrides=_overrides(args), **_options(args)))


def _parser() -> _Parser:
    parser = _Parser(
        prog="femdiff",
        description=femdiff.__doc__,
        epilog="Every command also runs under mpiexec. Exit status: 0 done, 1 the run failed or "
        "stopped early, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"femdiff {femdiff.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")

    def command(name: str, action: Action, text: str, case: bool = True) -> Any:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(action=action, command=name)
        if case:
            sub.add_argument("case", metavar="CASE", help="a case file, in TOML")
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            type=_setting,
            metavar="KEY=VALUE",
            help="change a key of the case, as in model.p=0.9; KEY= removes it",
        )
        _add_output(sub, metavar="DIR", help="for the results (default: under results/)")
        if action in (_run, _demo):
            sub.add_argument(
                "--restart",
                action="store_true",
                help="continue from the last checkpoint, if there is one",
            )
        return sub

    command("run", _run, "solve a case by finite elements")
    command("automaton", _run, "run the same case on the lattice")
    command("compare", _run, "run both, overlay them and give a verdict")
    command(
        "check",
        _check,
        "check a case and describe its mesh; with --out, write the mesh and a picture of it",
    )
    command("sweep", _sweep, "run a case over lists of values, and gather a table").add_argument(
        "--vary",
        action="append",
        required=True,
        type=_setting,
        metavar="KEY=A,B,...",
        help="as in model.p=0.5,0.95; give it again to run every combination",
    )
    command("fit", _fit, "estimate parameters from measured profiles").add_argument(
        "--data", required=True, metavar="TABLE", help="with the columns time, position and density"
    )
    _add_diffusivity(commands)
    demo = command("demo", _demo, "list the demos, or run one", case=False)
    demo.add_argument("name", nargs="?", metavar="NAME")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a batch job's locale may lack ρ
    return launch(lambda: args.action(args))
