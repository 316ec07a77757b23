"""A run's results in Python."""

import math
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


class _Run:
    """The times, mass, fluxes and warnings that both engines keep in their summary."""

    summary: dict[str, Any]

    @property
    def times(self) -> list[float]:
        """The saved times. A steady state has the one time infinity."""
        return saved_times(self.summary)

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


def saved_times(summary: dict[str, Any]) -> list[float]:
    return [math.inf if time is None else time for time in summary["times"]]


@dataclass(frozen=True, eq=False)
class Result(_Run):
    """The densities at the saved times, and the record of the run.

    Under MPI every rank must make the same calls, and each gets the whole answer.

    Attributes:
        series: the columns of series.csv, a row a step.
        summary: the content of summary.json.
        folder: where the results are stored, if anywhere.
    """

    domain: Domain
    series: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    _frame: Callable[[int], Frame] = field(repr=False)
    folder: Path | None = None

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
        along: str | None = None,
        center: Sequence[float] | None = None,
        times: Sequence[float] | None = None,
    ) -> Profile:
        """The mean density against "x", "y", "z", or the "radius" from `center`.

        The defaults are those of the run's own profile.csv.
        """
        along = along or self.summary["profile"]
        bins = Bins(self.domain, along, self.summary["center"] if center is None else center)
        times = self.times if times is None else times
        density = np.array([bins.density(self.frame(time)) for time in times])
        return Profile(along, times, bins.position, density, self.summary["units"])


@dataclass(frozen=True)
class Study:
    """The outcome of several runs: the content of its summary.json, and where that is."""

    summary: dict[str, Any]
    folder: Path


@dataclass(frozen=True, eq=False)
class AutomatonResult(_Run):
    """A run of the automaton, in the case's units.

    Attributes:
        ensemble: all of it in lattice units, unless the result was loaded from its folder.
        points: where the ensemble's sites lie, one row a site.
        averaged: the mean density on the finite elements' domain, if the sites fill one.
    """

    series: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    ensemble: "Ensemble | None" = field(repr=False)
    folder: Path
    _profile: Profile = field(repr=False)
    points: Array | None = field(default=None, repr=False)
    averaged: Result | None = field(default=None, repr=False)

    def profile(self) -> Profile:
        """The mean density and its error, in the planes or shells that the case asked for."""
        return self._profile
