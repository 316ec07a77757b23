"""BFGS within bounds and a trust region, for an objective whose gradient is dear.

It keeps the whole matrix of curvatures, so a search on a fine mesh can begin with all that was
learnt on a coarse one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from meshes.parallel import Array

_FIRST_RADIUS, _MOST_RADIUS = 0.5, 1.5  # of a step, in each entry of x
_PATIENCE = 4  # steps, over which the value must fall by more than the tolerance


@dataclass(frozen=True)
class Iterate:
    """The best point so far, its `value`, and the estimate of the Hessian."""

    x: Array
    value: float
    curvature: Array


def _step(curvature: Array, gradient: Array, room: Array) -> Array:
    """The least of the quadratic model, between the two columns of `room`."""
    root = np.linalg.cholesky(curvature + 1e-12 * np.trace(curvature) * np.eye(len(gradient)))
    target = -linalg.solve_triangular(root, gradient, lower=True)
    return optimize.lsq_linear(root.T, target, tuple(room.T), method="bvls").x


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """By a `change` of the gradient, with Powell's damping to keep the matrix positive definite."""
    expected = curvature @ step
    modelled, found = step @ expected, step @ change
    if found < 0.2 * modelled:
        change = expected + 0.8 * modelled / (modelled - found) * (change - expected)
    learnt = np.outer(change, change) / (step @ change)
    return curvature + learnt - np.outer(expected, expected) / modelled


def descend(
    objective: Callable[[Array], tuple[float, Array]],
    x: Array,
    curvature: Array,
    bounds: Array,
    tolerance: float,
) -> Iterator[Iterate]:
    """One for each evaluation after the first, until the value falls by under that share."""
    x = x.clip(*bounds.T)
    value, gradient = objective(x)
    radius = _FIRST_RADIUS
    values = [value]
    while len(values) <= _PATIENCE or values[-1 - _PATIENCE] - value > tolerance * value:
        step = _step(curvature, gradient, np.clip(bounds - x[:, None], -radius, radius))
        predicted = -step @ (gradient + curvature @ step / 2)
        if not predicted > 1e-12 * value:
            return
        tried, slopes = objective(x + step)
        if np.isfinite([tried, *slopes]).all():
            curvature = _updated(curvature, step, slopes - gradient)
        else:
            tried = np.inf
        if value - tried < 0.1 * predicted:
            radius = np.abs(step).max() / 2
        elif value - tried > 0.6 * predicted:
            radius = min(2 * radius, _MOST_RADIUS)
        if tried < value:
            x = x + step
            value = tried
            gradient = slopes
            values.append(value)
        yield Iterate(x, value, curvature)
