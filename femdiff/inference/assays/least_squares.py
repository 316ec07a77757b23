"""Least squares, with intervals from the profile likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from meshes.parallel import Array

Residuals = Callable[[Array], Array]
_STEP = 1e-4  # of finite differences. Parameters are scaled so that 1 is a large change.


@dataclass(frozen=True)
class Optimum:
    x: Array
    residuals: Array
    jacobian: Array
    converged: bool = True

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


def slopes(residuals: Residuals, x: Array, bounds: Array, here: Array) -> Array:
    """The Jacobian at x, where the residuals are `here`."""
    steps = np.where(x + _STEP > bounds[:, 1], -_STEP, _STEP)
    return np.column_stack([(residuals(x + s) - here) / s.sum() for s in np.diag(steps)])


def minimise(residuals: Residuals, guess: Array, bounds: Array, tolerance: float = 1e-7) -> Optimum:
    """The x that minimises Σ residuals(x)². `bounds` has a row (low, high) a parameter."""
    if not len(guess):
        values = residuals(guess)
        return Optimum(guess, values, np.zeros((len(values), 0)))
    last: dict[bytes, Array] = {}

    def remembered(x: Array) -> Array:
        last.clear()
        return last.setdefault(x.tobytes(), residuals(x))

    def jacobian(x: Array) -> Array:
        here = last[x.tobytes()] if x.tobytes() in last else residuals(x)
        return slopes(residuals, x, bounds, here)

    # SciPy sizes its first step by the start's distance from zero, so the start is moved to 1.
    shift = guess.clip(*(bounds + [1e-3, -1e-3]).T) - 1  # noqa: RUF005
    found = optimize.least_squares(
        lambda y: remembered(y + shift),
        np.ones(len(guess)),
        lambda y: jacobian(y + shift),
        (bounds[:, 0] - shift, bounds[:, 1] - shift),
        ftol=tolerance,
        xtol=math.sqrt(tolerance) / 10,
        gtol=1e-13,
        max_nfev=60,
    )
    return Optimum(found.x + shift, found.fun, found.jac, found.status > 0)


def interval(
    residuals: Residuals, best: Optimum, bounds: Array, k: int, allowed: float
) -> tuple[float, float]:
    """The 95% interval of parameter k. An end that the data do not reach is the bound itself.

    It holds the values at which the least sum of squares over the other parameters stays within
    `allowed` of the optimum's.
    """
    others = np.arange(len(best.x)) != k
    # In a linear model, the others follow along this slope, and the interval has this half width.
    slope = -np.linalg.lstsq(best.jacobian[:, others], best.jacobian[:, k], rcond=1e-4)[0]
    stiffness = np.linalg.norm(best.jacobian[:, k] + best.jacobian[:, others] @ slope)
    width = min(math.sqrt(allowed) / max(float(stiffness), 1e-300), 1.0)

    def end(bound: float) -> float:
        sign = np.sign(bound - best.x[k])
        farthest = abs(bound - best.x[k])
        inside = 0.0, 0.0
        outside = None
        distance = width
        drift = slope
        for _ in range(14):
            distance = min(distance, farthest)
            if distance == 0:
                return bound
            value = best.x[k] + sign * distance
            found = minimise(
                lambda x, value=value: residuals(np.insert(x, k, value)),  # type: ignore[misc]
                best.x[others] + drift * sign * distance,
                bounds[others],
                tolerance=min(1e-2 * allowed / max(best.squares, 1e-20), 1e-3),
            )
            drift = (found.x - best.x[others]) / (sign * distance)
            height = math.sqrt(max(found.squares - best.squares, 0) / allowed)  # nearly linear
            if height < 1 and distance == farthest:
                return bound
            if abs(height - 1) < 0.03:
                distance /= height
                break
            if height < 1:
                inside = distance, height
            else:
                outside = distance, height
            if outside is None:
                distance /= max(height, 0.25)
            else:
                share = (1 - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + float(np.clip(share, 0.1, 0.9)) * (outside[0] - inside[0])
        return float(best.x[k] + sign * min(distance, farthest))

    return end(bounds[k, 0]), end(bounds[k, 1])
