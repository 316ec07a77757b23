"""Running a case in a folder, with the checkpoints that a restart needs."""

from meshes.parallel import on_root

from ..case.building import Setting, build_job, require_start
from ..case.complaints import about
from ..case.identity import identity
from ..case.schema import Case
from ..results.result import Result
from ..storage.checkpoints import Checkpoints
from ..storage.folder import Folder
from .execution import Execution
from .progress import Progress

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


def checkpoints_of(case: Case, folder: Folder, engine: str) -> Checkpoints:
    inputs = on_root(folder.comm, lambda: identity(case, engine))
    free = (
        *_FREE[engine],
        "time.checkpoint_every",
        "output.report",
        "output.note",
        "output.plan_margin",
        "output.silence",
        "solver.estimate_error",
        "fit",
        "calibrate",
        "cohort",
    )
    return Checkpoints(folder, inputs, free, case.time.checkpoint_every)


def run_in(
    case: Case,
    folder: Folder,
    progress: bool,
    estimate: bool = True,
    quiet: bool = False,
    setting: Setting | None = None,
    last: bool = True,
) -> Result:
    """`estimate` and `setting` are as for `build_job`, and `last` as for `Execution.run`."""
    with about(case.path):
        require_start(case)
        checkpoints = checkpoints_of(case, folder, "fem")
        if case.domain.register_to and not setting:
            Progress(progress and folder.comm.rank == 0).say("moving the tissue onto the patient")
        job = build_job(case, folder.comm, estimate, setting)
        return Execution(job, folder, progress, checkpoints, quiet).run(last)
