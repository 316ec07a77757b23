"""The error for bad input, and the wording that goes with it."""

import difflib
import math
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    It is a kind of `ValueError`, and under MPI it is raised on every rank. `femdiff.InputError` and
    `meshes.InputError` are the same class.

    Example:
        >>> try:
        ...     meshes.box(10, spacing=0)
        ... except meshes.InputError as error:
        ...     print(error)
        spacing must be greater than 0, not 0.
    """


@contextmanager
def about_file(path: object) -> Iterator[None]:
    """Put a file's name in front of any complaint from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def choices(name: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest match, and all that exist."""
    names = [str(k) for k in known]
    if not names:
        return "There are none to choose from."
    folded = {text.casefold(): text for text in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f"Did you mean '{folded[close[0]]}'? " if close else ""
    return f"{hint}Choose from: {', '.join(names)}."


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {reprlib.repr(value)}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}, not {float(value):g}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be greater than 0, not {result:g}.")
    return result
