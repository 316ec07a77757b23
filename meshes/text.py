"""Text as people and Windows save it, and numbers as people write them."""

import codecs
import re
from contextlib import suppress

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows' code pages: Western, Japanese, Chinese, Korean, Cyrillic and Central European.
_PAGES = ("cp1252", "cp932", "gbk", "cp949", "big5", "cp1251", "cp1250")
_RARE_IN_THE_WEST = re.compile(rb"[\x81-\x84\x86-\x90]|[\x80-\xff]{4}")


def decodings(raw: bytes) -> list[str]:
    """UTF-8, 16 or 32, with or without a byte-order mark; failing those, each code page that fits.

    The likeliest comes first. The code pages agree on digits, and a misread name fails to match.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        texts = [raw.decode(encoding or "utf-8")]
    except UnicodeDecodeError:
        texts = []
        first = bool(_RARE_IN_THE_WEST.search(raw))
        for page in () if encoding else (*_PAGES[first:], *_PAGES[:first]):
            with suppress(UnicodeDecodeError):
                texts.append(raw.decode(page))
        if not texts:
            raise
    bare = (text.lstrip("\ufeff").rstrip("\x1a") for text in texts)
    return [text.replace("\r\n", "\n").replace("\r", "\n") for text in bare]


def decode(raw: bytes) -> str:
    return decodings(raw)[0]


def significant(value: float, digits: int) -> float:
    """Rounded to that many significant digits, so that it prints with no more."""
    return float(f"{value:.{digits}g}")
