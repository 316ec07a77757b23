"""What the conditions of an assay have in common: the case, and the runs that it gives."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from meshes import Domain, InputError
from meshes.parallel import Array

from ...case import building
from ...case.formulas import terms_of
from ...case.geometry import build_domain
from ...case.schema import Case
from ...model.equation import Model
from ...model.formulas import AXES
from ...model.job import Job, Output
from ...model.laws import PowerLaw
from ...model.problem import Problem
from ...model.starts.initial import Initial, initial_density
from ...model.switches import merged
from ...results.fit import Values
from ...results.result import Result
from ...runs.execution import Execution
from ...solver.line import Line
from ...storage.signals import Signals

STOPPED = "Stopped by a signal. A fit has no checkpoints, so run it again from its start."


def _is_radial(case: Case) -> bool:
    """Whether nothing in the case tells one direction from another."""
    start, output = case.initial, case.output
    if any(term.uses(*AXES) for term in terms_of(case)):
        return False
    images = [start.image, *(given.mask or given.dose_map for given in case.treatment)]
    return (
        bool(case.domain.radius)
        and {start.along, output.profile} <= {None, "radius"}
        and not (case.domain.has_tissue or start.center or output.center or any(images))
    )


def solve(problem: Problem) -> Result:
    bare = Job(problem.with_numerics(restrict=False, estimate_error=False), Output(thresholds=()))
    return Execution(bare, None, progress=False, quiet=True).run()


class Setup:
    """Each rank has its own. Any of the `signals` stops it before its next solve.

    Attributes:
        guess: the case's own values of the parameters.
        dim: of the measure that densities count cells in.
        axis: the direction of the profile, and its centre.
    """

    def __init__(self, case: Case, signals: Signals | None = None) -> None:
        if case.time.steady or case.follow_up:
            raise InputError("A fit compares profiles in time. Remove time.steady and [follow_up].")
        if _is_radial(case):
            radial = case.domain.model_copy(update={"radial": True})  # the same answer, far sooner
            case = case.model_copy(update={"domain": radial})
        self._job = building.build_job(case, MPI.COMM_SELF, timed=False)
        self._law_table = building.law_table(case, MPI.COMM_SELF)
        self.case = case
        self._signals = signals or Signals()
        self.base = self._job.problem
        self.axis = self._job.profile_axis()
        domain = self.base.domain
        flat = building.lattice_name(case, 1) == "hex"
        self.dim = domain.dimension if domain.dimension > 1 else 2 if flat else 3
        own = {
            "p": None if case.model.law == "table" else case.model.p,
            "exponent": case.model.exponent,
            "growth": None if isinstance(case.model.growth, str) else case.model.growth,
            "core": (case.domain.core or None) if domain.radial else None,
        }
        self.guess = {
            "diffusivity": getattr(self.base.model.law, "diffusivity", 0.0),
            "capacity": building.capacity(case, self.dim),
            **{name: value for name, value in own.items() if value is not None},
            **case.parameters,
        }
        for name in sorted({*case.fit.free} & {*self.base.unused()}):
            raise InputError(
                f"fit.free: no formula uses {name}, so no data can tell it. Remove it."
            )
        plain = domain.axes == 1 and domain.uniform and (domain.radial or self.axis[0] == "x")
        plain &= all(boundary.is_plain for boundary in self.base.boundaries)
        self._on_a_line = plain and not (case.treatment or domain.tissue or case.petsc)
        self._grid = lru_cache(4)(self._new_grid)

    def _with(self, values: Values) -> Case:
        """A moved core keeps the number of cells, so that the misfit is smooth."""
        case = self.case
        own = {k: v for k, v in values.items() if k != "core" and k not in case.parameters}
        changes: dict[str, object] = {"model": case.model.model_copy(update=own)}
        if case.parameters:
            changes["parameters"] = {name: values[name] for name in case.parameters}
        if (core := values.get("core", case.domain.core)) != case.domain.core:
            spacing = ((case.domain.radius or 0) - core) / self.base.domain.cell_count
            changes["domain"] = case.domain.model_copy(update={"core": core, "spacing": spacing})
        return case.model_copy(update=changes)

    def _new_grid(self, core: float | None) -> tuple[Domain, Line | None]:
        domain = self.base.domain
        if core != self.guess.get("core") and core is not None:
            domain = build_domain(self._with({"core": core}), MPI.COMM_SELF)
        return domain, Line(domain, self.base.boundaries) if self._on_a_line else None

    def model(self, values: Values, linear: bool = False) -> Model:
        model = building.build_model(self._with(values), self.base.domain, self._law_table)
        return replace(model, law=PowerLaw(0, values["diffusivity"])) if linear else model

    def problem(
        self, values: Values, start: Initial, times: list[float], linear: bool = False
    ) -> Problem:
        model = self.model(values, linear)
        domain, _ = self._grid(values.get("core"))
        return replace(self.base, model=model, domain=domain, initial=start, times=times)

    def job(self, problem: Problem, values: Values) -> Job:
        """The run that is stored for the best `values`. The fit writes a report of its own."""
        case = building.resolved(self._with(values), problem.model.law, problem.domain.dimension)
        case["time"].update(end=problem.end, save=problem.saved_times[:-1])
        provenance = replace(self._job.provenance, capacity=values["capacity"], case=case)
        return Job(problem, replace(self._job.output, report=False), provenance)

    def solve_profiles(
        self, values: Values, linear: bool, start: Initial, steps: Array, times: Array
    ) -> tuple[Array, Array]:
        """Positions, and ρ there with a row for each of `times`, which are among the `steps`."""
        self._signals.check(MPI.COMM_SELF, STOPPED)
        domain, line = self._grid(values.get("core"))
        if line:
            model = self.model(values, linear)
            first = initial_density(start, domain, model)
            if not self.base.is_autonomous:  # a switch moves with its parameters
                timed = replace(self.base, model=model, times=[steps[-1]])
                timed = timed.with_numerics(step=steps[-1])
                steps = np.array(merged(steps, timed.switches))
            if (frames := line.solve(model, first, steps)) is not None:
                return line.position, frames[np.searchsorted(steps, times)]
        problem = self.problem(values, start, steps[1:].tolist(), linear)
        profile = solve(problem.with_numerics(step=steps[-1])).profile(
            *self.axis, times=times.tolist()
        )
        return profile.position, profile.density
