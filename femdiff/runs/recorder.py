"""Takes the measurements of a run, and stores them as it goes."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from meshes import InputError
from meshes.domain import Sampler
from meshes.parallel import Array, on_root

from ..model.frame import Frame
from ..model.problem import Problem
from ..model.starts.initial import center_in, position_along
from ..results.measures import measure
from ..results.profile import Bins, Profile
from ..results.result import Result
from ..storage.fields import MESH, FieldFiles, frame_name, read_frame
from ..storage.folder import FINISHING, Folder
from .summary import TOTALS, Record, summarize

if TYPE_CHECKING:
    from ..solver.simulation import Simulation
    from ..solver.stepper import Step


def probes_of(problem: Problem) -> Sampler:
    """The sampler of a problem's probes, which must all lie in its domain."""
    points = [np.atleast_1d(point).tolist() for point in problem.output.probes]
    sampler = Sampler(problem.domain, points)
    if not sampler.inside.all():
        outside = points[int(np.argmin(sampler.inside))]
        raise InputError(f"output.probes: {outside} is outside the domain. Move or remove it.")
    return sampler


def probe_table(times: Sequence[float], values: ArrayLike) -> dict[str, ArrayLike]:
    """The columns of probes.csv, from a row of values for each time."""
    return {"time": times, **{f"probe_{k}": at for k, at in enumerate(np.transpose(values), 1)}}


class Recorder:
    """Keeps a run's series and saved densities: on disk with a folder, and else in memory."""

    def __init__(self, problem: Problem, folder: Folder | None) -> None:
        self._problem, self._folder, self.record = problem, folder, Record()
        self._probes = probes_of(problem)
        along, center = problem.profile_axis()
        self._axis = along, center_in(problem.domain, center)
        position_along(problem.domain.points[:0], *self._axis)  # refuses a wrong direction
        self._files = FieldFiles.of(folder, problem.domain) if folder else None
        self._frames: list[Frame] = []

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self._problem.domain, *self._axis)

    def treat(self, simulation: "Simulation") -> None:
        """Give the treatments that are due, and note the state before each."""
        for number in self._problem.treatments_at(simulation.state.time):
            kind, before = self._problem.treatments[number].kind, measure(simulation)
            taken = simulation.treat(number)
            self.record.totals["removed" if kind == "resection" else "killed"] += taken
            self.record.events.append(
                {"time": before["time"], "kind": kind, "mass": taken, "before": before}
            )

    def measure(self, simulation: "Simulation", step: "Step | None" = None) -> None:
        """Add a row to the series."""
        totals = self.record.totals
        if step:
            amounts = step.added[0], step.added[1:].sum(), step.killed, 0, step.moved
            totals.update({k: totals[k] + float(x) for k, x in zip(TOTALS, amounts, strict=True)})
        work = zip(("newton_iterations", "linear_iterations"), simulation.iterations(), strict=True)
        rejected = step.rejected if step else 0
        self.record.rows.append(
            {**measure(simulation), **totals, **dict(work), "rejected_steps": rejected}
        )

    def idle_treatments(self) -> list[str]:
        """A warning for each kind of treatment that found cells and took none."""
        idle = {
            event["kind"]: event["time"]
            for event in reversed(self.record.events)
            if event["kind"] != "chemotherapy" and event["mass"] < 1e-9 * event["before"]["mass"]
        }
        return [
            f"The {kind} at time {time:g} took no cells. Check its threshold, mask or dose."
            for kind, time in idle.items()
        ]

    def series(self) -> dict[str, Array]:
        rows = self.record.rows
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def save(self, time: float, frame: Frame) -> None:
        """Keep the state at a saved time, and bring the folder up to date."""
        record = self.record
        record.times.append(time)
        if not self._files:
            self._frames.append(frame)
            return
        if len(record.times) == 1:
            self._files.write_domain(self._problem.domain)
        self._files.write_frame(record.times, {"density": frame.density}, frame.cavity)
        record.probes.append(frame.at(self._probes).tolist())
        record.profiles.append(self._bins.density(frame).tolist())
        self.result()

    def rewind(self) -> None:
        """Take the folder back to a record that came from a checkpoint."""
        assert self._files and self._folder
        folder, times = self._folder, self.record.times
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
        self._files.write_index(times)
        self.result()
        on_root(folder.comm, remove_later)

    def profile(self) -> Profile:
        bins, density = self._bins, np.array(self.record.profiles)
        return Profile(bins.along, self.record.times, bins.position, density, self._problem.units)

    def result(self) -> Result:
        """The run so far, whose tables and summary are also written to the folder."""
        problem, folder, series = self._problem, self._folder, self.series()
        summary = {
            **summarize(problem, series, self.record),
            "profile": self._axis[0],
            "center": list(self._axis[1]),
        }
        if folder is None:
            return Result(problem.domain, series, summary, self._frames.__getitem__)
        folder.table("probes.csv", probe_table(self.record.times, self.record.probes))
        folder.table("profile.csv", self.profile().table())
        folder.table("series.csv", series)
        folder.json("summary.json", summary)
        frame = partial(read_frame, folder.path.resolve(), folder.comm)
        return Result(problem.domain, series, summary, frame, folder.path)
