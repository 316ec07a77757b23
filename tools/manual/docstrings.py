"""Docstrings in Google's style, and the Markdown that they become."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_HEADING = re.compile(r"^(Args|Returns|Raises|Attributes|Methods|Example):\n", re.MULTILINE)
NOTICE = "<!-- `make references` writes this page from {}. Edit that instead. -->"


class UndocumentedError(Exception):
    pass


@dataclass(frozen=True)
class Docstring:
    text: str
    sections: dict[str, str]

    @classmethod
    def of(cls, thing: object, name: str) -> "Docstring":
        """Its own docstring: neither one that it inherits, nor the one that a dataclass invents."""
        own = thing.__doc__ or ""
        if not own.strip() or own.startswith(f"{getattr(thing, '__name__', '')}("):
            raise UndocumentedError(f"{name} is public, but has no docstring.")
        text, *parts = _HEADING.split(inspect.cleandoc(own))
        bodies = (textwrap.dedent(body).strip() for body in parts[1::2])
        return cls(text.strip(), dict(zip(parts[::2], bodies, strict=True)))

    def entries(self, section: str) -> list[tuple[list[str], str]]:
        """The names and the text of each entry, such as "a, b: text"."""
        items = re.split(r"\n(?=\S)", self.sections[section]) if section in self.sections else []
        pairs = (" ".join(item.split()).split(": ", 1) for item in items)
        return [([name.strip("*") for name in names.split(", ")], text) for names, text in pairs]


def prose(text: str) -> str:
    """Markdown for plain text, in which D* is no emphasis and <name> no tag."""
    paragraphs = []
    for paragraph in text.split("\n\n"):
        if paragraph.startswith("    "):
            paragraphs.append(fenced("text", textwrap.dedent(paragraph)))
            continue
        parts = re.split(r"(`[^`]*`)", paragraph)
        parts[::2] = (re.sub(r"([*<$])", r"\\\1", part) for part in parts[::2])
        paragraphs.append(re.sub(r"\bdocs/([\w-]+\.md)", r"[\1](\1)", "".join(parts)))
    return "\n\n".join(paragraphs)


def fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def ticked(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [" | ".join(cell.replace("|", "\\|") for cell in row) for row in rows]
    head = [" | ".join(heads), " | ".join(["---"] * len(heads))]
    return "\n".join(f"| {line} |" for line in [*head, *lines]) if lines else ""


def page(parts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, parts)) + "\n"
