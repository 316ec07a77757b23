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
from meshes.parallel import Array

from .assimilation import Assimilation
from .equation import Model
from .events import Treatment
from .frame import Frame
from .starts.initial import Initial, initial_density
from .starts.segmentation import Segmentation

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
    """

    model: Model
    domain: Domain
    initial: Initial = 0.0
    fixed: Mapping[str, float] = field(default_factory=dict)
    treatments: Sequence[Treatment] = ()
    times: Sequence[float] = ()
    steady: bool = False
    numerics: Numerics = field(default_factory=Numerics)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError("model must be a Model. Wrap a law in femdiff.Model(law).")
        if isinstance(self.initial, str | PathLike):
            raise InputError("initial cannot be a path. Read it with meshes.read_image.")
        names: dict[int, str] = {}
        for name, density in self.fixed.items():
            first = names.setdefault(id(named(self.domain.boundaries, name, "boundary")), name)
            if first != name:
                raise InputError(f"'{first}' and '{name}' are the same boundary. Keep one.")
            number(f"The density on '{name}'", density, 0, 1)
        for time in self.times:
            number("times", time, 0)
        if self.domain.cell_count < self.domain.comm.size:
            raise InputError(
                f"The mesh has only {self.domain.cell_count} cells. Use at most that many ranks."
            )
        if self.steady and self.treatments:
            raise InputError("A steady state has no time for treatment. Give an end time.")

    def with_numerics(self, **changes: Any) -> Self:
        return replace(self, numerics=replace(self.numerics, **changes))

    @cached_property
    def saved_times(self) -> list[float]:
        """The times after 0 at which the density is saved."""
        return sorted({float(time) for time in self.times if time > 0})

    @cached_property
    def end(self) -> float:
        return math.inf if self.steady else float(max(self.times, default=math.inf))

    @property
    def stops(self) -> list[float]:
        """The times that steps land on."""
        doses = {float(time) for treatment in self.treatments for time in treatment.times}
        return sorted({*self.saved_times, *(time for time in doses if 0 < time < self.end)})

    def model_at(self, time: float) -> Model:
        """With the pace of the last scan that the run has taken up by then."""
        taken = [t for t in self.treatments if isinstance(t, Assimilation) and t.times[0] <= time]
        if not taken or taken[-1].pace == 1:
            return self.model
        pace, model = taken[-1].pace, self.model
        assert isinstance(model.growth, Real) and isinstance(model.motility, Real)
        return replace(model, growth=pace * model.growth, motility=pace * model.motility)

    def treatments_at(self, time: float) -> list[int]:
        """The number of each treatment that is due, once for each of its doses then."""
        return [k for k, given in enumerate(self.treatments) for t in given.times if t == time]

    @property
    def exposure(self) -> Callable[[float, Array], Array] | None:
        """The integral of the drugs' kill rate from a time, over durations; None without drugs."""
        drugs = [treatment for treatment in self.treatments if treatment.is_gradual]
        if not drugs:
            return None
        return lambda start, elapsed: np.sum([_exposure(d, start, elapsed) for d in drugs], axis=0)

    def starting_density(self) -> Array:
        """The density at time 0 on the domain's block of nodes, fixed boundaries included."""
        density = initial_density(self.initial, self.domain, self.model)
        for name, value in self.fixed.items():
            density[self.domain.boundary(name)] = value
        return density

    def start(self) -> Frame:
        """The state at time 0, with any cavity that the segmentation shows."""
        cavity = self.segmentation.cavity_in(self.domain) if self.segmentation else None
        return Frame(self.starting_density(), cavity)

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


def _exposure(drug: Treatment, start: float, elapsed: Array) -> Array:
    exposure = np.asarray(drug.exposure(start, elapsed), dtype=float)
    if exposure.shape != elapsed.shape or not np.all((exposure > -1e-12) & (exposure < math.inf)):
        raise InputError(
            f"The treatment {type(drug).__name__} must give one exposure for each elapsed time, "
            "finite and not negative."
        )
    return exposure
