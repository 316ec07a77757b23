"""Everything that defines a run, checked before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from meshes import Domain, InputError
from meshes.errors import number, positive

from .model.equation import Model
from .model.initial import Initial

TOLERANCE = 1e-4


@dataclass(frozen=True)
class Output:
    """What a run records besides the density.

    Args:
        probes: points at which to record ρ at the saved times.
        profile: "x", "y", "z" or "radius". By default the radius for a disk, a ball or a start
            that has a centre, and otherwise x.
        center: where the radius is measured from. By default the origin of a disk or ball, and
            otherwise the centre of the start.
        thresholds: densities above which to record the volume at every step.
        report: whether a results folder gets report.html.
    """

    probes: Sequence[Sequence[float] | float] = ()
    profile: str | None = None
    center: Sequence[float] | None = None
    thresholds: Sequence[float] = (0.16, 0.8)
    report: bool = True

    def __post_init__(self) -> None:
        for threshold in self.thresholds:
            number("thresholds", positive("thresholds", threshold), 0, 1)

    def axis(
        self, is_round: bool, axes: int, initial: Initial
    ) -> tuple[str, Sequence[float] | None]:
        """The direction of the profile, and its centre, with the defaults for such a domain."""
        center = self.center
        if center is None and not is_round:
            center = getattr(initial, "center", None)
        default = "radius" if is_round or (center is not None and axes > 1) else "x"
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
    title: str = "femdiff"
    units: Mapping[str, str] = field(default_factory=dict)
    case: Mapping[str, Any] | None = None
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError("model must be a Model. Wrap a law in femdiff.Model(law).")
        for name, density in self.fixed.items():
            self.domain.boundary(name)
            number(f"The density on '{name}'", density, 0, 1)
        for time in self.times:
            number("times", time, 0)
        if self.steady == bool(self.saved_times):
            raise InputError("Give either times after 0 or steady=True, and not both.")
        number("tolerance", self.tolerance, 1e-12, 0.1)
        if self.step is not None:
            positive("step", self.step)

    @property
    def saved_times(self) -> list[float]:
        """The times after the start at which the density is saved."""
        return sorted({float(time) for time in self.times if time > 0})

    def profile_axis(self) -> tuple[str, Sequence[float] | None]:
        """The direction of the recorded profile, and its centre."""
        domain = self.domain
        return self.output.axis(domain.core is not None, domain.axes, self.initial)
