"""Solve a case by finite elements."""

from ..case.schema import Case
from ..results.result import Result
from ..runs.cases import run_in
from ..storage.folder import Folder
from ._shared import case_command


@case_command
def run(case: Case, folder: Folder, progress: bool) -> Result:
    """Solve a case by finite elements. The results go in `out`, by default results/<its name>.

    With `restart`, the run continues from the last checkpoint there, or starts if there is none.
    """
    return run_in(case, folder, progress)
