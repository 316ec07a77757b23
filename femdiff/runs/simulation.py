"""A run that its caller advances, so that another solver can be coupled to it."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

from meshes import InputError
from meshes.errors import choices, number
from meshes.parallel import Array, allreduce, gather
from meshes.parallel.launchers import guard_script
from meshes.parallel.libraries import start_petsc

from ..model.boundaries import Condition
from ..model.equation import Model
from ..model.events import Treatment
from ..model.frame import Frame
from ..model.job import Job, Output
from ..model.march import Step, Treated, march
from ..model.problem import TOLERANCE, Numerics
from ..model.snapshot import Snapshot
from ..model.starts.initial import initial_density
from ..notices import WarningLog
from ..results.profile import known_field
from .budget import ACCOUNTS, book, book_jump, book_step, no_totals
from .posing import conditions_on, model_on, posed, start_on
from .warnings import cut_warnings, front_warnings, input_warnings, unused_warnings


def _has_new_start(model: Model, before: Model) -> bool:
    parts = ([*each.populations, *each.substances] for each in (model, before))
    for new, old in zip(*parts, strict=False):
        if isinstance(new.initial, Real | str):
            if new.initial not in (type(new).initial, old.initial):
                return True
        elif new.initial is not None and new.initial is not old.initial:
            return True
    return False


class Simulation:
    """A model on a domain, which you advance in time and change as you go.

    It takes the steps that `solve` takes, and keeps only the present state. It solves on the whole
    mesh, since it cannot know what is to come, and does not estimate its error. Under MPI, every
    rank makes the same calls.

    Args:
        model, domain, initial, fixed, treatments, tolerance, step: as for `solve`. The domain may
            be a DOLFINx mesh, and the start a DOLFINx `Function`.

    Attributes:
        time: the present time, which starts at 0.
        mass: the integral of ρ over the domain.
        budget: the mass at the `start`, and all that has since `grown`, come in as `inflow`, or
            been `killed` or `removed`.
        model: the `Model`, with all updates.
        domain: the `meshes.Domain`.
        warnings: the text of each warning so far.

    Methods:
        advance: go on to a later time.
        update: take new coefficients, or a new density.
        function: ρ as a DOLFINx `Function`.
        density: ρ at all nodes.

    Example:
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5), growth=1)
        >>> run = femdiff.Simulation(model, meshes.box(1, 0.25), initial=0.1)
        >>> run.advance(np.log(9))  # logistic growth, from odds of 1/9 to 1
        >>> run.update(growth=0)
        >>> run.advance(10)
        >>> print(run.time, round(run.mass, 2))
        10.0 0.5
    """

    def __init__(
        self,
        model: Model,
        domain: Any,
        *,
        initial: Any = 0.0,
        fixed: Mapping[str, Condition] | None = None,
        treatments: Treatment | Sequence[Treatment] = (),
        tolerance: float = TOLERANCE,
        step: float | None = None,
    ) -> None:
        guard_script()
        numerics = Numerics(tolerance=tolerance, step=step, restrict=False)
        self._problem = posed(model, domain, initial, fixed, treatments, numerics)
        self.domain = self._problem.domain
        self._log = WarningLog(self.domain.comm, None)
        warnings = input_warnings(Job(self._problem, Output(thresholds=())))
        # What is not used yet may be by the first step.
        self._log.add(text for text in warnings if text not in unused_warnings(self._problem))
        self._now = Snapshot(self._problem.start())
        self._is_stale = False
        self._start = self.mass
        self._totals = no_totals(self._problem)
        self._cut = 0.0
        start_petsc(self.domain.comm)
        from ..solver.workspace import Workspace

        self._workspace = Workspace()

    def __repr__(self) -> str:
        return f"Simulation(time={self.time:g}, on {self.domain!r})"

    @property
    def time(self) -> float:
        return self._now.time

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def mass(self) -> float:
        return float(allreduce(self.domain.comm, self._now.frame.masses(self.domain).sum()))

    @property
    def budget(self) -> dict[str, float]:
        return {"start": self._start, **{account: self._totals[account] for account in ACCOUNTS}}

    @property
    def warnings(self) -> list[str]:
        return list(self._log.shown)

    def advance(self, time: float) -> None:
        """Go on to that time, which counts from the start. If that fails, nothing has changed."""
        from ..solver.engine import MeshRun

        if number("time", time) < self.time:
            raise InputError(
                f"The simulation is at time {self.time:g}, and cannot go back to {time:g}. "
                "advance takes the time to reach, and not a duration."
            )
        if time == self.time:
            return
        problem = replace(self._problem, times=[float(time)], begin=self.time)
        self._log.add(unused_warnings(problem))
        totals = dict(self._totals)
        cut = self._cut
        with MeshRun(problem, self._now, self._workspace) as run:
            if self._is_stale:
                book(totals, problem, "inflow", run.refresh())
            elif not run.resumed:
                self._start = problem.of_cells(run.operator.integral(run.state.density))
            for event in march(run):
                if isinstance(event, Step):
                    book_step(totals, problem, event)
                    cut += event.cut
                elif isinstance(event, Treated):
                    book_jump(totals, problem, event)
            self._now = run.snapshot()
        if not self._totals["grown"] and totals["grown"]:  # once, when the front has a width
            self._log.add(front_warnings(Job(problem), self._now.frame.density))
        self._totals = totals
        self._cut = cut
        self._is_stale = False
        self._log.add(cut_warnings(cut, self.mass))

    def update(self, **changes: Any) -> None:
        """Take new values from now on. Those of a `Function` or an array are copied.

        K is assembled again only if the motility has changed.

        Args:
            changes: any arguments of `Model`, such as `growth`, `motility` or `parameters`, of
                which only those that you name change; `fixed`, in place of the old conditions; or
                `density`, for which anything that can be a start will do. The `mechanics`, and the
                names and starts of populations and substances, must stay as they are, and with any
                of them so must the density.
        """
        known = [*(field.name for field in fields(Model)), "fixed", "density"]
        for name in sorted(changes.keys() - {*known}):
            raise InputError(f"update cannot change '{name}'. {choices(name, known)}")
        density = changes.pop("density", None)
        fixed = changes.pop("fixed", self._problem.fixed)
        if isinstance(changes.get("parameters"), Mapping):
            changes["parameters"] = {**self.model.parameters, **changes["parameters"]}
        model = model_on(replace(self.model, **changes), self.domain)
        problem = replace(self._problem, model=model, fixed=conditions_on(fixed, self.domain))
        is_restarted = density is not None or _has_new_start(model, self.model)
        if model.names != self.model.names or (model.names and is_restarted):
            raise InputError(
                "update can neither add or remove populations and substances, nor replace their "
                "densities. Give it no `density` and no new `initial`, or make a new Simulation."
            )
        if model.mechanics != self.model.mechanics or (model.mechanics and density is not None):
            raise InputError("update can change neither the mechanics nor, with it, the density.")
        # So that a negative value shows here, and not in the next step.
        model.growth_on(self.domain)
        model.motility_on(self.domain, time=self.time)
        if density is not None:
            start = start_on(density, self.domain)
            self._replace_density(initial_density(start, self.domain, model))
        self._problem = problem
        self._is_stale = self._now.history is not None

    def _replace_density(self, density: Array) -> None:
        """The budget counts the difference as removed."""
        frame = Frame(density, self._now.frame.cavity)
        mass = self.mass
        frame = Frame(density * (frame.masses(self.domain) > 0), frame.cavity)
        self._now = replace(self._now, frame=frame)
        if self._now.history:
            self._totals["removed"] += mass - self.mass

    def _values(self, name: str | None) -> Array:
        frame = self._now.frame
        return frame.density if name is None else frame.fields[known_field(name, frame.fields)]

    def density(self, *, name: str | None = None) -> Array:
        """ρ at all nodes of the domain, on every rank; or the named population or substance."""
        return gather(self.domain.comm, self._values(name)).copy()

    def function(self, *, name: str | None = None) -> Any:
        """ρ or the named field as a new first-order `Function`, on your mesh if you gave one."""
        from meshes.fenicsx import as_function

        return as_function(self.domain, self._values(name), name or "density")
