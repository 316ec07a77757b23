"""What the conditions of an assay have in common: the case, and the runs that it gives."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from meshes import Domain, InputError
from meshes.errors import choices
from meshes.parallel import Array

from ...case import building
from ...case.formulas import terms_of
from ...case.geometry import build_domain
from ...case.model_schema import ModelSection
from ...case.population_schema import PopulationSection
from ...case.schema import Case
from ...model.equation import Model
from ...model.formulas import AXES
from ...model.frame import Frame
from ...model.job import Job, Output
from ...model.problem import Problem
from ...model.starts.initial import Initial, initial_density
from ...model.switches import merged
from ...results.fit import Values
from ...results.labels import kind_of
from ...results.profile import Bins
from ...results.result import Result
from ...runs.execution import Execution
from ...solver.line import Line
from ...storage.signals import Signals
from .variants import COEFFICIENTS, FLEXIBLE, OWN, SHAPES, flexible_keys, variant

STOPPED = "Stopped by a signal. A fit has no checkpoints, so run it again from its start."
Starts = dict[str, Initial]  # by population, or by the empty name for all. The case has the others.
LINEAR = {"p": 0.5, "exponent": 0.0}  # the parameters of a law's shape, where D is constant


def is_shape(name: str) -> bool:
    return kind_of(name) in LINEAR


def _is_radial(case: Case) -> bool:
    """Whether nothing in the case tells one direction from another."""
    starts = case.starts
    output = case.output
    if case.fit.is_field or any(term.uses(*AXES) for term in terms_of(case)):
        return False
    images = [
        *(start.image for start in starts),
        *(given.mask or given.dose_map for given in case.treatment),
    ]
    return (
        bool(case.domain.radius)
        and {*(start.along for start in starts), output.profile} <= {None, "radius"}
        and not (case.domain.has_tissue or output.center or any(images))
        and not any(start.center or start.centers for start in starts)
    )


def _guesses_of_parts(case: Case, model: Model, free: Sequence[str]) -> Values:
    """The free keys of populations, substances and transitions, which are numbers."""
    known: dict[str, object] = {
        f"{each.name}.diffusivity": each.diffusivity for each in model.substances
    }
    known |= {f"transition.{k}.rate": each.rate for k, each in enumerate(model.transitions, 1)}
    for each, law in zip(model.populations, model.laws, strict=False):
        known[f"{each.name}.growth"] = case.model.growth if each.growth is None else each.growth
        for key in ("diffusivity", "p", "exponent") if each.motility else ():
            known[f"{each.name}.{key}"] = getattr(law, key, None)
    guesses = {}
    for name in (name for name in free if "." in name):
        guess = known.get(name)
        if not isinstance(guess, float) or (name.endswith(".diffusivity") and not guess):
            numbers = [key for key, value in known.items() if isinstance(value, float)]
            raise InputError(
                f"fit.free: {name} has no number to start from. {choices(name, numbers)}"
            )
        guesses[name] = guess
    return guesses


def _inherits(given: PopulationSection, key: str) -> bool:
    if key == "growth":
        return given.growth is None or "growth" in str(given.growth)
    own = [given.diffusivity] if key == "diffusivity" else [given.p, given.rates, given.exponent]
    return given.diffusivity != 0 and all(value is None for value in own)


def _with_parts(case: Case, values: Values) -> dict[str, object]:
    """The lists of a case, with those of the values that are keys in them."""
    changes: dict[str, object] = {}
    for table in ("population", "substance", "transition") if case.has_fields else ():
        entries = []
        for k, given in enumerate(getattr(case, table), 1):
            owner = getattr(given, "name", f"transition.{k}")
            own = {
                kind_of(name): x for name, x in values.items() if name.rpartition(".")[0] == owner
            }
            entries.append(given.model_copy(update=own))
        changes[table] = entries
    return changes


def solve(problem: Problem) -> Result:
    bare = Job(problem.with_numerics(restrict=False, estimate_error=False), Output(thresholds=()))
    return Execution(bare, None, progress=False, quiet=True).run()


class Setup:
    """Each rank has its own. Any of the `signals` stops it before its next solve.

    Attributes:
        guess: the case's own values of the parameters.
        free: the names of those that are fitted.
        dim: of the measure that densities count cells in.
        axis: the direction of the profile, and its centre.
    """

    def __init__(self, case: Case, signals: Signals | None = None) -> None:
        if case.time.steady or case.follow_up:
            raise InputError("A fit compares profiles in time. Remove time.steady and [follow_up].")
        if case.mechanics:
            raise InputError("mechanics: a fit cannot use this. Remove it.")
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
        self._read_parameters(list(dict.fromkeys(case.fit.free)))
        self._check()
        self._on_a_line = (
            domain.axes == 1
            and domain.uniform
            and (domain.radial or self.axis[0] == "x")
            and all(boundary.is_plain for boundary in self.base.boundaries)
            and not (case.treatment or domain.tissue or case.petsc or case.has_fields)
        )
        self._grid = lru_cache(4)(self._new_grid)

    def _read_parameters(self, names: Sequence[str]) -> None:
        case = self.case
        own = {
            "p": None if case.model.law == "table" else case.model.p,
            "exponent": case.model.exponent,
            "growth": None if isinstance(case.model.growth, str) else case.model.growth,
            "core": (case.domain.core or None) if self.base.domain.radial else None,
        }
        self.guess = {
            "diffusivity": getattr(self.base.model.law, "diffusivity", 0.0),
            "capacity": building.capacity(case, self.dim),
            **{name: value for name, value in own.items() if value is not None},
            **case.parameters,
            **_guesses_of_parts(case, self.base.model, names),
        }
        self.free = [name for name in names if name not in self.base.unused()]

    def _check(self) -> None:
        case = self.case
        given = self.case.fit
        for name in {"diffusivity", "growth", "p"} & {*given.free}:
            if case.population and not any(_inherits(each, name) for each in case.population):
                raise InputError(
                    f"fit.free: no population takes its {name} from [model]. Name one's own, as in "
                    f"{case.population[0].name}.{name}."
                )
        for key in ("laws", "reactions", "axes") if case.has_fields else ():
            if getattr(given, key) not in (None, ["x"]):
                raise InputError(
                    f"fit.{key} cannot be used with populations or substances. Remove it, or fit "
                    "the sum of the cells with a case that has none."
                )
        domain = self.base.domain
        if given.is_field and (domain.axes, domain.dimension) != (2, 2):
            raise InputError(
                "fit.axes: a field needs a flat 2D domain, such as a box of two sizes."
            )
        grows = case.model.growth or "growth" in given.free
        if {"logistic", "gompertz"} & {*(given.reactions or ())} and not grows:
            raise InputError("fit.reactions: those need a rate. Add growth to fit.free.")
        try:
            others = [self.under(OWN, reaction).free for reaction in given.reactions or ()]
        except InputError as error:
            raise InputError(str(error).replace("model.reaction", "fit.reactions", 1)) from None
        for name in sorted(set(given.free).difference(self.free, *others)):
            raise InputError(
                f"fit.free: no formula uses {name}, so no data can tell it. Remove it."
            )

    def under(self, law: str, reaction: str, near: Values | None = None) -> "Setup":
        """The same under another model. A flexible law begins `near` a linear one's values."""
        other = copy.copy(self)
        other.case = variant(self.case, law, reaction, self.base.domain.dimension)
        names = list(dict.fromkeys(self.case.fit.free))
        if law != OWN:
            other._law_table = None
            names = [name for name in names if not is_shape(name)]
        model = building.build_model(other.case, self.base.domain, other._law_table)
        other.base = replace(self.base, model=model)
        other._read_parameters(names)
        other.guess |= {name: self.guess[name] for name in ("diffusivity", "capacity")}
        other.free += SHAPES.get(law, [])
        if law == FLEXIBLE and near:
            other.guess |= {"diffusivity": near["diffusivity"], **dict.fromkeys(COEFFICIENTS, 1.0)}
            other.free = [name for name in other.free if name != "diffusivity"]
        return other

    def _with(self, values: Values) -> Case:
        """A moved core keeps the number of cells, so that the misfit is smooth."""
        case = self.case
        own = {
            k: v
            for k, v in values.items()
            if k in ModelSection.model_fields and k not in case.parameters
        }
        if COEFFICIENTS[0] in values:
            own |= flexible_keys(values)
        changes = {"model": case.model.model_copy(update=own), **_with_parts(case, values)}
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

    def model(self, values: Values) -> Model:
        return building.build_model(self._with(values), self.base.domain, self._law_table)

    def problem(self, values: Values, starts: Starts, times: list[float]) -> Problem:
        model = self.model(values)
        populations = [replace(p, initial=starts.get(p.name, p.initial)) for p in model.populations]
        model = replace(model, populations=populations)
        domain, _ = self._grid(values.get("core"))
        initial = starts.get("", self.base.initial)
        return replace(self.base, model=model, domain=domain, initial=initial, times=times)

    def observed(self, populations: Sequence[str]) -> Array:
        """[population, field]: 1 for each field that its column counts."""
        system = self.base.system
        if not system:
            return np.ones((1, 1))
        flags = [np.equal(system.names, name) if name else system.is_cell for name in populations]
        return np.array(flags, dtype=float)

    def job(self, problem: Problem, values: Values) -> Job:
        """The run that is stored for the best `values`. The fit writes a report of its own."""
        case = building.resolved(self._with(values), problem.model.law, problem.domain.dimension)
        case["time"].update(end=problem.end, save=problem.saved_times[:-1])
        provenance = replace(self._job.provenance, capacity=values["capacity"], case=case)
        return Job(problem, replace(self._job.output, report=False), provenance)

    def frames(self, values: Values, starts: Starts, steps: Array) -> dict[float, Frame]:
        """At each of the `steps`, by the finite elements."""
        from ...solver.engine import frames_of
        from ...solver.linear import petsc_options
        from ...solver.workspace import SHARED

        self._signals.check(MPI.COMM_SELF, STOPPED)
        problem = self.problem(values, starts, steps[1:].tolist())
        problem = problem.with_numerics(step=steps[-1], restrict=False)
        start = problem.start()
        with petsc_options(problem.numerics.petsc, lambda unused: None):
            return {0.0: start, **frames_of(problem, start, SHARED)}

    def solve_profiles(
        self, values: Values, starts: Starts, steps: Array, times: Array
    ) -> tuple[Array, Array]:
        """Positions, and the values by [time, field, position]. `times` are among the `steps`."""
        self._signals.check(MPI.COMM_SELF, STOPPED)
        domain, line = self._grid(values.get("core"))
        if line:
            model = self.model(values)
            first = initial_density(starts.get("", self.base.initial), domain, model)
            if not self.base.is_autonomous:  # a switch moves with its parameters
                timed = replace(self.base, model=model, times=[steps[-1]])
                timed = timed.with_numerics(step=steps[-1])
                steps = np.array(merged(steps, timed.switches))
            if (frames := line.solve(model, first, steps)) is not None:
                return line.position, frames[np.searchsorted(steps, times), None]
        found = self.frames(values, starts, steps)
        bins = Bins(domain, *self.axis)
        names = self.base.system.names if self.base.system else ["rho"]
        means = [[bins.density(found[time].of(name)) for name in names] for time in times.tolist()]
        return bins.position, np.array(means)
