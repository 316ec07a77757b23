"""docs/commands.md, from the parser of the command line."""

import argparse
from collections.abc import Iterator

from femdiff.cli.parser import build_parser
from tools.manual.docstrings import NOTICE, UndocumentedError, fenced, page, prose, table

_OPENING = """# Command reference

This page lists the commands of the `femdiff` program and their options; `femdiff COMMAND --help`
prints the same. A `CASE` is a [case file](case-reference.md). Every command also runs on several
ranks, as in `mpiexec -n 4 femdiff run case.toml`, and is a [Python function](python.md#femdiff)
of the same name.

The exit status is 0 when the command is done, 1 when the run failed or stopped early, and 2 for
bad input. `femdiff --version` prints the version."""


def _entry(name: str, parser: argparse.ArgumentParser) -> Iterator[str]:
    rows = []
    for action in parser._actions:
        if not action.help:
            raise UndocumentedError(f"The argument {action.dest} of {name} has no help.")
        value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper())
        if action.dest != "help":
            rows.append(
                (f"`{' '.join([*action.option_strings, value]).strip()}`", prose(action.help))
            )
    # The same at any width of the terminal.
    parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=95)
    usage = parser.format_usage().replace("usage: ", " " * 7).replace("\n" + " " * 7, "\n")
    yield from (f"## {name}", prose(parser.description or ""), fenced("text", usage.strip()))
    yield table(("argument", "meaning"), rows)


def commands_page() -> str:
    [commands] = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    entries = (part for item in commands.choices.items() for part in _entry(*item))
    return page([NOTICE.format("femdiff/cli/parser.py"), _OPENING, *entries])
