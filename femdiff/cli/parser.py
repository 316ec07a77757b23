"""The commands and their flags."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import femdiff
from meshes.parallel.launchers import refuse, speaks

from . import actions
from .actions import Arguments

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


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form 0.1,0.9,0.9") from None


def _add_output(sub: Any, **out: Any) -> None:
    sub.add_argument("--out", **out)
    sub.add_argument(
        "--overwrite",
        action="store_true",
        help="replace earlier results, once the new input has been accepted",
    )
    sub.add_argument("--quiet", action="store_true", help="show no progress")


def _add_case(sub: Any, case: bool = True, restart: bool = False) -> None:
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
    _add_output(
        sub,
        metavar="DIR",
        help="the folder for the results (default: results/ and the name of the case)",
    )
    if restart:
        text = "continue from the last checkpoint, if there is one"
        sub.add_argument("--restart", action="store_true", help=text)


def _run(sub: Any) -> Action:
    _add_case(sub, restart=True)
    return actions.run


def _add_cohort(sub: Any, required: bool) -> None:
    text = "a cohort's text table or workbook, with a row for each"
    sub.add_argument("--visits", required=required, metavar="TABLE", help=f"{text} scan")
    sub.add_argument("--treatments", metavar="TABLE", help=f"{text} treatment")


def _add_data(sub: Any, required: bool) -> None:
    text = "a text table, a workbook, or a PNG or TIFF; repeat it for several"
    sub.add_argument("--data", action="append", required=required, metavar="TABLE", help=text)


def _cohort(sub: Any) -> Action:
    _add_case(sub)
    _add_cohort(sub, required=True)
    return actions.cohort


def _check(sub: Any) -> Action:
    _add_case(sub)
    _add_data(sub, required=False)
    _add_cohort(sub, required=False)
    return actions.check


def _sweep(sub: Any) -> Action:
    _add_case(sub)
    sub.add_argument(
        "--vary",
        action="append",
        required=True,
        type=_setting,
        metavar="KEY=A,B,...",
        help="as in model.p=0.5,0.95; give it again to run every combination",
    )
    return actions.sweep


def _fit(sub: Any) -> Action:
    _add_case(sub)
    _add_data(sub, required=True)
    return actions.fit


def _demo(sub: Any) -> Action:
    _add_case(sub, case=False, restart=True)
    sub.add_argument("name", nargs="?", metavar="NAME", help="the demo; without it, all are listed")
    return actions.demo


def _diffusivity(sub: Any) -> Action:
    sub.add_argument("--lattice", default="hex", help="hex (the default), fcc or hcp")
    sub.add_argument(
        "--p", type=float, help="the paper's rule: the probability of a hop that keeps contact"
    )
    sub.add_argument(
        "--rates",
        type=_numbers,
        metavar="W0,W1,...",
        help="or a general rule: the probability of a hop with 0, 1, ... full common neighbours",
    )
    sub.add_argument(
        "--method", default="mean-field", help="mean-field (the default), variational or measured"
    )
    sub.add_argument(
        "--cluster",
        type=int,
        metavar="SITES",
        help="the size of the variational bound's cluster, up to 16",
    )
    sub.add_argument(
        "--effort", type=float, help="the length of the measurement: 4 halves its errors"
    )
    sub.add_argument("--seed", type=int, help="the random seed of the measurement; default 0")
    sub.add_argument(
        "--astrocytes",
        type=float,
        metavar="SHARE",
        help="the share of the sites with an astrocyte, from 0 to 1",
    )
    sub.add_argument(
        "--astrocyte-weight", type=float, metavar="G", help="the weight of a hop onto an astrocyte"
    )
    sub.add_argument(
        "--deformation",
        type=float,
        metavar="STEPS",
        help="how far each site may be moved, up to 0.5",
    )
    _add_output(sub, metavar="FILE.csv", help="the file for the table", required=True)
    return actions.diffusivity


# The commands whose arguments are not those of `run`.
_ARGUMENTS = {
    "check": _check,
    "cohort": _cohort,
    "demo": _demo,
    "diffusivity": _diffusivity,
    "fit": _fit,
    "sweep": _sweep,
}


def _commands() -> dict[str, str]:
    """Each command's name and summary, `run` first. Importing its file would start MPI."""
    files = Path(__file__).parents[1].glob("commands/[a-z]*.py")
    return {
        file.stem: file.read_text("utf-8").partition("\n")[0].strip('"')
        for file in sorted(files, key=lambda file: (file.stem != "run", file.stem))
    }


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="femdiff",
        description=femdiff.__doc__,
        epilog="Every command also runs under mpiexec. Exit status: 0 done, 1 the run failed or "
        "stopped early, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"femdiff {femdiff.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")
    for name, text in _commands().items():
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=name, action=_ARGUMENTS.get(name, _run)(sub))
    return parser
