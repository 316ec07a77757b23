"""What `femdiff run` does, and what the commands share."""

from pathlib import Path

from mpi4py import MPI

from meshes.parallel import Comm, on_root

from .case.building import build_problem
from .case.identity import files_of, identity
from .case.reading import about, read_case
from .case.schema import Case
from .execution import Execution
from .results.checkpoints import Checkpoints
from .results.folder import Folder
from .results.result import Result

# The keys that may change on a restart.
_FREE = {
    "fem": (
        "time.end",
        "time.save",
        "time.tolerance",
        "time.step",
        "petsc",
        "follow_up",
        "treatment",  # checked once the time of the checkpoint is known
        "automaton",
    ),
    "automaton": ("automaton.precision", "automaton.max_steps", "automaton.agreement", "petsc"),
}


def as_case(case: Case | str | Path, comm: Comm) -> Case:
    return case if isinstance(case, Case) else read_case(case, comm=comm)


def default_folder(name: str) -> Path:
    return Path("results", name)


def checkpoints_of(case: Case, folder: Folder, engine: str) -> Checkpoints:
    inputs = on_root(folder.comm, lambda: identity(case, engine))
    free = (*_FREE[engine], "time.checkpoint_every", "output.report", "fit")
    return Checkpoints(folder, inputs, free, case.time.checkpoint_every)


def run(
    case: Case | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    restart: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Solve a case by finite elements. The results go in `out`, by default results/<its name>.

    With `restart`, the run continues from the last checkpoint there, or starts if there is none.
    """
    case = as_case(case, comm)
    path = out or default_folder(case.path.stem)
    with Folder(path, comm, overwrite, restart, reads=files_of(case)) as folder:
        return run_in(case, folder, progress)


def run_in(case: Case, folder: Folder, progress: bool) -> Result:
    with about(case.path):
        checkpoints = checkpoints_of(case, folder, "fem")
        return Execution(build_problem(case, folder.comm), folder, progress, checkpoints).run()
