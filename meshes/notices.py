"""Warnings, each with a short code that ends its text, as in "… were left out. [flat-cells]".

A package keeps the message of each code, and advice on it, in its notices.toml. The manual's page
of warnings is made from those files. Whatever holds warnings has the type `Notice`, so that mypy
refuses a text without a code.
"""

import re
import tomllib
from functools import cached_property
from pathlib import Path
from typing import NewType

Notice = NewType("Notice", str)
_CODE = re.compile(r" \[([a-z0-9-]+)\]$")


class Catalogue:
    """The warnings in the TOML file that has the name of a module's `__file__`."""

    def __init__(self, module: str) -> None:
        self._path = Path(module).with_suffix(".toml")

    @cached_property
    def entries(self) -> dict[str, dict[str, str]]:
        """By code: the `message`, the `advice`, and the `section` of the manual's page.

        Where the message is passed on from elsewhere, `shown` is how that page quotes it.
        """
        return tomllib.loads(self._path.read_text("utf-8"))

    def __call__(self, code: str, /, **values: object) -> Notice:
        """The message of that code, with `values` in its fields."""
        return Notice(f"{self.entries[code]['message'].format(**values)} [{code}]")


notice = Catalogue(__file__)


def prefixed(subject: object, warning: Notice) -> Notice:
    return Notice(f"{subject}: {warning}")


def code_of(warning: str) -> str | None:
    match = _CODE.search(warning)
    return match[1] if match else None


def message_of(warning: Notice) -> str:
    """Without its code, for a cause that is an error elsewhere."""
    return _CODE.sub("", warning)
