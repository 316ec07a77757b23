"""The search for an assay's best parameters, their intervals, and the linear law's fit."""

import math
from typing import Any

import numpy as np

from meshes import InputError
from meshes.parallel import Array, Comm

from ..results.fit import Values
from ..runs.progress import Progress
from .assay import Assay
from .least_squares import Optimum, interval, minimise

_LOGARITHMIC = {"diffusivity": 1e3, "capacity": 30.0}  # how many times either way they may move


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


def estimate(experiment: Assay, comm: Comm, display: Progress) -> tuple[Values, dict[str, Any]]:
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
