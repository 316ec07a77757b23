"""Solve a case by finite elements."""

from ..case.schema import Case
from ..results.result import Result
from ..runs.cases import run_in
from ..storage.folder import Folder
from ._shared import case_command


@case_command
def run(case: Case, folder: Folder, progress: bool) -> Result:
    """Solve a case by finite elements, as the command `femdiff run` does.

    The results are in the case's units. Warnings go to the logger `femdiff` on rank 0, and into the
    summary.

    Args:
        case: the path of a case file, or a `Case` from `read_case`.
        out: the folder for the results; by default `results/NAME` for the file `NAME.toml`.
        overwrite: whether to replace results that are in `out`.
        restart: whether to continue from the last checkpoint in `out`. If there is none, the run
            starts from the beginning.
        progress: whether to show progress on standard error.
        comm: the MPI ranks that share the work. All of them make the same call.

    Example:
        >>> result = femdiff.run("case.toml")
        >>> print(round(result.mass, 2))  # 2 √(D t / π), with D = 1/8 and t = 100
        3.99
    """
    return run_in(case, folder, progress)
