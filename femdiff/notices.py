"""The warnings of femdiff itself, and the log that a run keeps of all warnings."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import meshes.notices
from meshes import InputError
from meshes.errors import choices
from meshes.notices import Catalogue, code_of
from meshes.notices import Notice as Notice
from meshes.parallel import Comm

notice = Catalogue(__file__)


def checked_codes(codes: str | Iterable[str]) -> list[str]:
    """Codes as a user gives them, with or without the brackets in which they are printed."""
    checked = []
    for given in [codes] if isinstance(codes, str) else codes:
        code = str(given).strip().strip("[]").casefold()
        known = notice.entries | meshes.notices.notice.entries
        if code not in known:
            hint = choices(code, known).partition("Choose from")[0]
            raise InputError(
                f"No warning has the code '{given}'. {hint}The code ends each warning, in brackets."
            )
        checked.append(code)
    return checked


def warnings_in(summary: Mapping[str, Any]) -> list[Notice]:
    """The silenced ones too."""
    return [*summary["warnings"], *summary.get("silenced", ())]


class WarningLog:
    """Keeps each warning once, and unless it is `quiet` logs it on rank 0.

    Those whose codes are to be `silence`d are kept apart, and never logged.
    """

    def __init__(self, comm: Comm, silence: Sequence[str] | None, quiet: bool = False) -> None:
        self._silence = silence or ()
        self._speaks = comm.rank == 0 and not quiet
        self.shown: list[Notice] = []
        self.silenced: list[Notice] = []

    def add(self, warnings: Iterable[Notice]) -> None:
        for text in warnings:
            if text in self.shown or text in self.silenced:
                continue
            if code_of(text) in self._silence:
                self.silenced.append(text)
                continue
            self.shown.append(text)
            if self._speaks:
                logging.getLogger("femdiff").warning(text)

    def summary(self) -> Any:
        """Its keys in a summary."""
        silenced = {"silenced": list(self.silenced)} if self.silenced else {}
        return {"warnings": list(self.shown), **silenced}
