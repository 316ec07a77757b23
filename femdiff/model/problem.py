"""What the solver is given: the physics, and the numerics. Both are cheap to `replace`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from os import PathLike
from typing import Any, Self

import numpy as np

from meshes import Domain, InputError
from meshes.domain import named
from meshes.errors import number, positive
from meshes.parallel import Array, raise_on_all_ranks

from .assimilation import Assimilation
from .body import Body, body_of, check_body
from .boundaries import Boundary, Condition
from .deformation import Deformation
from .equation import Model
from .events import Treatment
from .fields import probes
from .formulas import AXES
from .frame import Frame, extended
from .kinetics import Kinetics, survey
from .starts.initial import Initial, initial_density
from .starts.segmentation import Segmentation
from .switches import after, before, merged, switches_of
from .system.equations import System
from .system.responses import Response, response_to
from .system.starts import starting_values
from .system.survey import survey_system
from .terms import FormulaTerm, Term
from .updates import Updates

TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """How a problem is solved, as `solve` describes."""

    tolerance: float = TOLERANCE
    step: float | None = None
    restrict: bool = True
    petsc: Mapping[str, Any] = field(default_factory=dict)
    estimate_error: bool = False
    lowest_density: float = 1.0  # whose outline must not feel the wall of the live nodes

    def __post_init__(self) -> None:
        number("tolerance", self.tolerance, 1e-12, 0.1)
        if self.step is not None:
            positive("step", self.step)


@dataclass(frozen=True)
class Problem:
    """An equation on a domain, with its start, its boundaries and its treatments.

    Unless it is steady, one without `times` has no end yet, as before a fit reads its data.
    Switches of its terms are looked for only from `begin` on.
    """

    model: Model
    domain: Domain
    initial: Initial = 0.0
    fixed: Mapping[str, Condition] = field(default_factory=dict)
    treatments: Sequence[Treatment] = ()
    times: Sequence[float] = ()
    steady: bool = False
    numerics: Numerics = field(default_factory=Numerics)
    begin: float = 0.0
    given_updates: Updates | None = None

    def __post_init__(self) -> None:
        if isinstance(self.initial, str | PathLike):
            raise InputError(
                "initial cannot be a path or a formula. Read an image with meshes.read_image, or "
                "give a function of x."
            )
        names: dict[int, str] = {}
        for name in self.boundary_names:
            first = names.setdefault(id(named(self.domain.boundaries, name, "boundary")), name)
            if first != name:
                raise InputError(f"'{first}' and '{name}' are the same boundary. Keep one.")
        for term in self.terms():
            if isinstance(term, FormulaTerm) and term.uses(*AXES):
                term.require_axes(self.domain.axes)
            if self.steady and _changes_in_time(term, self.domain):
                raise InputError(f"{term.key} depends on t, unlike a steady state. Give an end.")
        for time in self.times:
            number("times", time, 0)
        if self.domain.cell_count < self.domain.comm.size:
            raise InputError(
                f"The mesh has only {self.domain.cell_count} cells. Use at most that many ranks."
            )
        if self.steady and self.treatments:
            raise InputError("A steady state has no time for treatment. Give an end time.")
        self._check_extensions()

    def _check_extensions(self) -> None:
        model = self.model
        if not (model.names or model.mechanics):
            return
        what = "populations or substances" if model.names else "mechanics"
        if self.steady:
            raise InputError(f"A steady state cannot be found with {what}. Give a late end.")
        if any(treatment.is_scan for treatment in self.treatments):
            raise InputError(f"scan.assimilate: a run with {what} cannot do that. Remove the key.")
        if model.mechanics:
            if model.substances:
                raise InputError("mechanics cannot move substances. Remove one of the two.")
            check_body(model.mechanics, self.domain)

    @cached_property
    def body(self) -> Body | None:
        """None without mechanics. Collective."""
        return body_of(self.model.mechanics, self.domain) if self.model.mechanics else None

    @cached_property
    def updates(self) -> Updates:
        """Of the deformation. Collective."""
        mechanics = self.model.mechanics
        if self.given_updates or not (mechanics and mechanics.swelling):
            return self.given_updates or Updates()
        growth = self.kinetics.typical
        interval = mechanics.interval or (1 / growth if growth else self.end / 10)
        surgery = [
            t for each in self.treatments if each.removes for t in each.times if t < self.end
        ]
        return Updates.every(interval, self.begin, sorted({*self.saved_times, *surgery}))

    @cached_property
    def system(self) -> System | None:
        """None for the one equation of a model with neither populations nor substances."""
        return System(self.model, self.fixed) if self.model.names else None

    @property
    def boundary_names(self) -> list[str]:
        """Of those that are not closed."""
        return self.system.boundary_names if self.system else list(self.fixed)

    def of_cells(self, mass: Any) -> float:
        """The sum over the populations, of a mass that a system has for each field."""
        return float(sum(mass[: self.system.count]) if self.system and np.ndim(mass) else mass)

    def by_name(self, mass: Any) -> dict[str, float]:
        """The same for each population and substance that has a name."""
        if not (self.system and np.ndim(mass)):
            return {}
        found = dict(zip(self.system.names, mass.tolist(), strict=True))
        return {name: found[name] for name in self.model.names}

    def response_to(self, treatment: Treatment) -> Response:
        populations = [each.name for each in self.model.populations]
        return response_to(treatment, populations, len(self.system.names) if self.system else 1)

    def with_numerics(self, **changes: Any) -> Self:
        return replace(self, numerics=replace(self.numerics, **changes))

    @cached_property
    def saved_times(self) -> list[float]:
        """The times after 0 at which the density is saved."""
        return sorted({float(time) for time in self.times if time > 0})

    @cached_property
    def end(self) -> float:
        return math.inf if self.steady else float(max(self.times, default=math.inf))

    @cached_property
    def boundaries(self) -> list[Boundary]:
        if self.system:
            return self.system.boundaries
        return [Boundary.of(name, given, self.model) for name, given in self.fixed.items()]

    def terms(self) -> list[Term]:
        if self.system:
            return self.system.terms
        return [*self.model.terms(), *(boundary.term for boundary in self.boundaries)]

    def unused(self) -> list[str]:
        """The parameters that no formula uses, and growth if it is given in vain."""
        names = list(self.model.parameters)
        populations = self.model.populations
        # For populations it is only a default, which each may replace.
        is_replaced = bool(populations) and all(each.growth is not None for each in populations)
        is_used = is_replaced or (self.system or self.model).uses_growth
        if self.model.uniform_growth != 0 and not is_used:
            names.append("growth")
        terms = [*self.terms(), *(self.system.start_terms if self.system else ())]
        return [name for name in names if not any(term.uses(name) for term in terms)]

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether no term changes in time."""
        return self.steady or not any(term.uses("t") for term in self.terms())

    @cached_property
    def switches(self) -> list[float]:
        """The times at which a term jumps or turns round; with a fixed step, only the jumps."""
        if self.is_autonomous or not self.begin < self.end < math.inf:
            return []
        domain = self.domain
        nodes = {id(b.term): named(domain.boundaries, b.name, "boundary") for b in self.boundaries}
        span = self.begin, self.end
        found = []
        for term in self.terms():
            for jumps, turns in switches_of(term, domain, nodes.get(id(term)), span):
                found += jumps if self.numerics.step else jumps + turns
        return sorted(set(found))

    @cached_property
    def stops(self) -> list[float]:
        """The times that steps land on. Collective."""
        doses = {float(time) for treatment in self.treatments for time in treatment.times}
        others = {time for time in [*doses, *self.updates.times] if 0 < time < self.end}
        stops = sorted({*self.saved_times, *others})
        return merged(stops, self.switches) if self.switches else stops

    def sample_times(self) -> list[float]:
        """Some that show the range of the terms: across the run, and beside its switches."""
        if self.is_autonomous or math.isinf(self.end):
            return [self.begin]
        switches = self.switches[:: len(self.switches) // 32 + 1]
        sides = [side(time) for time in switches for side in (before, after)]
        return sorted([*np.linspace(self.begin, self.end, 9).tolist(), *sides])

    @cached_property
    def kinetics(self) -> Kinetics:
        """Collective."""
        if self.system:
            return survey_system(self.system, self.domain, self.sample_times(), self.end)
        return survey(self.model, self.domain, self.sample_times())

    @property
    def is_forced(self) -> bool:
        """Whether a source or a boundary may bring cells to nodes that are far from all others."""
        of_cells = [each for each in self.boundaries if each.takes_room]
        return self.kinetics.has_source or not all(each.is_plain for each in of_cells)

    def model_at(self, time: float) -> Model:
        """With the pace of the last scan that the run has taken up by then."""
        taken = [t for t in self.treatments if isinstance(t, Assimilation) and t.times[0] <= time]
        if not taken or taken[-1].pace == 1:
            return self.model
        pace = taken[-1].pace
        model = self.model
        if model.reaction or not (
            isinstance(model.growth, Real) and isinstance(model.motility, Real)
        ):
            raise InputError("scan.pace needs logistic growth, and no formula. Remove it.")
        return replace(model, growth=pace * model.growth, motility=pace * model.motility)

    def treatments_at(self, time: float) -> list[int]:
        """The number of each treatment that is due, once for each of its doses then."""
        return [k for k, given in enumerate(self.treatments) for t in given.times if t == time]

    @property
    def exposure(self) -> Callable[[float, Array], Array] | None:
        """The integral of the drugs' kill rate from a time, over durations; None without drugs.

        For a system each is a matrix, whose exponential is the inverse of the fields' survival.
        """
        drugs = [treatment for treatment in self.treatments if treatment.is_gradual]
        if not drugs:
            return None
        generators = [self.response_to(drug).generator if self.system else 1.0 for drug in drugs]

        def exposure(start: float, elapsed: Array) -> Array:
            doses = [exposure_to(drug, start, elapsed) for drug in drugs]
            return np.sum(list(map(np.multiply.outer, doses, generators)), axis=0)

        return exposure

    def starting_density(self) -> Array:
        """A single density at time 0 on the domain's block of nodes, fixed boundaries included."""
        density = initial_density(self.initial, self.domain, self.model)
        with raise_on_all_ranks(self.domain.comm):
            for boundary in (each for each in self.boundaries if not each.is_flux):
                flags = self.domain.boundary(boundary.name)
                density[flags] = boundary.density(self.domain.points[flags], 0.0)
        return density

    def start(self) -> Frame:
        """The state at time 0, with any cavity that the segmentation shows."""
        cavity = self.segmentation.cavity_in(self.domain) if self.segmentation else None
        if self.system:
            frame = self.system.frame(
                starting_values(self.system, self.initial, self.domain), cavity
            )
        else:
            frame = Frame(self.starting_density(), cavity)
        if not self.body:
            return frame
        mass = self.body.mass_density(self.domain, frame.masses(self.domain))
        rest = Deformation.at_rest(self.domain, self.body.mesh, mass)
        return extended(frame, frame.fields, rest)

    @property
    def starts(self) -> list[Initial]:
        """The one that all cells share, and each population's own that is no formula."""
        own = [each.initial for each in self.model.populations]
        return [self.initial, *(start for start in own if not isinstance(start, str))]

    @property
    def segmentation(self) -> Segmentation | None:
        """The start, if it is one."""
        return self.initial if isinstance(self.initial, Segmentation) else None

    @property
    def has_images(self) -> bool:
        """Whether the density can be compared with a scan: in a solid of tissue, or a slice."""
        domain = self.domain
        sliced = domain.uniform and (domain.dimension, domain.axes) == (2, 3)
        return bool(domain.tissue) and (domain.dimension == 3 or sliced)


def _changes_in_time(term: Term, domain: Domain) -> bool:
    """A function takes t whether it needs it or not, so it is tried. Collective."""
    if isinstance(term, FormulaTerm):
        return term.uses("t")
    points = probes(domain, 128)
    with raise_on_all_ranks(domain.comm):
        first, *later = (term(0.37, points, time) for time in np.geomspace(1e-3, 1e6, 19))
    return not all(np.array_equal(first, values, equal_nan=True) for values in later)


def exposure_to(drug: Treatment, start: float, elapsed: Array) -> Array:
    exposure = np.asarray(drug.exposure(start, elapsed), dtype=float)
    if exposure.shape != elapsed.shape or not np.all((exposure > -1e-12) & (exposure < math.inf)):
        raise InputError(
            f"The treatment {type(drug).__name__} must give one exposure for each elapsed time, "
            "finite and not negative."
        )
    return exposure
