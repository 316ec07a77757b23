"""Takes the measurements of a run, and stores them as it goes."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from meshes import InputError
from meshes.domain import Sampler
from meshes.parallel import Array, largest, smallest, total

from ..problem import Problem
from .fields import FieldFiles, read_frame
from .folder import Folder
from .profile import Bins, Profile
from .result import Result
from .summary import summarize, volume_column
from .volumes import volumes_above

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
    """With a folder, densities go to disk as they are saved; without one they stay in memory."""

    def __init__(self, problem: Problem, folder: Folder | None, warnings: list[str]) -> None:
        self._problem, self._folder, self._warnings = problem, folder, warnings
        self._probes = probes_of(problem)
        self._bins = Bins(problem.domain, *problem.profile_axis())
        mesh = problem.domain.cell_type, problem.domain.node_count, problem.domain.cell_count
        self._files = FieldFiles(folder, *mesh) if folder else None
        self.rows: list[dict[str, float]] = []
        self.times: list[float] = []
        self._frames: list[Array] = []
        self._at_probes: list[Array] = []
        self._profiles: list[Array] = []

    def measure(self, simulation: "Simulation", step: "Step | None" = None) -> None:
        """Add a row to the series."""
        patch, operator, density = simulation.patch, simulation.operator, simulation.state.density
        comm, domain, thresholds = patch.comm, patch.domain, self._problem.output.thresholds
        row = {
            "time": simulation.state.time,
            "mass": operator.integral(density),
            "min": smallest(comm, density),
            "max": largest(comm, density),
        }
        if thresholds:
            ghosted = patch.with_ghosts(density)
            volumes = volumes_above(
                thresholds, domain.cell_type, patch.dofs, operator.cell_measures, ghosted
            )
            row.update(zip(map(volume_column, thresholds), total(comm, volumes), strict=True))
        row.update((f"flux_{name}", flux) for name, flux in simulation.flux().items())
        added = [step.added[0], step.added[1:].sum(), step.moved] if step else [0.0] * 3
        for name, amount in zip(("grown", "inflow", "moved"), added, strict=True):
            row[name] = amount + (self.rows[-1][name] if self.rows else 0.0)
        row["newton"], row["linear"] = simulation.iterations()
        row["rejected"] = step.rejected if step else 0
        self.rows.append(row)

    def series(self) -> dict[str, Array]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}

    def save(self, time: float, density: Array) -> None:
        """Keep the density at a saved time, and bring the folder up to date."""
        self.times.append(time)
        if not (self._folder and self._files):
            self._frames.append(density)
            return
        if len(self.times) == 1:
            self._files.write_domain(self._problem.domain)
        self._files.write_frame(self.times, density=density)
        self._at_probes.append(self._probes(density))
        self._profiles.append(self._bins.mean(density))
        self._folder.table("probes.csv", probe_table(self.times, self._at_probes))
        self._folder.table("profile.csv", self.profile().table())
        self.result()

    def profile(self) -> Profile:
        bins, density = self._bins, np.array(self._profiles)
        return Profile(bins.along, self.times, bins.position, density, self._problem.units)

    def result(self) -> Result:
        """The run so far, whose series and summary are also written to the folder."""
        problem, folder, series = self._problem, self._folder, self.series()
        summary = summarize(problem, series, self.times, self._warnings)
        if folder is None:
            return Result(problem.domain, self.times, series, summary, self._frames.__getitem__)
        folder.table("series.csv", series)
        folder.json("summary.json", summary)
        frame = partial(read_frame, folder.path.resolve(), folder.comm)
        return Result(problem.domain, self.times, series, summary, frame, folder.path)
