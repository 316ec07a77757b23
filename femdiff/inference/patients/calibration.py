"""A calibration from its case to its parameters, its forecast and the case that it leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from meshes import InputError
from meshes.parallel import Array, Comm
from meshes.parallel.libraries import start_petsc

from ... import units
from ...case.building import build_job
from ...case.reading import about, override, rewritten
from ...case.schema import Case
from ...case.writing import tables_of
from ...model.events import KINDS
from ...model.gradients import check_differentiable
from ...notices import Notice, notice
from ...results.calibration import Forecast
from ...runs.progress import Progress
from ...runs.warnings import input_warnings
from .parameters import Parameter, parameters_of
from .visits import check_order, core_warnings, read_visits

if TYPE_CHECKING:
    from .history import History
    from .posterior import Posterior

_RATES = ["diffusivity", "growth"]
_POOR = 3.0  # mm of misfit, beyond which outlines are no longer to blame


@dataclass(frozen=True)
class Findings:
    """Times are those of the calibrated case, which has these `tables`.

    Attributes:
        summary: the parameters, their intervals, and which are undetermined.
        draws: of each parameter, from the posterior.
        levels: the densities on the outlines.
        age: the time of the first scan.
    """

    summary: dict[str, Any]
    draws: dict[str, Array]
    forecast: Forecast
    tables: dict[str, Any]
    levels: dict[str, float]
    age: float
    warnings: list[Notice]


def _after_the_scans(case: Case, tables: dict[str, Any]) -> None:
    """Put off by a minute what begins at a scan's time, since a saved state shows it done."""
    minute, scans = case.scale.convert("1 min", units.TIME), tables["scan"]
    for given in tables.get("treatment", ()):
        # A later scan that lists a cavity of its own was taken after that day's surgery.
        done = [scan["time"] for scan in scans[1:] if scan.get("cavity_labels")]
        ties = {scan["time"] for scan in scans} - set(done if KINDS[given["kind"]].removes else ())
        for key in {"time", "start", "times"} & set(given):
            moments = np.array(given[key], dtype=float)
            given[key] = (moments + minute * np.isin(moments, [*ties])).tolist()


def _from_first_scan(case: Case) -> Case:
    tables = tables_of(case, -case.scan[0].time)
    tables.pop("initial", None)
    if tables["time"].get("end") == 0:
        del tables["time"]["end"]
    _after_the_scans(case, tables)
    return rewritten(case, tables)


def _warnings(history: "History", undetermined: list[str], misfit: float) -> list[Notice]:
    if not history.started:
        return []
    warnings = [notice("undetermined-by-scans", name=name) for name in undetermined]
    if misfit > _POOR * history.millimetre:
        warnings.append(notice("missed-outlines", distance=misfit / history.millimetre))
    return warnings


def _estimates(history: "History", found: "Posterior") -> dict[str, Any]:
    """A parameter is undetermined if its interval spans over a factor of 10, or for p over 0.8."""
    best, intervals = history.reported(history.best), {}
    undetermined = [] if history.started else [*_RATES]
    for k, (name, unknown) in enumerate(zip(best, history.unknowns, strict=False)):
        low, high = found.ends(k)
        intervals[name] = history.reported(low)[name], history.reported(high)[name]
        at_bound = np.isclose(history.best[k], unknown.bounds).any() and not unknown.linear
        wide = high[k] - low[k] > (0.8 if name == "p" else math.log(10))
        if wide or at_bound:
            undetermined.append(name)
    return {
        "parameters": best,
        "intervals": intervals,
        "undetermined": undetermined,
        "misfit": found.misfit,
    }


class Calibrator:
    """Reads and checks a case, and then finds what its scans tell."""

    def __init__(self, case: Case, comm: Comm) -> None:
        check_order(case)
        self.warnings = [notice("unused-initial")] if case.initial.model_fields_set else []
        self._case = case = _from_first_scan(case)
        follow_up = case.follow_up and case.follow_up.time
        self._end = (
            case.time.end if case.time.end is not None else max(case.scan[-1].time, follow_up or 0)
        )
        ends = case.time.model_copy(update={"end": self._end})
        self.job = build_job(case.model_copy(update={"time": ends}), comm)
        self.problem = self.job.problem
        check_differentiable(self.problem)
        self.visits = read_visits(case, self.job)
        self._free = self._checked_settings()
        self.warnings += input_warnings(self.job)
        self.warnings += [text for visit in self.visits for text in visit.warnings]
        self.warnings += core_warnings(self.visits)

    def _checked_settings(self) -> list[Parameter]:
        given = self._case.calibrate
        with about(self._case.path, "calibrate.free"):
            free = parameters_of(self.problem, _RATES if given.free is None else given.free)
            if len(self.visits) == 1 and sorted(each.name for each in free) != _RATES:
                raise InputError(
                    "One scan can tell only of diffusivity and growth together. Remove the key."
                )
        if len(self.visits) > 1 and given.seeds:
            raise InputError(
                "calibrate.seeds: with two or more scans, the first is the start. Remove it."
            )
        if len(self.visits) == 1 and (cavity := self.visits[0].seen.cavity) and cavity.data.any():
            raise InputError(
                "scan.1: seeds cannot grow a cavity. Give a scan from before surgery, or add a "
                "later one."
            )
        return free

    def history(self) -> "History":
        start_petsc(self.problem.domain.comm)
        from .seeding import Seeding
        from .series import Series

        given, scale = self._case.calibrate, self._case.scale
        error = given.outline_error or scale.convert("1.5 mm", units.LENGTH)
        if len(self.visits) > 1:
            return Series(self.problem, self.visits, error, self._free)
        return Seeding(
            self.problem, self.visits, error, given.seeds or 16, scale.convert("1 day", units.TIME)
        )

    def _tables(self, history: "History", age: float, levels: dict[str, float]) -> dict[str, Any]:
        tables = tables_of(self._case, age)
        first, times = tables["scan"][0], [scan["time"] for scan in tables["scan"]]
        keys: dict[str, Any] = {
            "time.end": float(f"{self._end + age:.12g}"),
            "output.thresholds": list(levels.values()),
        }
        keys["time.save"] = sorted({*tables["time"].get("save", ()), *times} - {0})
        first.update(oedema_density=levels["tumour"], core_density=levels["core"])
        if history.started:
            keys["initial"] = {k: v for k, v in first.items() if k != "time"} | {"front": True}
        override(tables, keys | history.keys())
        return {name: tables[name] for name in Case.model_fields if name in tables}

    def find(
        self, position: dict[str, Any] | None, save: Callable[[dict[str, Any]], None], shown: bool
    ) -> Findings:
        """From the `position` that an earlier search gave to `save`, if any."""
        history = self.history()
        from ...solver.linear import petsc_options
        from .descent import Position, descend
        from .forecast import forecast
        from .posterior import posterior

        with petsc_options(self.problem.numerics.petsc, lambda unused: None):
            with Progress(shown) as display:
                begin = Position(**position) if position else Position(history.first.tolist())
                history.settle(descend(history, begin, lambda now: save(vars(now)), display))
                display.say("finding the intervals")
                found = posterior(history)
            with Progress(shown) as display:
                ahead, narrowed = forecast(history, found, self._end, display)
        trial = history.trial(len(history.meshes) - 1, history.best, [0])
        levels = {name: float(f"{level:.3g}") for name, level in trial.levels.items()}
        summary, rows = _estimates(history, found), [*map(history.reported, found.draws(400))]
        draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        tables = self._tables(history, trial.age, levels)
        doubts = _warnings(history, summary["undetermined"], found.misfit) + narrowed
        ahead = replace(ahead, times=ahead.times + trial.age)
        return Findings(summary, draws, ahead, tables, levels, trial.age, doubts)
