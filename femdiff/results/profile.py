"""Density against one coordinate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, InputError
from meshes.errors import choices
from meshes.parallel import Array, allreduce, largest, smallest

from ..model.frame import Frame
from ..model.starts.initial import DIRECTIONS, center_in, position_along
from .measures import column_of


def known_field(name: str, names: Collection[str]) -> str:
    if not names:
        raise InputError(f"This run has no populations or substances, and so none called '{name}'.")
    if name not in names:
        raise InputError(
            f"This run has no population or substance '{name}'. {choices(name, names)}"
        )
    return name


def time_index(times: Sequence[float], time: float | None) -> int:
    """Which of the saved `times` is `time`; the last for None."""
    if time is None:
        return len(times) - 1
    close = np.flatnonzero(np.isclose(times, time, rtol=1e-9, atol=0))
    if not len(close):
        listed = ", ".join(f"{t:g}" for t in times)
        raise InputError(f"Time {time:g} was not saved. Choose from: {listed}.")
    return int(close[0]) if time not in times else list(times).index(time)


@dataclass(frozen=True, eq=False)
class Profile:
    """The mean density in planes or shells, at each saved time.

    Get one from `Result.profile` or `AutomatonResult.profile`.

    Attributes:
        times: the saved times.
        position: the coordinate of each plane, or the radius of each shell, as a length.
        density: the mean ρ, with a row for each time and a column for each position.
        error: for the automaton, one standard error of each density; otherwise `None`.

    Methods:
        of: the profile of one population or substance.
        at: the density at any positions.
        plot: draw the density against the position.

    Example:
        >>> profile = femdiff.run("case.toml").profile()
        >>> print(profile.at([0, 5, 10]).round(2))  # erfc(x / √(4 D t))
        [1.   0.32 0.05]
    """

    along: str
    times: Sequence[float]
    position: Array
    density: Array
    units: Mapping[str, str] = field(default_factory=dict)
    error: Array | None = None  # one standard error, for the automaton
    fields: Mapping[str, "Profile"] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"Profile(along {self.along}, {len(self.times)} times, {len(self.position)} positions)"
        )

    def of(self, name: str) -> "Profile":
        """The profile of the population or the substance with that name."""
        return self.fields[known_field(name, self.fields)]

    def at(self, position: ArrayLike, time: float | None = None) -> Array:
        """The density at any positions, by linear interpolation; NaN beyond the profile's ends.

        Args:
            time: one of the saved times; by default the last.
        """
        row = self.density[time_index(self.times, time)]
        return np.interp(np.asarray(position, float), self.position, row, np.nan, np.nan)

    def table(self) -> dict[str, Array]:
        """The columns of profile.csv."""
        table = {
            "time": np.repeat(self.times, len(self.position)),
            "position": np.tile(self.position, len(self.times)),
        }
        for name, own in {"": self, **self.fields}.items():
            table[name or "density"] = own.density.ravel()
            if own.error is not None:
                table[column_of(name, "error") if name else "error"] = own.error.ravel()
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw a curve for each of up to eight saved times, and return the matplotlib axes.

        Args:
            ax: the axes to draw on; by default those of a new pyplot figure.
        """
        from ..figures.curves import draw_profile

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        draw_profile(ax, self)
        return ax


class Bins:
    """Averages nodal values over planes or shells that are one cell apart."""

    def __init__(self, domain: Domain, along: str, center: Sequence[float] | None) -> None:
        self.along = along
        self.center = center_in(domain, center)
        self._domain = domain
        position = position_along(domain.points, along, self.center)
        self._width = width = domain.step_along(
            None if along == "radius" else DIRECTIONS.index(along)
        )
        low, high = smallest(domain.comm, position), largest(domain.comm, position)
        self._bin = ((position - low) / width + 0.5).astype(np.intp)
        self._count = int((high - low) / width + 0.5) + 1
        measure = self._sum(domain.weights)
        self._used = measure > 0
        self._measure = measure[self._used]
        # The mean position of a bin's nodes, not its middle, makes the profile second order.
        self.position = np.clip(self._mean(domain.weights * position), low, high)
        for end, limit in ((0, low), (-1, high)):
            if abs(self.position[end] - limit) < 1e-9 * width:
                self.position[end] = limit

    def _sum(self, weighted: Array) -> Array:
        return allreduce(self._domain.comm, np.bincount(self._bin, weighted, self._count))

    def _mean(self, weighted: Array) -> Array:
        return self._sum(weighted)[self._used] / self._measure

    def density(self, frame: Frame) -> Array:
        domain = self._domain
        if not (frame.deformation and frame.deformation.reach):
            return self._mean(frame.masses(domain))
        # The nodes lie in other bins now, whose means are taken back to the positions of these.
        position = position_along(frame.places(domain), self.along, self.center)
        bins = ((position - smallest(domain.comm, position)) / self._width + 0.5).astype(np.intp)
        count = int(largest(domain.comm, bins + 1.0))
        room = domain.weights * frame.deformation.on_nodes["jacobian"]
        weighted = room, room * position, frame.masses(domain)
        measure, moment, mass = allreduce(
            domain.comm, [np.bincount(bins, w, count) for w in weighted]
        )
        used = measure > 0
        return np.interp(self.position, moment[used] / measure[used], mass[used] / measure[used])

    def profile(
        self, times: Sequence[float], means: Array, names: Sequence[str], units: Mapping[str, str]
    ) -> Profile:
        """From the `means` by [time, field, bin], with ρ before the named fields."""
        whole, *own = (
            Profile(self.along, times, self.position, each, units) for each in means.swapaxes(0, 1)
        )
        return replace(whole, fields=dict(zip(names, own, strict=True)))
