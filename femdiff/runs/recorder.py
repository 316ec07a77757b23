"""Takes the measurements of a run, and stores them as it goes."""

from collections.abc import Sequence
from functools import cached_property, partial
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from meshes import InputError
from meshes.domain import Sampler
from meshes.parallel import Array, any_rank, on_root

from ..model.frame import Frame
from ..model.job import Job
from ..model.march import Step, Treated
from ..model.starts.initial import center_in, position_along
from ..notices import Notice, WarningLog, notice
from ..results.measures import column_of
from ..results.profile import Bins, Profile
from ..results.result import Result
from ..storage.fields import MECHANICS, MESH, FieldFiles, frame_name, read_frame
from ..storage.folder import FINISHING, Folder
from .budget import book_jump, book_step, mass_hit, no_totals
from .detail import Detail
from .mass_effect import for_paraview, shown_on_nodes
from .measures import measure
from .summary import Record, summarize
from .warnings import cut_warnings

if TYPE_CHECKING:
    from ..solver.engine import MeshRun

_FEW = 20  # saved times, up to which each is listed at once
_PAUSE = 20  # after a later listing, over the time that it took


def _probe_points(job: Job) -> list[list[float]]:
    return [np.atleast_1d(point).tolist() for point in job.output.probes]


def probes_of(job: Job) -> Sampler:
    """The sampler of a job's probes, which must all lie in its domain."""
    points = _probe_points(job)
    sampler = Sampler(job.problem.domain, points)
    if not sampler.inside.all():
        outside = points[int(np.argmin(sampler.inside))]
        raise InputError(f"output.probes: {outside} is outside the domain. Move or remove it.")
    return sampler


def probe_table(
    times: Sequence[float], values: ArrayLike, names: Sequence[str] = ()
) -> dict[str, ArrayLike]:
    """The columns of probes.csv, from a row for each time: ρ, and then each named field."""
    columns = np.transpose(values)
    plain = [f"probe_{k + 1}" for k in range(len(columns) // (1 + len(names)))]
    own = [column_of(name, probe) for name in names for probe in plain]
    return {"time": times, **dict(zip([*plain, *own], columns, strict=True))}


class Recorder:
    """Keeps a run's series and saved densities: on disk with a folder, and else in memory."""

    def __init__(self, job: Job, folder: Folder | None, log: WarningLog) -> None:
        self._job = job
        self._folder = folder
        self._log = log
        self._problem = problem = job.problem
        self.record = Record(no_totals(problem))
        self._probes = probes_of(job)
        along, center = job.profile_axis()
        self._axis = along, center_in(problem.domain, center)
        position_along(problem.domain.points[:0], *self._axis)  # refuses a wrong direction
        self._files = FieldFiles.of(folder, problem.domain) if folder else None
        skull = problem.body and problem.body.skull
        self._skull = FieldFiles.of(folder, skull.grid, MECHANICS) if folder and skull else None
        self._frames: list[Frame] = []
        self._detail = Detail(problem)
        self._listed = 0  # the saved times that the folder's tables hold
        self._next_listing = monotonic()

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self._problem.domain, *self._axis)

    def _measure(self, run: "MeshRun") -> dict[str, float]:
        self._now = measure(run, self._job.output.thresholds, self._job.provenance.capacity)
        return self._now

    def add_row(self, run: "MeshRun", step: Step | None = None) -> None:
        totals = self.record.totals
        if step:
            book_step(totals, self._problem, step)
            self.record.cut += step.cut
        newton, linear = run.iterations()
        work = {
            "newton_iterations": newton,
            "linear_iterations": linear,
            "rejected_steps": step.rejected if step else 0,
        }
        self.record.rows.append(self._measure(run) | totals | work)
        self._log.add(cut_warnings(self.record.cut, self._now["mass"]))

    def add_event(self, run: "MeshRun", event: Treated) -> None:
        """The row at a treatment's time shows the state after it, unless that row is the start."""
        record = self.record
        kind = self._problem.treatments[event.number].kind
        mass = mass_hit(self._problem, event)
        record.events.append({"time": event.time, "kind": kind, "mass": mass, "before": self._now})
        book_jump(record.totals, self._problem, event)
        after = self._measure(run)
        if len(record.rows) > 1:
            record.rows[-1] |= after | record.totals

    def idle_treatments(self) -> list[Notice]:
        """A warning for each kind of treatment that acts at once, found cells and took none."""
        treatments = self._problem.treatments
        kinds = {given.kind for given in treatments if not (given.is_gradual or given.is_scan)}
        idle = {
            event["kind"]: event["time"]
            for event in reversed(self.record.events)
            if event["kind"] in kinds and event["mass"] < 1e-9 * event["before"]["mass"]
        }
        return [notice("idle-treatment", kind=kind, time=time) for kind, time in idle.items()]

    def series(self) -> dict[str, Array]:
        rows = self.record.rows
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def save(self, time: float, frame: Frame) -> None:
        """Keep the state at a saved time, and `catch_up`."""
        record = self.record
        record.times.append(time)
        if not self._files:
            self._frames.append(frame)
            return
        if len(record.times) == 1:
            self._files.write_domain(self._problem.domain)
        on_nodes = {"density": frame.density, **frame.fields}
        if moved := frame.deformation:
            on_nodes |= shown_on_nodes(moved)
            if self._skull and len(record.times) == 1:
                self._skull.write_domain(moved.mesh)
            if self._skull:
                self._skull.add_frame(len(record.times) - 1, time, for_paraview(moved.arrays))
            self._probes = frame.sampler(self._problem.domain, _probe_points(self._job))
        self._files.add_frame(len(record.times) - 1, time, on_nodes, frame.cavity)
        frames = [frame, *map(frame.of, self._problem.model.names)]
        record.probes.append(np.ravel([each.at(self._probes) for each in frames]).tolist())
        record.profiles.append(np.ravel([self._bins.density(each) for each in frames]).tolist())
        self.catch_up()

    def catch_up(self) -> None:
        """Bring the folder up to the last saved time, unless that was done only just now.

        The tables and the index are written whole, so doing it for each of many saved times would
        cost as the square of their number.
        """
        behind = self._files and self._listed < len(self.record.times)
        if behind and any_rank(self._problem.domain.comm, monotonic() >= self._next_listing):
            self.result()

    def rewind(self) -> None:
        """Take the folder back to a record that came from a checkpoint."""
        assert self._folder
        folder = self._folder
        times = self.record.times
        kept = {folder.path / frame_name(k) for k in range(len(times))}

        def check_frames() -> None:
            for file in sorted({*kept, folder.path / MESH}):
                if not file.exists():
                    raise InputError(
                        f"Cannot restart, because {file} is missing. Restore it, or start anew."
                    )

        def remove_later() -> None:
            for file in set(folder.existing([*FINISHING, "fields/density-[0-9]*.h5"])) - kept:
                file.unlink()

        on_root(folder.comm, check_frames)
        self.result()
        on_root(folder.comm, remove_later)

    def profile(self) -> Profile:
        bins = self._bins
        times = self.record.times
        names = self._problem.model.names
        means = np.reshape(self.record.profiles, (len(times), 1 + len(names), -1))
        return bins.profile(times, means, names, self._job.provenance.units)

    def result(self) -> Result:
        """The run so far, whose index, tables and summary are also written to the folder."""
        problem = self._problem
        folder = self._folder
        begun = monotonic()
        series = self.series()
        summary = summarize(self._job, series, self.record)
        summary.update({"profile": self._axis[0], "center": list(self._axis[1])})
        summary.update(self._log.summary())
        if folder is None:
            return Result(
                problem.domain, series, summary, self._frames.__getitem__, _detail=self._detail
            )
        assert self._files
        for files in filter(None, (self._files, self._skull)):
            files.write_index(self.record.times)
        probes = probe_table(self.record.times, self.record.probes, problem.model.names)
        folder.table("probes.csv", probes)
        folder.table("profile.csv", self.profile().table())
        folder.table("series.csv", series)
        folder.json("summary.json", summary)
        self._listed = len(self.record.times)
        if self._listed >= _FEW:
            self._next_listing = monotonic() + _PAUSE * (monotonic() - begun)
        frame = partial(
            read_frame,
            folder.path.resolve(),
            problem.domain,
            problem.body.mesh if problem.body else None,
        )
        return Result(problem.domain, series, summary, frame, folder.path, _detail=self._detail)
