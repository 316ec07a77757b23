"""A results folder, whose files appear whole or not at all."""

import csv
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from meshes import InputError
from meshes.parallel import Comm, on_root

FORMAT = 1
RESULTS = (
    "summary.json",
    "series.csv",
    "probes.csv",
    "profile.csv",
    "density.xdmf",
    "density.nii.gz",
    "density-t[0-9]*.nii.gz",
    "segmentation.nii.gz",
    "segmentation-t[0-9]*.nii.gz",
    "report.html",
    "comparison.csv",
    "fields/mesh.h5",
    "fields/density-[0-9]*.h5",
)


def partial_name(path: Path) -> Path:
    """Where a file stays until it is complete. The ending is kept, as some writers go by it."""
    return path.with_name(f".partial-{path.name}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, whose file takes the place of `path` once the block has succeeded."""
    partial = partial_name(path)
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def table_text(columns: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    lists = (c if isinstance(c, list) else np.asarray(c).tolist() for c in columns.values())
    writer.writerows(zip(*(map(_inert, values) for values in lists), strict=True))
    return text.getvalue()


class Folder:
    """The files of one run. Methods are collective, and rank 0 does the writing."""

    def __init__(
        self,
        path: str | Path,
        comm: Comm,
        overwrite: bool = False,
        inputs: Mapping[str, str] | None = None,
        patterns: Sequence[str] = RESULTS,
    ) -> None:
        """Refuse a folder that cannot be used. Nothing is changed until `open`.

        `inputs` are the names and texts of files to leave beside the results, and `patterns`
        match the files that count as results.
        """
        self.path, self.comm, self._overwrite = Path(path), comm, overwrite
        self._inputs = dict(inputs or {})
        self._patterns = patterns
        on_root(comm, self._check)

    def _existing(self) -> list[Path]:
        files = [file for pattern in self._patterns for file in sorted(self.path.glob(pattern))]
        for name, text in self._inputs.items():
            if (file := self.path / name).exists() and file.read_bytes() != text.encode():
                files.append(file)
        return files

    def _check(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Choose another folder with --out.")
        if (existing := self._existing()) and not self._overwrite:
            raise InputError(
                f"{self.path} already holds results ({existing[0].name}). Choose another folder "
                "with --out, or replace them with --overwrite."
            )

    def open(self) -> None:
        """Create the folder, and remove earlier results from it. Other files stay."""

        def prepare() -> None:
            self._check()
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                for file in self._existing():
                    file.unlink()
                for name, text in self._inputs.items():
                    write_text(self.path / name, text)
            except OSError as error:
                raise InputError(
                    f"Cannot write to {self.path}: {error.strerror}. Choose another with --out."
                ) from None

        on_root(self.comm, prepare)

    def text(self, name: str, text: str) -> None:
        on_root(self.comm, lambda: write_text(self.path / name, text))

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        on_root(self.comm, lambda: write_text(self.path / name, table_text(columns)))

    def json(self, name: str, content: Mapping[str, Any]) -> None:
        self.text(name, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
