"""Following a tutorial from an empty folder.

A block whose introduction ends in "as `NAME`:" is saved as that file. An `sh` block is run, and the
`text` block directly after it is all that it prints, on both streams. Line breaks do not count, and
"…" stands for anything but a warning. Whatever is random has a seed, so a number may differ only by
rounding: by 1%, or by one in its last decimal place.
"""

import re
from pathlib import Path

import pytest

from tests.helpers import write
from tests.manual import shell

BLOCK = re.compile(r"(.*?)^```(\w*)\n(.*?)^```\n", re.S | re.M)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")


def close(shown, printed):
    decimals = shown.partition(".")[2]
    last = 1.001 * 10 ** -len(decimals) if decimals else 0
    expected, found = (float(number.replace(",", "")) for number in (shown, printed))
    return found == pytest.approx(expected, rel=0.01, abs=last)


def matches(shown, printed):
    parts = NUMBER.split(" ".join(shown.split()))
    words = (re.escape(part).replace("…", "(?:(?!warning:).)*") for part in parts[::2])
    found = re.fullmatch(NUMBER.pattern.join(words), " ".join(printed.split()))
    return bool(found) and all(map(close, parts[1::2], found.groups()))


def printed_by(script):
    log = Path("../printed.txt")
    try:
        shell(f"exec >{log} 2>&1\n{script}")
    except AssertionError:
        pytest.fail(script + log.read_text())
    return log.read_text()


def follow_tutorial(page, codes=True):
    """Without `codes`, the page shows each warning without the code that ends it."""
    blocks = BLOCK.findall(page.read_text())
    while blocks:
        prose, language, code = blocks.pop(0)
        if saved := re.search(r"as `([^`]+)`:\s*\Z", prose):
            write(saved[1], code)
            continue
        assert language == "sh", f"This block is neither saved, run nor printed:\n{code}"
        has_output = blocks and blocks[0][1] == "text" and not blocks[0][0].strip()
        shown = blocks.pop(0)[2] if has_output else ""
        printed = printed_by(code)
        if not codes:
            printed = re.sub(r"(?m) \[[a-z0-9-]+\]$", "", printed)
        assert matches(shown, printed), f"{code}printed:\n{printed}but the page shows:\n{shown}"
