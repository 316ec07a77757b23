"""How a long ensemble is saved and resumed."""

from typing import Protocol

from .structure import Array


class Journal(Protocol):
    """Keeps the state of a run. Every rank makes the same calls, with the same arrays."""

    def load(self) -> dict[str, Array] | None:
        """The state to resume from, if any."""

    def due(self, finished: bool) -> bool:
        """Whether to save now."""

    def save(self, state: dict[str, Array]) -> None:
        """Keep `state`. To stop the run, raise an exception afterwards."""
