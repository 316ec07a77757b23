"""What `femdiff fit` does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.libraries import start_petsc
from meshes.parallel import Array, Comm, on_root

from ..case.identity import files_of
from ..case.reading import about
from ..case.schema import Case
from ..commands import as_case, default_folder
from ..execution import Execution
from ..results.folder import RESULTS, Folder
from ..results.labels import unit
from ..results.progress import Progress, announce
from ..results.result import Result
from .assay import Assay, Values
from .estimation import Optimum, interval, minimise

_LOGARITHMIC = {"diffusivity": 1e3, "capacity": 30.0}  # how many times either way they may move


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters, their 95% intervals, and the run that they give.

    Attributes:
        table: the columns of fit.csv, a row a measurement.
    """

    parameters: Values
    intervals: dict[str, tuple[float, float]]
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path


class _Search:
    """Some of an experiment's parameters, scaled for the optimiser."""

    def __init__(self, experiment: Assay, free: list[str], linear: bool = False) -> None:
        self._experiment, self.free, self._linear = experiment, free, linear
        self._unit = {"growth": 1 / experiment.times[-1], "p": 1.0}
        guess, fixed = (
            experiment.guess,
            {
                "growth": (0, 30 + 3 * experiment.guess["growth"] * experiment.times[-1]),
                "p": (0, 1),
            },
        )
        self.bounds = np.array(
            [fixed.get(k) or np.log(guess[k] * _LOGARITHMIC[k] ** np.array([-1, 1])) for k in free],
            float,
        ).reshape(-1, 2)

    def value(self, name: str, x: float) -> float:
        return math.exp(x) if name in _LOGARITHMIC else float(x) * self._unit[name]

    def values(self, x: Array) -> Values:
        return {
            **self._experiment.guess,
            **{k: self.value(k, v) for k, v in zip(self.free, x, strict=True)},
        }

    def residuals(self, x: Array) -> Array:
        experiment, values = self._experiment, self.values(x)
        misfit = (
            values["capacity"] * experiment.predict(values, self._linear) - experiment.data.density
        )
        return misfit * experiment.data.weight / experiment.guess["capacity"]

    def best(self, start: Values) -> Optimum:
        x = [
            math.log(start[k]) if k in _LOGARITHMIC else start[k] / self._unit[k] for k in self.free
        ]
        return minimise(self.residuals, np.array(x), self.bounds)

    def interval(self, best: Optimum, name: str) -> tuple[tuple[float, float], bool]:
        """The interval, and whether the data determine the parameter."""
        k = self.free.index(name)
        low, high = interval(self.residuals, best, self.bounds, k)
        if name == "p":
            determined = high - low < 0.8
        else:  # a growth rate of zero is a real limit, and the other bounds are ours
            determined = high < self.bounds[k, 1] and (
                name == "growth" or (self.bounds[k, 0] < low > high - math.log(100))
            )
        return (self.value(name, low), self.value(name, high)), bool(determined)


def _estimate(experiment: Assay, comm: Comm, display: Progress) -> tuple[Values, dict[str, Any]]:
    free = list(dict.fromkeys(experiment.case.fit.free))
    if not free or ("p" in free and "p" not in experiment.guess):
        raise InputError(
            "fit.free: list some of diffusivity, growth, capacity, and p if the law has one."
        )
    search, straight = (
        _Search(experiment, free),
        _Search(experiment, [k for k in free if k != "p"], True),
    )
    display.say("fitting")
    experiment.freeze_steps(experiment.guess)
    values = search.values(search.best(experiment.guess).x)
    experiment.freeze_steps(values)
    linear, best = straight.best(values), search.best(values)
    if "p" in free and linear.squares < best.squares:  # a local minimum, since p = 1/2 is allowed
        best = search.best({**straight.values(linear.x), "p": 0.5})
    display.say("profiling the likelihood")
    own = {name: search.interval(best, name) for name in free[comm.rank :: comm.size]}
    found = {name: each for part in comm.allgather(own) for name, each in part.items()}
    values, undetermined = search.values(best.x), [name for name in free if not found[name][1]]
    experiment.warnings += [
        f"The data cannot determine {name}. Fix it, or measure more." for name in undetermined
    ]
    if not best.converged:
        experiment.warnings.append("The optimiser did not converge. Give a better first guess.")
    return values, {
        "finished": best.converged,
        "parameters": {name: values[name] for name in free},
        "intervals": {name: found[name][0] for name in free},
        "undetermined": undetermined,
        "aic": best.aic,
        "linear": {
            "parameters": {k: straight.values(linear.x)[k] for k in straight.free},
            "aic": linear.aic,
        },
    }


def _conclusion(found: dict[str, Any], units: Mapping[str, str]) -> str:
    lines, names = [], {"diffusivity": unit(units, 2, -1), "growth": unit(units, 0, -1)}
    for name, value in found["parameters"].items():
        (low, high), doubt = (
            found["intervals"][name],
            " (undetermined)" * (name in found["undetermined"]),
        )
        best = f"{value:.4g} {names.get(name, '')}".strip()
        lines.append(f"{name} = {best}, 95% from {low:.4g} to {high:.4g}{doubt}")
    gain = round(found["linear"]["aic"] - found["aic"], 1) + 0
    favoured = "neither" if abs(gain) <= 2 else "this law" if gain > 0 else "the linear one"
    return "\n".join(
        [
            *lines,
            f"rms of ρ = {found['rms']:.4g}",
            f"AIC of the linear model less this one's = {gain:.1f}, which favours {favoured}",
        ]
    )


def fit(
    case: Case | str | Path,
    data: str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Fit:
    """Fit the parameters in a case's `fit.free` to a table of time, position and density.

    Each rank solves on its own, and they share out the intervals. The results go in `out`, by
    default results/<its name>-fit.
    """
    case = as_case(case, comm)
    path, patterns = out or default_folder(f"{case.path.stem}-fit"), (*RESULTS, "fit.csv")
    alone = MPI.COMM_SELF
    with about(case.path), Progress(progress and comm.rank == 0) as display:
        with Folder(path, comm, overwrite, patterns=patterns, reads=[Path(data), *files_of(case)]):
            experiment = Assay(case, Path(data))
            start_petsc(comm)
            values, found = _estimate(experiment, comm, display)
        problem, measured = experiment.problem(values), experiment.data
        problem = replace(problem, output=replace(problem.output, report=False))
        density, model = measured.density / values["capacity"], experiment.predict(values)
        table = {
            "time": measured.time,
            "position": measured.position,
            "density": density,
            "model": model,
            "residual": density - model,
        }
        found.update(
            rms=float(np.sqrt(np.mean(table["residual"] ** 2))), start_time=experiment.start_time
        )
        result = Execution(problem, None, progress=False, silent=True).run()
        warnings = announce(comm, [*experiment.warnings, *result.warnings])
        summary = {
            **result.summary,
            **found,
            "conclusion": _conclusion(found, problem.units),
            "warnings": warnings,
            "ranks": comm.size,
        }
        outcome = Fit(found["parameters"], found["intervals"], table, summary, result, Path(path))

        def write() -> None:
            from .reports import fit_report

            with Folder(path, alone, overwrite, patterns=patterns) as folder:
                stored = Execution(problem, folder, progress=False, silent=True).run()
                folder.table("fit.csv", table)
                folder.json("summary.json", summary)
                if case.output.report:
                    fit_report(case.path.stem, outcome, stored.profile())

        on_root(comm, write)
    return outcome
