"""What the commands that take a case have in common."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

from meshes.parallel import Comm, on_root

from ..case.complaints import about
from ..case.identity import files_of
from ..case.reading import changed, read_case
from ..case.schema import Case
from ..notices import notice
from ..storage.folder import RESULTS, Folder
from ..storage.migrations import lacks_dura


def as_case(case: Case | str | Path, comm: Comm) -> Case:
    return case if isinstance(case, Case) else read_case(case, comm=comm)


def as_stored(case: Case, folder: Path, comm: Comm) -> Case:
    """For a restart: with the defaults of the release that began the run in that folder."""
    default = case.domain.has_dura and case.domain.dura is None
    if not (default and on_root(comm, lambda: lacks_dura(folder))):
        return case
    case = changed(case, {"domain.dura": False})
    case._warnings = [notice("stored-without-dura")]
    return case


def default_folder(name: str) -> Path:
    return Path("results", name)


class CaseCommand[T](Protocol):
    def __call__(
        self,
        case: Case | str | Path,
        out: str | Path | None = ...,
        *,
        overwrite: bool = ...,
        restart: bool = ...,
        progress: bool = ...,
        comm: Comm = ...,
    ) -> T: ...


def case_command[T](
    work: Callable[[Case, Folder, bool], T], patterns: Sequence[str] = RESULTS
) -> CaseCommand[T]:
    """Give `work(case, folder, progress)` the arguments of `femdiff.run`.

    The folder is by default results/<case>-<command>, and results/<case> for `run` itself.
    `patterns` tell which files there are its results.
    """
    ending = "" if work.__name__ == "run" else f"-{work.__name__}"

    def command(
        case: Case | str | Path,
        out: str | Path | None = None,
        *,
        overwrite: bool = False,
        restart: bool = False,
        progress: bool = False,
        comm: Comm = MPI.COMM_WORLD,
    ) -> T:
        case = as_case(case, comm)
        path = out or default_folder(case.path.stem + ending)
        with (
            Folder(
                path, comm, overwrite, restart, patterns=patterns, reads=files_of(case)
            ) as folder,
            about(case.path),
        ):
            if restart:
                case = as_stored(case, folder.path, comm)
            return work(case, folder, progress)

    for name in ("__module__", "__name__", "__qualname__", "__doc__"):  # but not its signature
        setattr(command, name, getattr(work, name))
    command.__annotations__["return"] = work.__annotations__["return"]
    return command
