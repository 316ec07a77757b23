"""The errors of a run, and the log of its warnings."""

import logging
from collections.abc import Sequence
from typing import Any

from meshes import InputError as InputError


class SolverError(RuntimeError):
    """The solver did not converge. What had been saved until then is intact."""


def announce(comm: Any, warnings: Sequence[str]) -> Sequence[str]:
    """Log warnings on rank 0 of `comm`, and return them."""
    for text in warnings if comm.rank == 0 else ():
        logging.getLogger("femdiff").warning(text)
    return warnings
