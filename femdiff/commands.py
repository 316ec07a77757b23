"""What `femdiff run` does."""

from pathlib import Path

from mpi4py import MPI

from meshes.parallel import Comm

from .case.building import build_problem
from .case.reading import about, read_case
from .case.schema import Case
from .results.folder import Folder
from .results.result import Result
from .solving import execute


def as_case(case: Case | str | Path, comm: Comm) -> Case:
    return case if isinstance(case, Case) else read_case(case, comm=comm)


def default_folder(name: str) -> Path:
    return Path("results", name)


def run(
    case: Case | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Solve a case by finite elements. The results go in `out`, by default results/<its name>."""
    case = as_case(case, comm)
    return run_in(case, Folder(out or default_folder(case.path.stem), comm, overwrite), progress)


def run_in(case: Case, folder: Folder, progress: bool) -> Result:
    with about(case.path):
        return execute(build_problem(case, folder.comm), folder, progress)
