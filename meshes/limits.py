"""Limits that catch a slip in a size before memory is taken."""

import os

from .errors import InputError

LIMITS = {"NODES": 3e7, "VOXELS": 5e8, "FRAMES": 1e4, "TABLE": 50}  # the last in MB


def limit_of(kind: str) -> float:
    """An environment variable can change it."""
    name = f"FEMDIFF_MAX_{kind}"
    try:
        return float(os.environ.get(name, LIMITS[kind]))
    except ValueError:
        raise InputError(f"{name} must be a number, not '{os.environ[name]}'.") from None


def check_size(kind: str, count: float, what: str, remedy: str) -> None:
    """Refuse a `count` above the limit of that kind."""
    limit = limit_of(kind)
    if not count <= limit:
        raise InputError(
            f"That makes about {count:.2g} {what}, over the limit of {limit:.2g}. {remedy}, or "
            f"raise the environment variable FEMDIFF_MAX_{kind}."
        )


def check_nodes(lengths: list[float], spacing: float, ranks: int = 1) -> None:
    """Refuse a `spacing` that would put too many nodes in a box with these sides."""
    count = 1 / ranks
    for length in lengths:
        count *= length / spacing + 1
    check_size("NODES", count, "nodes on one rank", "Use a larger spacing")
