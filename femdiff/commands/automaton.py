"""Run a case on the lattice."""

from ..case.schema import Case
from ..cells.filled import run_on
from ..cells.filling import lay_out
from ..results.result import AutomatonResult
from ..storage.folder import Folder
from ._shared import case_command


@case_command
def automaton(case: Case, folder: Folder, progress: bool) -> AutomatonResult:
    """Run a case on the lattice, as the command `femdiff automaton` does.

    Many replicas of the automaton are run and averaged. The results are in the case's units.

    Args:
        case, overwrite, restart, progress, comm: as for `run`.
        out: the folder for the results; by default `results/NAME-automaton`.

    Example:
        >>> result = femdiff.automaton("case.toml")
        >>> print(round(result.mass, 1))  # the equation gives 3.99
        4.0
    """
    return run_on(lay_out(case, folder.comm)).run(folder, progress)
