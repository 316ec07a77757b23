"""Everything that defines a run, checked before any work is done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.domain import named
from meshes.errors import number, positive
from meshes.limits import check_size
from meshes.parallel import Array

from .equation import Model
from .frame import Frame
from .placement import Placement, place
from .starts.initial import Initial, initial_density
from .starts.segmentation import Segmentation
from .thresholds import CORE, OEDEMA
from .treatment import Chemotherapy, Treatment

TOLERANCE = 1e-4


@dataclass(frozen=True)
class Output:
    """What a run of `solve` records besides the density.

    Args:
        probes: points at which to record ρ at the saved times, in `probes.csv`.
        profile: the direction of the profile: "x", "y", "z" or "radius". By default it is the
            radius for a disk, a ball or a start that has a centre, and otherwise x.
        center: the point from which the radius is measured. By default it is the origin of a disk
            or ball, and otherwise the centre of the start.
        thresholds: densities above which to record the volume at every step.
        report: whether a results folder gets `report.html`.
        follow_up: a later scan's segmentation, against which the prediction is scored.
        follow_up_time: when that scan was taken, which must be a saved time; by default the end.
        follow_up_margin: the margin of a standard plan of radiotherapy, a length. With it, that
            plan and the model's are scored by how much of the recurrence they cover.
        note: a sentence that is shown with the results.
        last_scan: the latest scan before the follow-up. The baselines of the scores then start
            from it.

    Example:
        >>> # The steady density falls linearly along a line of length 10, so 7.5 is above 0.25.
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(10, 1)
        >>> ends, output = {"xmin": 1, "xmax": 0}, femdiff.Output(thresholds=[0.25])
        >>> result = femdiff.solve(model, line, fixed=ends, steady=True, output=output)
        >>> print(round(result.summary["volumes"]["0.25"], 3))
        7.5
    """

    probes: Sequence[Sequence[float] | float] = ()
    profile: str | None = None
    center: Sequence[float] | None = None
    thresholds: Sequence[float] = (OEDEMA, CORE)
    report: bool = True
    follow_up: Segmentation | None = None
    follow_up_time: float | None = None
    follow_up_margin: float | None = None
    note: str | None = None
    last_scan: Segmentation | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "thresholds", np.ravel(self.thresholds).tolist())
        if self.center is not None and self.profile not in (None, "radius"):
            raise InputError('center applies only to the profile along the "radius". Remove it.')
        if self.follow_up_margin is not None:
            positive("follow_up_margin", self.follow_up_margin)
            if self.follow_up is None:
                raise InputError("follow_up_margin goes with follow_up. Give both or neither.")
        for threshold in self.thresholds:
            number("thresholds", positive("thresholds", threshold), 0, 1)

    def axis(
        self, is_round: bool, axes: int, initial: Initial
    ) -> tuple[str, Sequence[float] | None]:
        """The direction of the profile, and its centre, with the defaults for such a domain."""
        center = self.center
        if center is None and not is_round:
            center = getattr(initial, "center", None)
        centred = self.center is not None or (center is not None and axes > 1)
        default = "radius" if is_round or centred else "x"
        return self.profile or default, center


@dataclass(frozen=True)
class Problem:
    """The arguments of `solve`, and what a case file adds to them for the record."""

    model: Model
    domain: Domain
    initial: Initial = 0.0
    fixed: Mapping[str, float] = field(default_factory=dict)
    times: Sequence[float] = ()
    steady: bool = False
    tolerance: float = TOLERANCE
    step: float | None = None
    petsc: Mapping[str, Any] = field(default_factory=dict)
    output: Output = Output()
    treatments: Sequence[Treatment] = ()
    capacity: float | None = None
    restrict: bool = True
    estimate_error: bool = False
    title: str = "femdiff"
    units: Mapping[str, str] = field(default_factory=dict)
    case: Mapping[str, Any] | None = None
    warnings: Sequence[str] = ()
    dates: Mapping[float, str] = field(default_factory=dict)  # of the saved times and the start

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError("model must be a Model. Wrap a law in femdiff.Model(law).")
        if isinstance(self.initial, str | PathLike):
            raise InputError("initial cannot be a path. Read it with meshes.read_image.")
        seen: dict[int, str] = {}
        for name, density in self.fixed.items():
            first = seen.setdefault(id(named(self.domain.boundaries, name, "boundary")), name)
            if first != name:
                raise InputError(f"'{first}' and '{name}' are the same boundary. Keep one.")
            number(f"The density on '{name}'", density, 0, 1)
        for time in self.times:
            number("times", time, 0)
        if self.steady == bool(self.saved_times):
            raise InputError("Give either times after 0 or steady=True, and not both.")
        if self.domain.cell_count < self.domain.comm.size:
            raise InputError(
                f"The mesh has only {self.domain.cell_count} cells. Use at most that many ranks."
            )
        check_size("FRAMES", len(self.times), "saved times", "Save fewer")
        number("tolerance", self.tolerance, 1e-12, 0.1)
        if self.step is not None:
            positive("step", self.step)
        if self.capacity is not None:
            positive("capacity", self.capacity)
        if self.steady and self.treatments:
            raise InputError("A steady state has no time for treatment. Give an end time.")
        for treatment in self.treatments:
            treatment.check(self.domain)
        if self.output.follow_up and not self.has_images:
            raise InputError("follow_up needs a solid with tissue maps, or a slice of them.")
        if self.output.follow_up_margin and (self.domain.dimension < 3 or self.steady):
            raise InputError("follow_up: a margin needs a 3D brain and an end time. Remove it.")
        if (when := self.output.follow_up_time) and when not in self.saved_times:
            raise InputError(
                f"follow_up: the run saves nothing at its time, {when:g}. End no earlier, and in "
                "Python list it among the times."
            )

    @property
    def has_images(self) -> bool:
        """Whether the density can be compared with a scan: in a solid of tissue, or a slice."""
        domain = self.domain
        sliced = domain.uniform and (domain.dimension, domain.axes) == (2, 3)
        return bool(domain.tissue) and (domain.dimension == 3 or sliced)

    @cached_property
    def placement(self) -> Placement:
        """How far each image lies outside the domain. One that mostly does is refused."""
        follow_up = self.output.follow_up
        return place(self.domain, self.model, self.initial, list(self.treatments), follow_up)

    @property
    def stops(self) -> list[float]:
        """The times that steps land on."""
        events = {float(time) for treatment in self.treatments for time in treatment.times}
        saved = self.saved_times
        return sorted({*saved, *(time for time in events if 0 < time < saved[-1])})

    def starting_density(self) -> Array:
        """The density at time 0 on the domain's block of nodes, fixed boundaries included."""
        density = initial_density(self.initial, self.domain, self.model)
        for name, value in self.fixed.items():
            density[self.domain.boundary(name)] = value
        return density

    def start(self) -> Frame:
        """The state at time 0, with any cavity that the segmentation shows."""
        cavity = self.seen.cavity_in(self.domain) if self.seen else None
        return Frame(self.starting_density(), cavity)

    @property
    def seen(self) -> Segmentation | None:
        """The start, if it is a segmentation."""
        return self.initial if isinstance(self.initial, Segmentation) else None

    @property
    def exposure(self) -> Callable[[float, Array], Array] | None:
        """The integral of the drugs' kill rate from a time, over durations; None without drugs."""
        if not (drugs := [each for each in self.treatments if isinstance(each, Chemotherapy)]):
            return None
        return lambda start, elapsed: np.sum([d.exposure(start, elapsed) for d in drugs], axis=0)

    def treatments_at(self, time: float) -> list[int]:
        """The number of each treatment that is due, once for each of its doses then."""
        return [k for k, given in enumerate(self.treatments) for t in given.times if t == time]

    @property
    def saved_times(self) -> list[float]:
        """The times after the start at which the density is saved."""
        return sorted({float(time) for time in self.times if time > 0})

    def profile_axis(self) -> tuple[str, Sequence[float] | None]:
        """The direction of the recorded profile, and its centre."""
        domain = self.domain
        return self.output.axis(domain.core is not None, domain.axes, self.initial)
