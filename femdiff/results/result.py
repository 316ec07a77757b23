"""A run's results in Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain
from meshes.domain import Sampler
from meshes.parallel import Array, gather

from ..model.frame import Frame
from .profile import Bins, Profile, time_index

if TYPE_CHECKING:
    from lattice import Ensemble


@dataclass(frozen=True, eq=False)
class Result:
    """The densities at the saved times, and the record of the run.

    Under MPI every rank must make the same calls, and each gets the whole answer.

    Attributes:
        times: the saved times. A steady state has the one time infinity.
        series: the columns of series.csv, a row a step.
        summary: the content of summary.json.
        folder: where the results are stored, if anywhere.
    """

    domain: Domain
    times: Sequence[float]
    series: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    _frame: Callable[[int], Frame] = field(repr=False)
    folder: Path | None = None

    @property
    def mass(self) -> float:
        """∫ρ at the last time."""
        return float(self.summary["mass"])

    @property
    def flux(self) -> dict[str, float]:
        """The net inflow of ∫ρ per unit time through each fixed boundary, at the last time."""
        return dict(self.summary["flux"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def points(self) -> Array:
        """The coordinates of all nodes, one row a node, in the same order on any ranks."""
        return gather(self.domain.comm, self.domain.points)

    def frame(self, time: float | None = None) -> Frame:
        """This rank's part of a saved state: `density` at `domain.points`, and any `cavity`."""
        return self._frame(time_index(self.times, time))

    def density(self, time: float | None = None) -> Array:
        """ρ at all `points`, at a saved time (by default the last)."""
        return gather(self.domain.comm, self.frame(time).density).copy()

    def sample(self, points: ArrayLike, time: float | None = None) -> Array:
        """ρ at any points, one row a point; NaN outside the domain."""
        return self.frame(time).at(Sampler(self.domain, points))

    def profile(
        self,
        along: str = "x",
        center: Sequence[float] | None = None,
        times: Sequence[float] | None = None,
    ) -> Profile:
        """The mean density against "x", "y", "z", or the "radius" from `center` or the origin."""
        bins = Bins(self.domain, along, center)
        times = self.times if times is None else times
        density = np.array([bins.density(self.frame(time)) for time in times])
        return Profile(along, times, bins.position, density, self.summary["units"])


@dataclass(frozen=True)
class Study:
    """The outcome of several runs: the content of its summary.json, and where that is."""

    summary: dict[str, Any]
    folder: Path


@dataclass(frozen=True, eq=False)
class AutomatonResult:
    """A run of the automaton, in the case's units.

    `ensemble` has all of it in lattice units, unless the result was loaded from its folder.
    """

    profile: Profile = field(repr=False)
    series: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    ensemble: "Ensemble | None" = field(repr=False)
    folder: Path
