"""A mesh file's bytes, whether or not it is compressed, and the numbers in its text."""

import codecs
import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..parallel import Array
from ..text import decode


def ending_of(path: Path) -> str:
    """The ending that names the format: ".msh" for both a.msh and A.MSH.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def cut_short(what: str) -> InputError:
    return InputError(f"it is cut short or damaged: {what}. Copy or export it again.")


@dataclass(frozen=True)
class Source:
    path: Path
    home: Path | None = None  # the folder of the first file, if another one named this

    @property
    def packed(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(2) == b"\x1f\x8b"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        opener: Any = gzip.open if self.packed else open
        try:
            with opener(self.path, "rb") as file:
                yield file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise cut_short(f"gzip says '{error}'") from None

    def data(self, limit: int = -1) -> bytes:
        with self.open() as file:
            return file.read(limit)

    def text(self) -> str:
        data = self.data()
        try:
            return decode(data)
        except UnicodeDecodeError:  # in a comment or a name, since numbers are ASCII
            return data.decode("latin-1").replace("\r\n", "\n")

    def plain(self) -> bytes:
        """For a format that may be binary: the bytes, but text as UTF-8 with Unix lines."""
        data = self.data()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        edited = b"\r" in data or data.startswith(codecs.BOM_UTF8)
        binary = b"\0" in data or b"binary" in data[:500].lower()
        return self.text().encode() if wide or (edited and not binary) else data

    def beside(self, name: str) -> "Source":
        """A file that this one names, from its own folder or from that of the first file."""
        home = self.home or self.path.parent
        relative = name.strip().strip("\"'").replace("\\", "/")
        for path in (self.path.parent / relative, home / relative):
            if path.is_file():
                return Source(path, home)
        raise InputError(f"it needs the file {name}, which is missing. Keep the two together.")

    @contextmanager
    def alone(self, data: bytes | None = None) -> Iterator[Path]:
        """The uncompressed file, or `data` in its place, in a folder of its own, for a library."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, self.path.name.lower().removesuffix(".gz"))
            if data is not None:
                path.write_bytes(data)
            elif self.packed:
                with self.open() as file, path.open("wb") as copy:
                    shutil.copyfileobj(file, copy)
            else:
                path.symlink_to(self.path.resolve())
            yield path


def numbers(words: Sequence[Any], dtype: type = float) -> Array:
    """An array of words, or of rows of words. Fortran's 1.5D+03 is understood."""
    try:
        return np.array(words, dtype=np.int64 if dtype is int else float)
    except (ValueError, OverflowError) as error:
        if dtype is float and "'" in str(error) and "d" in str(error).partition("'")[2].lower():
            return numbers(np.char.replace(np.char.lower(words), "d", "e").tolist())
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise cut_short(f"a table of numbers cannot be read ({cause})") from None


def take(lines: Sequence[Any], first: int, count: int, what: str) -> Any:
    """`count` lines from the `first`, which must all be there."""
    if not 0 <= count <= len(lines) - first:
        raise cut_short(f"it announces {count} {what}, but holds fewer")
    return lines[first : first + count]


def rows_of(labels: Array, wanted: Array, what: str = "node") -> Array:
    """Where each of the `wanted` stands among the file's `labels`, in any order and with gaps."""
    if (missing := wanted[~np.isin(wanted, labels)]).size:
        raise cut_short(f"it refers to the {what} {missing[0]}, which it does not define")
    order = np.argsort(labels, kind="stable")
    return order[np.searchsorted(labels[order], wanted)]


def check_labels(labels: Array, points: Array) -> None:
    """Refuse two nodes of one number, as when files were pasted together."""
    if (twice := labels[(points != points[rows_of(labels, labels)]).any(axis=1)]).size:
        raise InputError(f"it puts the node {twice[0]} in two places. Renumber its nodes.")
