"""docs/warnings.md, from the headings in warnings.md and each package's notices.toml."""

import re
from collections.abc import Iterator
from pathlib import Path

import femdiff.notices
import meshes.notices

from .docstrings import NOTICE, UndocumentedError, page, prose


def _entry(code: str, entry: dict[str, str]) -> Iterator[str]:
    message = re.sub(r"\{[^{}]*\}", "…", entry.get("shown", entry["message"]))
    opening = re.split(r"(?<=\.) (?=[A-Z])", message)[0]  # the advice says the rest at length
    yield f"- **`{code}`**" + ("" if opening == "…" else f": {prose(opening)}")
    yield "\n".join(f"  {line}" for line in entry["advice"].splitlines())


def warnings_page() -> str:
    entries = meshes.notices.notice.entries | femdiff.notices.notice.entries
    parts = [NOTICE.format("each package's notices.toml and tools/manual/warnings.md")]
    for section in re.split(r"\n(?=#)", Path(__file__).with_suffix(".md").read_text("utf-8")):
        heading = section.partition("\n")[0].lstrip("# ")
        parts.append(section.strip())
        for code in [code for code, entry in entries.items() if entry["section"] == heading]:
            parts += _entry(code, entries.pop(code))
    if entries:
        raise UndocumentedError(f"These warnings name no heading of the page: {list(entries)}.")
    return page(parts)
