"""The case file that goes with each input."""

import tomlkit

from tests.helpers import write

BRIEF = {
    "units": {"length": "mm", "time": "day"},
    "model": {"p": 0.5, "diffusivity": 0.13},
    "initial": {"value": 0.5},
    "time": {"end": 0.01},
    "output": {"report": False},
}


def write_case(**tables):
    """A brief run from a density of 0.5. Each table replaces the usual one, and None drops it."""
    write("case.toml", tomlkit.dumps({k: v for k, v in (BRIEF | tables).items() if v is not None}))
