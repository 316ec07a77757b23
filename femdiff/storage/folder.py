"""A results folder, whose files appear whole or not at all, and which one job has at a time."""

import copy
import errno
import fcntl
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

from meshes import InputError
from meshes.files.companions import with_companions
from meshes.parallel import Comm, on_root

from ..errors import argument
from .files import table_text, write_bytes, write_text

FORMAT = 1
EXTENDED_FORMAT = 2
POSTERIOR = "posterior.json"
FINISHING = (
    "report.html",
    "density.nii.gz",
    "density-t[0-9]*.nii.gz",
    "field-*.nii.gz",
    *(
        f"{name}.nii.gz"
        for name in ("displacement", "displacement-inverse", "jacobian", "pressure")
    ),
    "deformed-white.nii.gz",
    "deformed-grey.nii.gz",
    "segmentation.nii.gz",
    "segmentation-t[0-9]*.nii.gz",
    "plan-standard.nii.gz",
    "plan-model.nii.gz",
    "plan-ranking.nii.gz",
    "registered-white.nii.gz",
    "registered-grey.nii.gz",
)
# In the order of removal: nothing is left pointing at a file that is gone.
RESULTS = (
    "checkpoints/checkpoint-*.h5",
    "summary.json",
    "series.csv",
    "probes.csv",
    "profile.csv",
    "comparison.csv",
    POSTERIOR,
    "density.xdmf",
    "sites.xdmf",
    "mechanics.xdmf",
    *FINISHING,
    "fields/sites-cells.h5",
    "fields/sites-[0-9]*.h5",
    "fields/mechanics-cells.h5",
    "fields/mechanics-[0-9]*.h5",
    "fields/mesh.h5",
    "fields/density-[0-9]*.h5",
    "checkpoints/inputs.json",
)
_PATIENCE = 2.0  # seconds, for the ranks of a job that was just killed to go


def format_for(extensions: object) -> int:
    """The earliest that can hold those populations, substances or mechanics, if there are any."""
    return EXTENDED_FORMAT if extensions else FORMAT


def check_format(path: Path, version: object, latest: int = EXTENDED_FORMAT) -> None:
    if version not in range(FORMAT, latest + 1):
        raise InputError(f"{path} has format {version}, from a later femdiff. Upgrade to open it.")


def read_summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text("utf-8"))


def _json_text(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


class Folder:
    """The files of one run. Use it in a `with`. Methods are collective, and rank 0 writes.

    A folder that cannot be used is refused at once, but nothing is changed until `open`.

    Args:
        overwrite: whether results that are there may be replaced.
        restart: whether they may be continued.
        inputs: the names and texts of files to leave beside the results.
        patterns: which files count as results.
        reads: the files that the run reads, which must never be taken for results.
    """

    def __init__(
        self,
        path: str | Path,
        comm: Comm,
        overwrite: bool = False,
        restart: bool = False,
        *,
        inputs: Mapping[str, str] | None = None,
        patterns: Sequence[str] = RESULTS,
        reads: Sequence[Path] = (),
    ) -> None:
        if overwrite and restart:
            raise InputError(
                f"{argument('restart')} continues results and {argument('overwrite')} replaces "
                "them. Choose one."
            )
        self.path = Path(path)
        self.comm = comm
        self.restart = restart
        self._overwrite = overwrite
        self._inputs = dict(inputs or {})
        self._patterns = patterns
        self._reads = reads
        self._lock: IO[str] | None = None
        self._whole: Folder | None = None  # of which this one is a part
        try:
            on_root(comm, self._check)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None

    def inside(self, name: str) -> "Folder":
        """The folder of a run that is part of this one, on the same terms."""
        part = Folder(self.path / name, self.comm, self._overwrite, self.restart, reads=self._reads)
        part._whole = self
        return part

    def for_run(self) -> "Folder":
        """This open folder, under the same lock, for a run that replaces only a run's files."""
        folder = copy.copy(self)
        folder.restart = False
        folder._overwrite = True
        folder._patterns = RESULTS
        return folder

    def existing(self, patterns: Sequence[str] | None = None) -> list[Path]:
        """The results that are there. Not collective."""
        return [
            file
            for pattern in patterns or self._patterns
            for file in sorted(self.path.glob(pattern))
        ]

    @contextmanager
    def _as_input(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder with "
                f"{argument('out')}."
                if error.strerror
                else str(error)
            ) from None

    def _take_lock(self) -> None:
        """Lock the folder. The system frees the lock when the process ends, however it does."""
        self._lock = self._lock or (self.path / ".lock").open("a")
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return  # a file system without locks
            if time.monotonic() > deadline:
                raise InputError(
                    f"Another job is writing to {self.path}. Wait, or choose another "
                    f"{argument('out')}."
                )
            time.sleep(0.05)

    def _refuse_users_files(self, found: Sequence[Path]) -> None:
        ours = self.existing([".lock", "checkpoints/inputs.json", "fields/mesh*.h5"])
        ours += [f for f in self.existing(["summary.json"]) if b'"format"' in f.read_bytes()[:20]]
        reads = {part for file in self._reads if file.is_file() for part in with_companions(file)}
        for file in found:
            if (read := file.resolve() in reads) or not ours:
                raise InputError(
                    f"{file} {'is an input' if read else 'was not written by femdiff'}, and a "
                    f"result would take its place. Choose another folder with {argument('out')}."
                )

    def _check(self) -> None:
        with self._as_input():
            nearest = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
            if not nearest.is_dir():
                raise InputError(
                    f"{nearest} is a file. Choose another folder with {argument('out')}."
                )
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise OSError(errno.EACCES, "no permission, or a read-only file system")
            if (self.path / ".lock").exists():
                self._take_lock()
            files = ((self.path / name, text) for name, text in self._inputs.items())
            edited = [
                file for file, text in files if file.exists() and file.read_bytes() != text.encode()
            ]
        if found := self.existing():
            self._refuse_users_files(found)
        if self.restart:
            edited = [] if found else edited
        elif found and not self._overwrite:
            names = [file.name for file in found if file.parent == self.path] or [found[0].name]
            resumable = self.existing(
                ["checkpoints/checkpoint-*.h5", "fem/checkpoints", "checkpoints/calibration.json"]
            )
            hint = (
                f" A run that was cut short continues with {argument('restart')}."
                if resumable
                else ""
            )
            raise InputError(
                f"{self.path} already holds results ({names[0]}). Choose another folder with "
                f"{argument('out')}, or replace them with {argument('overwrite')}.{hint}"
            )
        if edited and not self._overwrite:
            raise InputError(
                f"{edited[0]} would be replaced. Choose another {argument('out')}, or "
                f"{argument('overwrite')}."
            )

    def _mark_unfinished(self) -> None:
        if self._whole:
            self._whole._mark_unfinished()
        if "summary.json" not in self._patterns:  # it is another command's
            return
        with suppress(FileNotFoundError, ValueError):
            summary = read_summary(self.path)
            if isinstance(summary, dict) and summary.get("finished"):
                write_text(self.path / "summary.json", _json_text(summary | {"finished": False}))

    def mark_unfinished(self) -> None:
        """Have an earlier summary say so, before any file that it vouches for is changed."""
        on_root(self.comm, self._mark_unfinished)

    def open(self, keep: bool = False, first: Callable[[], None] = lambda: None) -> None:
        """Create and lock the folder, remove earlier results unless `keep`, and call `first`."""

        def prepare() -> None:
            with self._as_input():
                self.path.mkdir(parents=True, exist_ok=True)
                self._take_lock()
                self._check()
                self._mark_unfinished()
                leftovers = self.existing(
                    [".partial-*", "fields/.partial-*", "checkpoints/.partial-*"]
                )
                for file in [*leftovers, *([] if keep else self.existing())]:
                    file.unlink()
                first()
                for name, text in self._inputs.items():
                    if not (self.restart and (self.path / name).exists()):  # it may be edited
                        write_text(self.path / name, text)

        on_root(self.comm, prepare)

    def picture(self, name: str, draw: Callable[[], bytes]) -> None:
        on_root(self.comm, lambda: write_bytes(self.path / name, draw()))

    def text(self, name: str, text: str) -> None:
        on_root(self.comm, lambda: write_text(self.path / name, text))

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        on_root(self.comm, lambda: write_text(self.path / name, table_text(columns)))

    def json(self, name: str, content: Mapping[str, Any]) -> None:
        self.text(name, _json_text(content))
