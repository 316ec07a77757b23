"""A finite-element run from its start or its checkpoint to its result."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from meshes.parallel.launchers import guard_script
from meshes.parallel.libraries import start_petsc

from ..errors import SolverError
from ..model.job import Job
from ..model.march import Step, Treated, march
from ..model.snapshot import Snapshot
from ..notices import WarningLog, notice
from ..results.result import Result
from ..storage.checkpoints import Checkpoints
from ..storage.folder import Folder
from .estimate import estimate, final_measures
from .finishing import finish
from .progress import Progress
from .recorder import Recorder
from .restart import Restarts
from .warnings import front_warnings, input_warnings, start_warnings

if TYPE_CHECKING:
    from ..solver.engine import MeshRun


class Execution:
    """One run of a job. Earlier results in the folder stay until the input is accepted.

    If it is `quiet`, warnings are recorded but not logged.
    """

    def __init__(
        self,
        job: Job,
        folder: Folder | None,
        progress: bool,
        checkpoints: Checkpoints | None = None,
        quiet: bool = False,
    ) -> None:
        guard_script()
        comm = job.problem.domain.comm
        self._job = job
        self._folder = folder
        self._checkpoints = checkpoints
        self._restarts = Restarts(job, folder, checkpoints) if folder and checkpoints else None
        self._log = WarningLog(comm, job.output.silence, quiet)
        self._recorder = Recorder(job, folder, self._log)
        self._display = Progress(progress and comm.rank == 0)

    def _start(self) -> Snapshot:
        if self._restarts and (resumed := self._restarts.resume(self._log)):
            self._job = self._restarts.job
            self._recorder = Recorder(self._job, self._folder, self._log)
            start, self._recorder.record = resumed
            return start
        return Snapshot(self._job.problem.start())

    def _open(self, run: "MeshRun") -> None:
        """Bring the folder and the record to the run's first time."""
        if self._checkpoints:
            self._checkpoints.begin()
        elif self._folder:
            self._folder.open()
        if run.resumed:
            self._display.say(f"resuming at time {run.time:g}")
            if run.window and run.window.outgrown(run.operator, run.state):
                self._log.add([notice("late-extension")])
            self._recorder.rewind()
            return
        self._recorder.add_row(run)
        if run.problem.steady:
            self._display.say("solving for the steady state")
        else:
            self._recorder.save(run.time, run.frame())

    def _stops_here(self, run: "MeshRun") -> bool:
        """Write a checkpoint if one is due, and tell whether a signal asked for it."""
        if not (self._restarts and self._checkpoints):
            return False
        if run.time == run.problem.end:  # so that the run can be extended
            self._restarts.save(run.snapshot(), self._recorder.record, durable=False)
            return False
        if self._checkpoints.due():
            self._restarts.save(run.snapshot(), self._recorder.record, durable=True)
            self._recorder.result()
        return self._checkpoints.stopping

    def _march(self, run: "MeshRun") -> None:
        recorder = self._recorder
        problem = run.problem
        begun = run.time
        for event in march(run):
            if isinstance(event, Step):
                recorder.add_row(run, event)
            elif isinstance(event, Treated):
                recorder.add_event(run, event)
            elif problem.steady:
                recorder.add_row(run)
                recorder.save(event.time, run.frame())
            else:
                if event.saved and event.time > recorder.record.times[-1]:
                    recorder.save(event.time, run.frame())
                else:
                    recorder.catch_up()
                if event.time == begun:
                    continue
                text = "time {time:.5g}, mass {mass:.5g}".format_map(recorder.record.rows[-1])
                self._display.update(event.time / problem.end, text)
                if self._stops_here(run):
                    self._log.add([notice("stopped", time=event.time)])
                    return

    def run(self, last: bool = True) -> Result:
        """Unless its files are the `last` of the folder, the stored summary stays unfinished.

        The caller then stores the result's summary after its own files.
        """
        start = self._start()
        job = self._job
        log = self._log
        recorder = self._recorder
        problem = job.problem
        thresholds = job.output.thresholds
        measured = problem.numerics.estimate_error and problem.domain.coarsening is not None
        # A mesh from a file has none either, but cases ask for the estimate by default.
        if problem.numerics.estimate_error and not measured and problem.domain.twin:
            log.add([notice("no-estimate")])
        coarse = [] if measured else front_warnings(job, start.frame.density)
        blurred = [] if start.history else start_warnings(problem, start.frame)
        log.add([*input_warnings(job), *blurred, *coarse])

        start_petsc(problem.domain.comm)  # only now, so that bad input is refused sooner
        from ..solver.engine import MeshRun
        from ..solver.linear import petsc_options
        from ..solver.workspace import SHARED

        with self._display, ExitStack() as signals:
            if self._checkpoints and not problem.steady:
                signals.enter_context(self._checkpoints.signals.listening())
            self._display.say(f"assembling on {problem.domain.nodes:,} nodes")
            workspace = None if self._checkpoints else SHARED  # a case's domain is solved on once
            with (
                petsc_options(problem.numerics.petsc, log.add),
                MeshRun(problem, start, workspace) as run,
            ):
                del start
                try:
                    self._open(run)
                    self._march(run)
                except SolverError:  # raised on every rank, so they can still act together
                    if recorder.record.times:
                        recorder.result()
                    raise
                ended = run.time == problem.end
                density = run.frame().density
                final = final_measures(run, thresholds) if measured else {}
            del run
            log.add(recorder.idle_treatments())
            errors = None
            if measured and ended:
                self._display.say("estimating the error on a coarser mesh")
                errors = estimate(problem, thresholds, (recorder.series(), final))
            if errors:
                log.add(errors.warnings(problem, job.provenance.units))
            elif not coarse and (ended or not measured):
                log.add(front_warnings(job, density))
            result = recorder.result()
            result.summary["finished"] = ended
            if errors:
                errors.store(result.summary)
            if ended:
                finish(job, result, recorder.profile, log, self._display)
            if self._checkpoints:
                self._checkpoints.due()  # a signal that came late still stops a sweep
                result.summary["stopped"] = self._checkpoints.stopping
            if self._folder:
                self._folder.json("summary.json", {**result.summary, "finished": ended and last})
            return result
