"""What a case predicts at each row of one condition's measurements.

For parameters θ, as in {"diffusivity": 250, "growth": 0.04, "capacity": 1.7e-3}, the equation is
solved, and its profile is interpolated at each row's position x_k and time t_k. A wound's width or
a spheroid's radius is read off that profile.
"""

import copy
from typing import Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from meshes import InputError
from meshes.parallel import Array

from ...case.schema import Case
from ...model.problem import Problem
from ...model.starts.initial import Initial, Tabulated
from ...model.system.equations import System
from ...notices import Notice, notice
from ...results.fit import Values
from .observations import Observations
from .setup import Setup, Starts, solve

Start = dict[str, tuple[Array, Array]]  # by population: positions, and the values there


def _check_shares(case: Case, system: System) -> None:
    """A population whose parameters are free must get cells, from the measured sum or later."""
    fed = {given.to for given in case.transition} | {given.into for given in case.treatment}
    for given, share in zip(case.population, system.shares, strict=False):
        is_free = any(name.startswith(f"{given.name}.") for name in case.fit.free)
        has_cells = share or given.name in fed or given.boundary or given.reaction
        if is_free and not has_cells:
            raise InputError(
                f"fit.free: the table has only the sum of the cells, and {given.name} gets none of "
                "them at the start. Give each population its share, or its own column."
            )


class Assay:
    """Measured densities, and the case that is to explain them.

    Attributes:
        data: the rows that come after the start.
        first: the rows that make the start, unless the case has its own.
        start: their positions, and their mean at each.
        populations: the names of those that were measured. The empty one stands for all cells.
        times: those of `data`, counted from the `start_time`.
        steps: the times that every solve steps to.
        spots: the number of different times and places in `data`.
    """

    axes = 1

    def __init__(self, setup: Setup, data: Observations, source: str) -> None:
        self.setup = setup
        self._source = source
        self.warnings = list[Notice]()
        data = self._usable(data)
        case = setup.case
        self.start_time = 0.0
        self.first = data.rows(np.zeros(len(data.time), bool))
        self.populations: list[str] = list(dict.fromkeys(data.population.tolist()))
        measured = [p for p in case.population if {p.name, ""} & {*self.populations}]
        lacking = [p.name for p in measured if not p.initial]
        has_start = "initial" in case.model_fields_set or len(lacking) < len(measured)
        if has_start and lacking and self.populations[0] and not case.initial.model_fields_set:
            raise InputError(
                f"The case gives the start of some measured populations, and {lacking[0]} would "
                "then start empty. Give it an initial too, or remove all to start from the table."
            )
        if not has_start:
            self.start_time = float(data.time.min())
            if self.start_time and case.treatment:
                raise InputError(
                    f"treatment: the run would start at the table's first time, "
                    f"{self.start_time:g}. Count the table's and the treatments' times from then."
                )
            if self.start_time and not setup.base.is_autonomous:
                raise InputError(
                    f"A formula uses t, but the run would start at the table's first time, "
                    f"{self.start_time:g}. Count the table's times from then."
                )
            self.first = data.rows(data.time == self.start_time)
            if self.populations == [""] and setup.base.system:
                _check_shares(case, setup.base.system)
        self.start: Start = {
            name: self._start_of(self.first.rows(self.first.population == name))
            for name in self.populations
            if len(self.first.time)
        }
        for name in (name for name, (position, _) in self.start.items() if not len(position)):
            raise InputError(f"{source}: {name} has no value at the first time. Fill those in.")
        self.data = self._covered(data.rows(data.time > self.start_time))
        self.spots = np.unique([self.data.time, *self.data.points.T], axis=1).shape[1]
        if min(len(self.data.time) - 1, self.spots) <= len(set(case.fit.free)):
            raise InputError(
                f"{source}: too few rows come after the start for {len(case.fit.free)} free "
                "parameters. Add later times, or [initial]."
            )
        times, self._when = np.unique(self.data.time - self.start_time, return_inverse=True)
        self.times = self.steps = times

    def under(self, law: str, reaction: str, near: Values | None = None) -> Self:
        """As for its `Setup`."""
        other = copy.copy(self)
        other.setup = self.setup.under(law, reaction, near)
        if self.start_time and not other.setup.base.is_autonomous:
            raise InputError("fit.reactions: a formula uses t. Count the table's times from 0.")
        return other

    def _start_of(self, rows: Observations) -> tuple[Array, Array]:
        """Positions, and the mean of the replicates at each."""
        positions, which = np.unique(rows.position, return_inverse=True)
        return positions, np.bincount(which, rows.value) / np.bincount(which)

    def _usable(self, data: Observations) -> Observations:
        capacity = self.setup.guess["capacity"]
        peak = data.value.max() / capacity
        if not 1e-3 < peak < 4:
            raise InputError(
                f"model.capacity: the densities in {self._source} reach {peak:.3g} times the "
                f"capacity, {capacity:.4g}. Give it in the table's units; 1 if they are fractions."
            )
        if peak < 0.1:
            self.warnings.append(notice("low-densities", peak=peak, capacity=capacity))
        if self.setup.case.model.capacity is None and "capacity" not in self.setup.case.fit.free:
            self.warnings.append(notice("assumed-capacity", capacity=capacity))
        return self._within(data)

    def _within(self, data: Observations) -> Observations:
        """The rows that lie in the domain."""
        domain = self.setup.base.domain
        span = np.ptp(data.position)
        if 0 < span < domain.spacing:
            raise InputError(
                f"domain.spacing: the positions in {self._source} span {span:.3g}, less than one "
                "cell. Name their unit, as in 'position (mm)', or reduce the spacing."
            )
        core = (domain.core or 0) * (1 - 1e-6) if self.setup.axis[0] == "radius" else 0
        inside = (data.position >= 0) & (data.position < core)
        if inside.all():
            raise InputError(
                f"domain.core: all of {self._source} lies inside the core. Check both."
            )
        if inside.any():
            self.warnings.append(notice("rows-inside-core", count=inside.sum(), radius=domain.core))
        return data.rows(~inside)

    def _covered(self, data: Observations) -> Observations:
        """The rows that the start covers. Where it ends empty, it is taken to stay so."""
        for position, density in self.start.values():
            data = self._covered_by(position, density, data)
        return data

    def _covered_by(self, position: Array, density: Array, data: Observations) -> Observations:
        setup = self.setup
        domain = setup.base.domain
        kept = np.ones(len(data.time), bool)
        if setup.axis[0] == "radius":
            ends = [domain.core or 0, setup.case.domain.radius or position[-1]]
        else:
            ends = domain.extent[:, "xyz".index(setup.axis[0])].tolist()
        reach = 1.01 * np.diff(position).max(initial=0)
        for k, sign in ((0, -1), (-1, 1)):
            if (
                sign * (ends[k] - position[k]) > max(reach, 0.02 * np.ptp(ends))
                and density[k] > 0.02 * density.max()
            ):
                beyond = sign * (data.position - position[k]) > reach
                kept &= ~beyond
                dropped = f"{beyond.sum()} later rows there were left out. " if beyond.any() else ""
                self.warnings.append(
                    notice("short-first-profile", last=position[k], end=ends[k], dropped=dropped)
                )
        return data.rows(kept)

    @property
    def scale(self) -> float:
        """Of the measured values."""
        return self.setup.guess["capacity"]

    def unit(self, values: Values) -> float:
        """What the measured values are divided by in the results."""
        return values["capacity"]

    def moved_start(self, points: Array, population: Array, change: Array) -> Start:
        """With a `change` in the bins that have those points and numbers of populations.

        It is joined by cubics. Straight lines would blur it, as if diffusion had begun earlier.
        """
        found = {}
        for k, (name, (position, measured)) in enumerate(self.start.items()):
            own = population == k
            found[name] = position, measured + np.interp(position, points[own, 0], change[own])
            if (count := len(position)) > 2:
                fine = np.interp(np.arange(0, count - 0.9, 0.2), range(count), position)
                found[name] = fine, PchipInterpolator(*found[name])(fine)
        return found

    def _initial(self, values: Values, position: Array, value: Array) -> Initial:
        return Tabulated(position, (value / values["capacity"]).clip(0, 1), *self.setup.axis)

    def initial(self, values: Values, start: Start | None = None) -> Starts:
        """`start` replaces the measured one."""
        start = start or self.start
        if len(start) > 1:  # Noise may overfill a place, which all of them then share.
            position = np.unique(np.concatenate([own[0] for own in start.values()]))
            each = np.array([np.interp(position, *own) for own in start.values()]).clip(0)
            each /= np.maximum(each.sum(axis=0) / values["capacity"], 1)
            start = {name: (position, own) for name, own in zip(start, each, strict=True)}
        return {name: self._initial(values, *own) for name, own in start.items()}

    def problem(self, values: Values) -> Problem:
        return self.setup.problem(values, self.initial(values), self.times.tolist())

    def freeze_steps(self, values: Values) -> None:
        """Keep these values' adaptive steps for others too, so that the misfit is smooth."""
        series = solve(self.problem(values)).series
        if not series["max"].any():
            raise InputError(
                "The model stays empty, so nothing can be fitted. Give it cells: a spheroid needs "
                "core = 1 under [boundary]."
            )
        self.steps = np.union1d(series["time"], self.times)

    def solve_profiles(
        self, values: Values, times: Array, start: Start | None = None
    ) -> tuple[Array, Array]:
        return self.setup.solve_profiles(values, self.initial(values, start), self.steps, times)

    def predict(self, values: Values, start: Start | None = None) -> Array:
        """Each row's value, as it would be measured."""
        position, frames = self.solve_profiles(values, self.times, start)
        wanted = self.data.position
        domain = self.setup.base.domain
        reach = 1e-6 * np.ptp(position) + (domain.spacing if domain.axes > 1 else 0)
        first = 0 if "core" in values else position[0]
        stray = np.abs(wanted.clip(first, position[-1]) - wanted) > reach
        if stray.any():
            raise InputError(
                f"domain: the table has the position {wanted[stray][0]:g}, outside "
                f"{position[0]:g} to {position[-1]:g}. Check the units, or remove such rows."
            )
        index = np.interp(wanted, position, np.arange(len(position)))
        left = np.minimum(index.astype(int), len(position) - 2)
        share = index - left
        which = np.argmax(self.data.population[:, None] == self.populations, axis=1)
        seen = self.setup.observed(self.populations) @ frames
        low, high = (seen[self._when, which, k] for k in (left, left + 1))
        return values["capacity"] * ((1 - share) * low + share * high)

    def unchanged(self) -> Array:
        """The trivial prediction: the measured start, or else the mean of the data."""
        data = self.data
        found = np.zeros(len(data.value))
        for name in self.populations:
            own = data.population == name
            start = self.start.get(name)
            found[own] = np.interp(data.position[own], *start) if start else data.value[own].mean()
        return found
