"""The femdiff command. Each subcommand is a short call of the Python interface."""

import sys
from collections.abc import Sequence

from ..clashes import clash


def main(argv: Sequence[str] | None = None) -> int:
    if complaint := clash():  # before anything imports `meshes`
        print(f"error: {complaint}", file=sys.stderr)
        return 2
    from ..errors import ON_COMMAND_LINE
    from .launch import launch
    from .parser import build_parser

    args = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a batch job's locale may lack ρ
    before = ON_COMMAND_LINE.set(True)
    try:
        return launch(lambda: args.action(args), whole_process=argv is None)
    finally:
        ON_COMMAND_LINE.reset(before)
