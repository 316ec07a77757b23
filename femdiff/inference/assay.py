"""The density ρ(x_k, t_k; θ) that a case predicts at each row k of a table of measurements.

For parameters θ, as in {"diffusivity": 250, "growth": 0.04, "capacity": 1.7e-3}, the equation is
solved, and its profile is interpolated at each row's position x_k and time t_k.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Array

from ..case import building
from ..case.schema import Case
from ..model.initial import Tabulated
from ..model.laws import PowerLaw
from ..model.problem import Output, Problem
from ..results.fit import Values
from ..results.result import Result
from ..runs.execution import Execution
from .observations import Observations, read_observations


def _is_radial(case: Case) -> bool:
    """Whether nothing in the case tells one direction from another."""
    start, output = case.initial, case.output
    images = [start.image, *(given.mask or given.dose_map for given in case.treatment)]
    return (
        bool(case.domain.radius)
        and {start.along, output.profile} <= {None, "radius"}
        and not (case.domain.has_tissue or start.center or output.center or any(images))
    )


class Assay:
    """A table of measured densities, and the case that is to explain them.

    Attributes:
        data: the rows that come after the start.
        guess: the case's own values of the parameters.
        times: those of `data`, counted from the `start_time`.
    """

    def __init__(self, case: Case, path: Path) -> None:
        if case.time.steady or case.follow_up:
            raise InputError("A fit compares profiles in time. Remove time.steady and [follow_up].")
        if _is_radial(case):
            radial = case.domain.model_copy(update={"radial": True})  # the same answer, far sooner
            case = case.model_copy(update={"domain": radial})
        timed = case.time.model_copy(update={"end": math.ulp(0), "save": []})
        self._base = base = building.build_problem(
            case.model_copy(update={"time": timed}), MPI.COMM_SELF
        )
        self._law_table = building.law_table(case, MPI.COMM_SELF)
        self.case, self._dim = case, base.domain.dimension
        dim = self._dim if self._dim > 1 else 3 if building.lattice_name(case, 1) != "hex" else 2
        data, self.warnings = read_observations(path, case, dim)
        self.guess = {
            "diffusivity": getattr(base.model.law, "diffusivity", 0.0),
            "growth": case.model.growth,
            "capacity": building.capacity(case, dim),
            **({} if case.model.p is None or case.model.law == "table" else {"p": case.model.p}),
        }
        self._check_scale(data, path)
        if 0 < (span := np.ptp(data.position)) < base.domain.spacing:
            raise InputError(
                f"domain.spacing: the positions in {path} span {span:.3g}, less than one cell. "
                "Name their unit, as in 'position (mm)', or reduce the spacing."
            )
        self.start_time, self._start = 0.0, None
        if "initial" not in case.model_fields_set:
            self.start_time = float(data.time.min())
            if self.start_time and case.treatment:
                raise InputError(
                    f"treatment: the run would start at the table's first time, "
                    f"{self.start_time:g}. Count the table's and the treatments' times from then."
                )
            self._start = data.rows(data.time == self.start_time).mean_profile()
            self.warnings.append(
                f"The start is the table's profile at time {self.start_time:g}, taken as exact and "
                "not fitted. Its noise can bias the estimates, and the intervals leave that out."
            )
        self.data = data.rows(data.time > self.start_time)
        if len(self.data.time) <= len(case.fit.free) + 1:
            raise InputError(
                f"{path}: too few rows come after the start. Add later times, or [initial]. "
                + " ".join(self.warnings[:1])
            )
        self.times = (np.unique(self.data.time) - self.start_time).tolist()
        self._steps: list[float] = []

    def _check_scale(self, data: Observations, path: Path) -> None:
        capacity = self.guess["capacity"]
        density = data.density / capacity
        if not 1e-3 < density.max() < 4:
            raise InputError(
                f"model.capacity: the densities in {path} reach {density.max():.3g} times the "
                f"capacity, {capacity:.4g}. Give it in the table's units; 1 if they are fractions."
            )
        if density.max() < 0.1:
            self.warnings.append(
                f"The densities reach only {density.max():.2g} of the capacity, {capacity:.4g}. "
                "If that is not meant, the fit is wrong: correct model.capacity."
            )
        if self.case.model.capacity is None:
            self.warnings.append(
                f"Densities were divided by {capacity:.4g}, from cell_size. "
                "Set model.capacity if that is wrong."
            )
        if outside := int(((density > 1) | (density < 0)).sum()):
            self.warnings.append(
                f"{outside} densities are above the capacity or below zero. They count as they are "
                "in the fit, and are clipped only where they serve as the start."
            )

    def problem(self, values: Values, linear: bool = False) -> Problem:
        base, case = self._base, self.case
        case = case.model_copy(update={"model": case.model.model_copy(update=values)})
        model = building.build_model(case, base.domain, self._law_table)
        if linear:
            model = replace(model, law=PowerLaw(0, values["diffusivity"]))
        start = base.initial
        if self._start is not None:
            density = (self._start[1] / values["capacity"]).clip(0, 1)
            start = Tabulated(self._start[0], density, *base.profile_axis())
        resolved = building.resolved(case, model.law, self._dim)
        resolved["time"].update(end=self.times[-1], save=self.times[:-1])
        return replace(
            base,
            model=model,
            initial=start,
            times=self.times,
            capacity=values["capacity"],
            case=resolved,
        )

    def _solve(self, problem: Problem) -> Result:
        bare = replace(problem, output=Output(thresholds=()), restrict=False, estimate_error=False)
        return Execution(bare, None, progress=False, silent=True).run()

    def freeze_steps(self, values: Values) -> None:
        """Keep these values' adaptive steps for others too, so that the misfit is smooth."""
        series = self._solve(self.problem(values)).series
        if not series["max"].any():
            raise InputError(
                "The model stays empty, so nothing can be fitted. Give it cells: a spheroid needs "
                "core = 1 under [boundary]."
            )
        self._steps = series["time"].tolist()

    def predict(self, values: Values, linear: bool = False) -> Array:
        """ρ at each measurement."""
        problem = replace(self.problem(values, linear), times=self._steps, step=self.times[-1])
        result = self._solve(problem)
        profile, data = result.profile(*self._base.profile_axis(), times=self.times), self.data
        reach = 1e-6 * np.ptp(profile.position) + (
            self._base.domain.spacing * (self._base.domain.axes > 1)
        )
        if (
            stray := np.abs(data.position.clip(*profile.position[[0, -1]]) - data.position) > reach
        ).any():
            raise InputError(
                f"domain: the table has the position {data.position[stray][0]:g}, outside "
                f"{profile.position[0]:g} to {profile.position[-1]:g}. "
                "Check the units, or remove such rows."
            )
        rows = [np.interp(data.position, profile.position, row) for row in profile.density]
        return np.array(rows)[
            np.searchsorted(self.times, data.time - self.start_time), np.arange(len(data.time))
        ]
