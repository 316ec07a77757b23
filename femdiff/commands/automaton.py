"""Run a case on the lattice."""

from ..case.filling import lay_out
from ..case.schema import Case
from ..results.result import AutomatonResult
from ..runs.filled import run_on
from ..storage.folder import Folder
from ._shared import case_command


@case_command
def automaton(case: Case, folder: Folder, progress: bool) -> AutomatonResult:
    """Run a case on the lattice. Results go in `out`, by default results/<its name>-automaton."""
    return run_on(lay_out(case, folder.comm)).run(folder, progress)
