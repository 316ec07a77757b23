"""A calibration's search, from coarse meshes to fine, which can be stopped and resumed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from meshes.parallel import Array

from ...runs.progress import Progress
from .history import History


@dataclass(frozen=True)
class Position:
    """Where a search stands, after so many iterations of a stage."""

    x: list[float]
    stage: int = 0
    done: int = 0


def descend(
    history: History, position: Position, save: Callable[[Position], None], display: Progress
) -> Array:
    """By L-BFGS-B, on every rank alike."""
    stages = history.stages()
    costs = np.cumsum([0, *(most * history.meshes[level].nodes ** 0.7 for level, most in stages)])

    def iterated(intermediate_result: optimize.OptimizeResult) -> None:
        nonlocal position
        position = replace(position, x=intermediate_result.x.tolist(), done=position.done + 1)
        save(position)
        level, most = stages[position.stage]
        share = np.interp(position.stage + position.done / most, range(len(costs)), costs)
        spacing = history.meshes[level].spacing / history.millimetre
        text = f"searching at {spacing:.2g} mm, misfit {intermediate_result.fun:.4g}"
        display.update(0.999 * share / costs[-1], text)

    for stage, (level, most) in list(enumerate(stages))[position.stage :]:
        history.prepare(x := np.array(position.x))
        if most > position.done:
            x = _minimum(
                partial(history.objective, level), x, history.bounds, most - position.done, iterated
            )
        save(position := Position(x.tolist(), stage + 1))
    history.prepare(x := np.array(position.x))
    return x


def _minimum(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Array,
    most: int,
    iterated: Callable[..., None],
) -> Array:
    # Within bounds, SciPy's first step is the whole gradient. This scale makes that a short one.
    first = objective(start)
    values = [first[0]]
    scale = 0.5 / max(float(np.linalg.norm(first[1])), 1e-300)

    def scaled(x: Array) -> tuple[float, Array]:
        value, gradient = first if np.array_equal(x, start) else objective(x)
        return scale * value, scale * gradient

    def report(intermediate_result: optimize.OptimizeResult) -> None:
        values.append(intermediate_result.fun / scale)
        iterated(optimize.OptimizeResult(x=intermediate_result.x, fun=values[-1]))
        if len(values) > 2 and values[-3] - values[-1] < 2e-4 * values[-1]:
            raise StopIteration

    options: dict[str, float] = {
        "maxiter": most,
        "maxfun": math.ceil(1.4 * most) + 3,
        "maxcor": 30,
        "maxls": 6,
    }
    options |= {"ftol": 0, "gtol": 1e-5}
    found = optimize.minimize(
        scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=report, options=options
    )
    return found.x
