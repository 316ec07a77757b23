"""The error of a run's mass and volumes, measured by repeating it on a coarser mesh.

The first repeat takes the run's own steps, so it differs by the error of the mesh alone. The second
takes them two at a time, or in halves, and differs from the first by the error of the steps. One
repeat with both changes would let the two errors cancel.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array

from ..errors import SolverError
from ..model.frame import Frame
from ..model.march import saves
from ..model.problem import Problem
from ..model.snapshot import Snapshot
from ..model.switches import before
from ..model.updates import Updates
from ..notices import Notice, notice
from ..results.labels import LARGE_ERROR, MEASURES, percent, unit
from ..results.measures import column, columns_of
from ..results.result import fields_in
from ..results.summary import Errors, Summary
from .measures import measure

if TYPE_CHECKING:
    from ..solver.engine import MeshRun

_AIM = 0.02  # of the spacing and the tolerance that the warning names
_FLOOR = 1e-6  # what restricting a run may change
# Both errors are of second order on fine meshes and short steps. These lower orders leave a margin,
# and more of one for meshes whose results differ by the larger of the gaps.
_TIME_ORDER = 1.5
_SPACE_ORDERS = 1.5, 1.0
_GAPS = 0.05, 0.15
# Two runs may agree by chance at one time, or at one threshold. So their differences count over
# this last part of the run, and at the end also at these multiples of each threshold's odds.
_LATE = 0.2
_ODDS = 0.7, 1 / 0.7
_MECHANICAL = "displacement", "midline_shift", "ventricles"
Measured = tuple[Mapping[str, Array], Mapping[str, float]]  # a series, and the final measures


def _beside(threshold: float) -> list[float]:
    return [k * threshold / (1 + (k - 1) * threshold) for k in _ODDS]


def final_measures(run: "MeshRun", thresholds: Sequence[float]) -> dict[str, float]:
    """What the estimate needs of a run's last state, beyond its series."""
    return measure(run, [near for t in thresholds for near in _beside(t)])


def _round_down(value: float) -> str:
    """Rounded down to two digits."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / digit) * digit:.2g}"


@dataclass(frozen=True)
class ErrorEstimate:
    """The relative errors from the mesh and from the steps: the mass's, then each volume's."""

    thresholds: list[float]
    space: Array
    time: Array
    updates: Array  # from the interval of the mechanics
    mechanics: Mapping[str, float] = field(default_factory=dict)  # the errors of its figures
    fields: Mapping[str, "ErrorEstimate"] = field(default_factory=dict)

    @property
    def errors(self) -> Array:
        """Relative to the true values, which may be smaller than the run's by as much."""
        both = np.clip(self.space + self.time + self.updates, _FLOOR, 0.5)
        # A volume that seems far surer than the other figures is more often lucky than accurate.
        raised = np.minimum(1.5 * np.maximum(both, both[0]), both.max() / 2)
        both[1:] = np.maximum(np.maximum(both, both[0]), raised)[1:]
        return both / (1 - both)

    def summary(self) -> Errors:
        mass, *volumes = self.errors.tolist()
        return {"mass": mass, "volumes": dict(zip(map(str, self.thresholds), volumes, strict=True))}

    def store(self, summary: Summary) -> None:
        summary["errors"] = errors = self.summary()
        if self.mechanics:
            errors["mechanics"] = dict(self.mechanics)
        for name, own in fields_in(summary).items():
            own["errors"] = self.fields[name].summary()

    def _remedies(self, problem: Problem, units: Mapping[str, str]) -> list[str]:
        assert problem.domain.coarsening
        space = min(max([*self.space, *(own.space[0] for own in self.fields.values())]), 1)
        time = min(max([*self.time, *(own.time[0] for own in self.fields.values())]), 1)
        for_time = max(min(time, _AIM / 2), _AIM - space)
        finer = (_AIM - for_time) / space if space > _FLOOR else 1
        shorter = for_time / time if time else 1
        found = []
        if finer < 0.999:
            spacing = _round_down(
                problem.domain.coarsening.spacing * finer ** (1 / _SPACE_ORDERS[0])
            )
            found.append(f"a spacing of {spacing} {unit(units, 1)}".strip())
        if finer < 0.999 and problem.body and problem.body.skull:
            own = _round_down(problem.body.mesh.spacing * finer ** (1 / _SPACE_ORDERS[0]))
            found = [f"a mechanics.spacing of {own} {unit(units, 1)}, and if need be {found[0]}"]
        if shorter < 0.999 and problem.numerics.step:
            step = _round_down(problem.numerics.step * shorter ** (1 / _TIME_ORDER))
            found.append(f"a step of {step} {unit(units, time=1)}".strip())
        elif shorter < 0.999:  # Steps go as its cube root, until other limits hold them.
            tolerance = min(problem.numerics.tolerance, 0.01) * shorter ** (3 / _TIME_ORDER)
            found.append(f"a tolerance of {_round_down(tolerance)}")
        if (updates := self.updates.max()) > _AIM / 2:
            longest = np.diff(problem.updates.times).max()
            interval = _round_down(longest * (_AIM / 2 / updates) ** (1 / _TIME_ORDER))
            found.append(f"a mechanics.interval of {interval} {unit(units, time=1)}".strip())
        return found

    def warnings(self, problem: Problem, units: Mapping[str, str]) -> list[Notice]:
        size = MEASURES[problem.domain.dimension]
        names = ["the mass", *(f"the {size} with ρ ≥ {t}" for t in self.thresholds)]
        named = dict(zip(names, self.errors, strict=True))
        named |= {f"the mass of {name}": own.errors[0] for name, own in self.fields.items()}
        large = [f"{percent(e)} in {name}" for name, e in named.items() if e > LARGE_ERROR]
        if not large:
            return []
        errors = ", and ".join(large)
        remedies = " and ".join(self._remedies(problem, units))
        return [notice("large-error", errors=errors, limit=LARGE_ERROR, remedies=remedies)]


def _on_coarser_mesh(problem: Problem, coarse: Domain) -> tuple[Problem, Frame]:
    """The problem on another domain, and its start there."""
    model = problem.model
    if model.mechanics and problem.body and problem.body.skull:
        spacing = 2 * problem.body.mesh.spacing
        model = replace(model, mechanics=replace(model.mechanics, spacing=spacing))
    problem = replace(problem, model=model, domain=coarse, given_updates=problem.updates)
    try:
        return problem, problem.start()
    except (ValueError, IndexError) as error:  # from a function that fits only the run's own nodes
        raise InputError(str(error)) from None


def _repeater(
    problem: Problem, start: Frame, thresholds: Sequence[float], since: float
) -> Callable[..., Measured]:
    """A function of times, which steps from each to the next and measures from `since` on."""
    from ..solver.engine import MeshRun
    from ..solver.workspace import Workspace

    workspace = Workspace()

    def repeat(times: Array, updates: Updates = problem.updates) -> Measured:
        stepped = problem
        if not problem.steady:
            longest = float(np.diff(times).max())
            stepped = replace(problem, times=times.tolist(), given_updates=updates)
            stepped = stepped.with_numerics(step=longest)
        with MeshRun(stepped, Snapshot(start), workspace) as run:
            rows = [measure(run, thresholds) for time in saves(run) if time >= since]
            series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            return series, final_measures(run, thresholds)

    return repeat


def _other_steps(problem: Problem, times: Array) -> tuple[Array, float]:
    """Steps twice as long, or else half as long; and their error over that of `times`."""
    ends = np.searchsorted(times, [0, *map(before, problem.stops)])
    pairs = [times[last:first:-2] for first, last in itertools.pairwise(ends)]
    paired = np.union1d(np.concatenate(pairs), [0])
    growth = problem.kinetics.fastest * np.diff(times).max()
    short = len(times) > 40 and growth < 0.3
    if short and len(paired) < 0.6 * len(times):
        return paired, 2**_TIME_ORDER
    return np.union1d(times, (times[1:] + times[:-1]) / 2), 2**-_TIME_ORDER


def _gap(first: Measured, second: Measured, threshold: float | None) -> float:
    """The largest relative difference in the volume above a threshold, or in the mass."""
    _, here, there = np.intersect1d(first[0]["time"], second[0]["time"], return_indices=True)
    name = "mass" if threshold is None else column("volume", threshold)
    a, b = first[0][name][here], second[0][name][there]
    last = a[-1]
    if not last:
        peak = first[0]["max"][-1]
        other = second[0]["max"][-1]
        return float(b[-1] > 0 or (threshold is not None and abs(peak - other) > threshold - peak))
    beside = [column("volume", near) for near in _beside(threshold)] if threshold else []
    a, b = (np.append(v, [run[1][name] for name in beside]) for v, run in ((a, first), (b, second)))
    return float((np.abs(a - b) / np.maximum(a, last)).max())


def _gaps(first: Measured, second: Measured, thresholds: list[float]) -> Array:
    return np.array([_gap(first, second, threshold) for threshold in [None, *thresholds]])


def estimate(problem: Problem, thresholds: Sequence[float], run: Measured) -> ErrorEstimate | None:
    """For a run that has ended with these measures; None if it cannot be run on a coarser mesh."""
    coarsening = problem.domain.coarsening
    assert coarsening
    thresholds = [float(threshold) for threshold in thresholds]
    times = np.unique(run[0]["time"])
    if problem.steady:
        times = times[-1:]
    events = [time for time in [0, *problem.stops] if problem.treatments_at(time)]
    since = max([(1 - _LATE) * times[-1], *events])
    try:
        coarse, start = _on_coarser_mesh(problem, coarsening.coarser())
        repeat = _repeater(coarse, start, thresholds, since)
        same = repeat(times)
        other = same
        factor = 2.0
        if not problem.steady:
            steps, factor = _other_steps(coarse, times)
            other = repeat(steps)
        seldom = same
        if coarse.updates.times:  # Between updates, the two would differ by their lags.
            series, last = repeat(times, coarse.updates.every_other())
            seldom = {name: column[-1:] for name, column in series.items()}, last
    except (InputError, SolverError):  # as when the coarser tissue no longer holds the seed
        return None

    def between(runs: list[Measured], thresholds: list[float]) -> ErrorEstimate:
        space = _gaps(runs[0], runs[1], thresholds)
        space /= coarsening.ratio ** np.interp(space, _GAPS, _SPACE_ORDERS) - 1
        time = _gaps(runs[1], runs[2], thresholds) / abs(factor - 1)
        updates = _gaps(runs[1], runs[3], thresholds) / (2**_TIME_ORDER - 1)
        if problem.steady:
            time = np.zeros_like(time)
        return ErrorEstimate(thresholds, space, time, updates)

    fields = {}
    for k, name in enumerate(problem.model.names):
        own = [
            (columns_of(name, rows), columns_of(name, last))
            for rows, last in (run, same, other, seldom)
        ]
        fields[name] = between(own, thresholds if k < len(problem.model.populations) else [])  # type: ignore[arg-type]
    # A brain's walls and its skull are staircases on its own grid, so those are of first order.
    ends = [columns_of("mechanics", each[1]) for each in (run, same, seldom)]
    moved = {
        key: (abs(ends[0][key] - ends[1][key]) + abs(ends[1][key] - ends[2][key]))
        / (ends[0][key] or 1)
        for key in _MECHANICAL
        if key in ends[0]
    }
    return replace(between([run, same, other, seldom], thresholds), fields=fields, mechanics=moved)
