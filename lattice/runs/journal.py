"""How a long ensemble is saved and resumed."""

from typing import Protocol

from ..structure import Array

OWN = "own_"


class Journal(Protocol):
    """Keeps the state of a run. Every rank makes the same calls, with the same arrays.

    The exception is an array whose name begins with `OWN`. The ranks' rows of it are saved end to
    end, and each rank loads some of them.
    """

    def load(self) -> dict[str, Array] | None:
        """The state to resume from, if any."""

    def due(self, finished: bool) -> bool:
        """Whether to save now."""

    def save(self, state: dict[str, Array]) -> None:
        """Keep `state`. To stop the run, raise an exception afterwards."""
