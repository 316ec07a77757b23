"""A problem with what its run is to record, checked whole before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from meshes import InputError
from meshes.errors import number, positive
from meshes.limits import check_size

from ..notices import Notice, checked_codes
from .events import check_treatment
from .placement import Placement, place
from .problem import Problem
from .starts.initial import Initial
from .starts.segmentation import Segmentation
from .thresholds import CORE, OEDEMA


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
        silence: the codes of warnings that are neither logged nor shown. The summary lists such
            warnings as `silenced`.
        plan_margin: the margin of a standard plan of radiotherapy, with or without a follow-up.
            The folder gets that plan, the model's plan of the same volume, and its ranking.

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
    _: KW_ONLY
    silence: Sequence[str] | None = None
    plan_margin: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "thresholds", np.ravel(self.thresholds).tolist())
        if self.silence is not None:
            object.__setattr__(self, "silence", checked_codes(self.silence))
        if self.center is not None and self.profile not in (None, "radius"):
            raise InputError('center applies only to the profile along the "radius". Remove it.')
        if self.follow_up_margin is not None:
            positive("follow_up_margin", self.follow_up_margin)
            if self.follow_up is None:
                raise InputError("follow_up_margin goes with follow_up. Give both or neither.")
        if self.plan_margin is not None and self.margin != positive(
            "plan_margin", self.plan_margin
        ):
            raise InputError("plan_margin differs from the follow-up's margin. Keep one.")
        for threshold in self.thresholds:
            number("thresholds", positive("thresholds", threshold), 0, 1)

    @property
    def margin(self) -> float | None:
        """Of the standard plan, if plans are wanted."""
        return self.follow_up_margin or self.plan_margin

    def axis(
        self, is_round: bool, axes: int, initial: Initial, *others: Initial
    ) -> tuple[str, Sequence[float] | None]:
        """The direction of the profile, and its centre, with the defaults for such a domain."""
        center = self.center
        if center is None and not is_round:
            centers = [getattr(start, "center", None) for start in (initial, *others)]
            center = next((each for each in centers if each is not None), None)
        centred = self.center is not None or (center is not None and axes > 1)
        default = "radius" if is_round or centred else "x"
        return self.profile or default, center


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a problem came from, and what its numbers mean. None of it changes the density."""

    title: str = "femdiff"
    units: Mapping[str, str] = field(default_factory=dict)
    capacity: float | None = None  # cells in a unit of measure at ρ = 1
    case: Mapping[str, Any] | None = None
    warnings: Sequence[Notice] = ()
    dates: Mapping[float, str] = field(default_factory=dict)  # of the saved times and the start


@dataclass(frozen=True)
class Job:
    """Its checks read whole images, so make one for each run, and none for each solve."""

    problem: Problem
    output: Output = Output()
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        problem = self.problem
        output = self.output
        check_size("FRAMES", len(problem.times), "saved times", "Save fewer")
        if self.provenance.capacity is not None:
            positive("capacity", self.provenance.capacity)
        for treatment in problem.treatments:
            check_treatment(treatment, problem.domain)
            problem.response_to(treatment)
        if output.follow_up and not problem.has_images:
            raise InputError("follow_up needs a solid with tissue maps, or a slice of them.")
        solid = problem.has_images and problem.domain.dimension == 3
        if output.margin and (problem.steady or not solid):
            key = "follow_up" if output.follow_up_margin else "output.plan_margin"
            raise InputError(f"{key}: a margin needs a 3D brain and an end time. Remove it.")
        if output.margin and (problem.system or problem.model.mechanics):
            raise InputError(
                "The plans of radiotherapy cannot be drawn with populations, substances or "
                "mechanics. Remove the margin from output.plan_margin or follow_up."
            )
        if (when := output.follow_up_time) and when not in problem.saved_times:
            raise InputError(
                f"follow_up: the run saves nothing at its time, {when:g}. End no earlier, and in "
                "Python list it among the times."
            )

    @cached_property
    def placement(self) -> Placement:
        """How far each image lies outside the domain. One that mostly does is refused."""
        return place(self.problem, self.output.follow_up)

    def profile_axis(self) -> tuple[str, Sequence[float] | None]:
        """The direction of the recorded profile, and its centre."""
        domain = self.problem.domain
        return self.output.axis(domain.core is not None, domain.axes, *self.problem.starts)
