"""The course of a finite-element run: start or resume, step, save, finish."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import allreduce, block
from meshes.parallel.launchers import guard_script
from meshes.parallel.libraries import start_petsc

from ..case.identity import treatments_by
from ..errors import SolverError, announce
from ..model.frame import Frame
from ..model.problem import Problem
from ..results.result import Result
from ..storage.checkpoints import Checkpoints
from ..storage.fields import same_cells
from ..storage.folder import Folder
from .estimate import ErrorEstimate, estimate, final_measures
from .progress import Progress
from .recorder import Recorder
from .summary import Record
from .warnings import front_warnings, input_warnings, start_warnings

if TYPE_CHECKING:
    from ..solver.simulation import Simulation, Snapshot


def _signature(domain: Domain) -> list[float]:
    """Numbers that change with the mesh or its numbering, as when another gmsh builds it."""
    rows = block(domain.nodes, domain.comm)
    moments = (np.arange(rows.start, rows.stop) % 1009.0) @ domain.points
    spread = (
        np.abs(allreduce(domain.comm, moments) / domain.nodes).sum()
        + 1009 * np.abs(domain.extent).max()
    )
    return [domain.nodes, domain.cell_count, domain.measure, float(spread)]


class Execution:
    """One run of a problem. Earlier results in the folder stay until the input is accepted."""

    def __init__(
        self,
        problem: Problem,
        folder: Folder | None,
        progress: bool,
        checkpoints: Checkpoints | None = None,
        silent: bool = False,
    ) -> None:
        guard_script()
        self._problem, self._folder, self._checkpoints = problem, folder, checkpoints
        self._silent = silent  # warnings are then recorded, but not logged
        self._recorder = Recorder(problem, folder)
        self._display = Progress(progress and problem.domain.comm.rank == 0)

    def _warn(self, texts: Sequence[str]) -> None:
        self._recorder.record.warnings.extend(
            texts if self._silent else announce(self._problem.domain.comm, texts)
        )

    @cached_property
    def _mesh(self) -> list[float]:
        return _signature(self._problem.domain)

    def _take_up_mesh(self, signature: list[float]) -> Problem:
        """The problem on the mesh of a checkpoint, which from now on is the one to be solved."""
        problem, same = self._problem, partial(np.allclose, signature, rtol=1e-11, atol=0)
        if same(self._mesh):
            return problem
        legacy_mesh = problem.domain.legacy_mesh and problem.domain.legacy_mesh()
        if not legacy_mesh or not same(_signature(legacy_mesh)):
            raise InputError(
                f"Cannot restart, because the mesh has changed: it had {signature[0]} nodes and "
                f"has {problem.domain.nodes}, or they have moved. Restore the mesh, or start anew."
            )
        legacy_mesh.warnings = [
            *problem.domain.warnings,
            "The run goes on with the mesh of release 0.1, which bulges where the tissue touches "
            "the edge of its image. For the right mesh, run from the beginning in another folder.",
        ]
        self._problem, self._mesh = replace(problem, domain=legacy_mesh), signature
        self._recorder = Recorder(self._problem, self._folder)
        return self._problem

    def _start(self) -> "Snapshot":
        problem, saved = self._problem, self._checkpoints.load() if self._checkpoints else None
        arrays = saved[0] if saved else problem.start().arrays()

        start_petsc(problem.domain.comm)  # only now, so that bad input is refused sooner
        from ..solver.simulation import Snapshot

        if saved is None:
            return Snapshot(arrays)
        data, problem = saved[1], self._take_up_mesh(saved[1]["mesh"])
        if (time := data["numbers"]["time"]) > problem.saved_times[-1]:
            raise InputError(f"time.end: the run is at {time:g} already. Give a later end.")
        assert self._checkpoints and self._folder
        if "cavity" in arrays and not same_cells(self._folder, problem.domain):
            raise InputError(
                "Cannot restart, because the cells of the mesh are in another order, which would "
                "move the cavity. Start anew."
            )
        self._checkpoints.require_same(partial(treatments_by, time))
        self._recorder.record = Record(**{**data["record"], "warnings": []})
        if missed := [
            t for t in problem.saved_times if t < time and t not in data["record"]["times"]
        ]:
            text = (
                f"time.save: {missed} lie before the checkpoint, so are not saved. To save them, "
                "run from the beginning, with --overwrite in place of --restart."
            )
            self._warn([text])
        return Snapshot(arrays, data["numbers"], data["sources"])

    def _checkpoint(self, run: "Simulation", durable: bool = True) -> None:
        if self._checkpoints:
            now = run.snapshot()
            data = {
                "numbers": now.numbers,
                "sources": now.sources,
                "record": vars(self._recorder.record),
                "mesh": self._mesh,
            }
            self._checkpoints.save(now.arrays, data, durable)

    def _march(self, run: "Simulation") -> None:
        """Step to the end. The row and the frame at a treatment's time show the state after it."""
        recorder, checkpoints, saved = self._recorder, self._checkpoints, self._problem.saved_times
        begun = run.state.time
        if begun == 0:
            recorder.treat(run)
        elif begun in saved and begun not in recorder.record.times:
            recorder.save(begun, run.frame())
        for stop in self._problem.stops:
            for step in run.steps(stop):
                recorder.treat(run)
                recorder.measure(run, step)
                time = run.state.time
                self._display.update(
                    time / saved[-1],
                    "time {time:.5g}, mass {mass:.5g}".format_map(recorder.record.rows[-1]),
                )
                if time == stop and stop in saved:
                    recorder.save(stop, run.frame())
                if time == saved[-1]:  # so that the run can be extended
                    self._checkpoint(run, durable=False)
                elif checkpoints and checkpoints.due():
                    self._checkpoint(run)
                    recorder.result()
                    if checkpoints.stopping:
                        self._warn(
                            [f"Stopped by a signal at time {time:g}. Continue with --restart."]
                        )
                        return

    def _solve(self, run: "Simulation") -> None:
        recorder = self._recorder
        if self._checkpoints:
            self._checkpoints.begin()
        elif self._folder:
            self._folder.open()
        if recorder.record.rows:
            self._display.say(f"resuming at time {run.state.time:g}")
            self._warn(run.outgrown())
            recorder.rewind()
        else:
            recorder.measure(run)
            if self._problem.steady:
                self._display.say("solving for the steady state")
                run.settle()
                recorder.measure(run)
            recorder.save(run.state.time, run.frame())
        if not self._problem.steady:
            self._march(run)

    def _write_finishing(self, result: Result) -> None:
        """Write the images and the report, and score any follow-up."""
        problem, folder, image, plans = self._problem, self._folder, None, {}
        if problem.domain.tissue and folder:
            from .images import write_images

            self._display.say("writing images")
            image = write_images(result, problem.output)
        if problem.output.follow_up:
            from .follow_up import score_follow_up

            self._display.say("scoring the follow-up")
            scored = score_follow_up(problem, result)
            self._warn(scored.warnings)
            result.summary.update(scored.summary, warnings=list(self._recorder.record.warnings))
            plans = scored.plans
        if folder and problem.output.report:
            from ..figures.run import write_report

            self._display.say("writing the report")
            write_report(problem, result, self._recorder.profile(), image, plans)

    @property
    def _ended(self) -> bool:
        problem = self._problem
        return problem.steady or self._recorder.record.rows[-1]["time"] == problem.saved_times[-1]

    def _estimate(self, final: dict[str, float]) -> ErrorEstimate | None:
        if not self._ended:
            return None
        self._display.say("estimating the error on a coarser mesh")
        return estimate(self._problem, (self._recorder.series(), final))

    def _finish(self, found: ErrorEstimate | None) -> Result:
        result, checkpoints = self._recorder.result(), self._checkpoints
        result.summary["errors"] = found and found.summary()
        if self._ended:
            result.summary["finished"] = True
            self._write_finishing(result)
        if checkpoints:
            checkpoints.due()  # a signal that came late still stops a sweep
            result.summary["stopped"] = checkpoints.stopping
        if self._folder:
            self._folder.json("summary.json", result.summary)
        return result

    def run(self) -> Result:
        start = self._start()
        problem = self._problem
        measured = problem.estimate_error and problem.domain.coarsening is not None
        coarse = [] if measured else front_warnings(problem, start.arrays["density"])
        blurred = (
            []
            if start.numbers["time"]
            else start_warnings(problem, Frame(start.arrays["density"], start.arrays.get("cavity")))
        )
        self._warn([*input_warnings(problem), *blurred, *coarse])

        from ..solver.linear import petsc_options
        from ..solver.matrices import forget
        from ..solver.simulation import Simulation

        signals = (
            self._checkpoints.listening()
            if self._checkpoints and not problem.steady
            else nullcontext()
        )
        with self._display, signals:
            self._display.say(f"assembling on {problem.domain.nodes:,} nodes")
            with petsc_options(problem.petsc, self._warn):
                run = Simulation(problem, start)
                del start
                try:
                    self._solve(run)
                except SolverError:  # raised on every rank, so they can still act together
                    if self._recorder.record.times:
                        self._recorder.result()
                    run.close()
                    raise
                density, final = run.density(), final_measures(run) if measured else {}
                run.close()
            del run
            if self._checkpoints:  # a case's domain serves no second solve
                forget(problem.domain)
            self._warn(self._recorder.idle_treatments())
            found = self._estimate(final) if measured else None
            if found:
                self._warn(found.warnings(problem))
            elif not coarse and (self._ended or not measured):
                self._warn(front_warnings(problem, density))
            return self._finish(found)
