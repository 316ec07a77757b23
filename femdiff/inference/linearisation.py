"""A model of data that is linear in its controls near a point x, and the search that rests on it.

The objective is a sum of squares, of three kinds of residual: the data's, whitened by their noise;
some *hints*, which have the variance 1 already; and the prior's, x over its spread.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, optimize

from meshes.parallel import Array

from .controls import Controls

_STEP = 0.04  # of a control's spread, or of 1 if that is less, for a difference quotient
_REACH = 1.5  # the longest step of the search, in the same unit
_SETTLED, _STALLED = 0.01, 2.0  # falls in χ² that the linear model promises


def differences(function: Callable[[Array], Array], x: Array, value: Array, step: Array) -> Array:
    """The slope of a function, which has that `value` at x, along a `step`, for each unit of it."""
    return (function(x + step) - value) / step[np.abs(step).argmax()]


def steps_at(controls: Controls, x: Array) -> Array:
    """A row for each control. What was assumed is not near any optimum, and gets a long one."""
    spreads = controls.column("spread")
    steps = np.where(controls.column("fitted"), _STEP * np.minimum(spreads, 1), spreads / 2)
    return np.diag(np.where(x + steps > controls.column("bounds")[:, 1], -steps, steps))


def _spreads(controls: Controls, inflation: float) -> Array:
    """Of the prior, if all errors of the data are that many times as large as was stated."""
    return controls.column("spread") * np.where(controls.column("noise"), inflation, 1)


def stacked(
    controls: Controls,
    whiten: Array,
    x: Array,
    residuals: Array,
    hints: Array,
    inflation: float = 1,
) -> Array:
    """All three kinds of residual, at any x."""
    whitened = whiten @ residuals / inflation
    return np.concatenate([whitened, hints, x / _spreads(controls, inflation)])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The `residuals` and `hints` at x, with their Jacobians. `whiten` is the noise's Σ^(−1/2)."""

    controls: Controls
    x: Array
    residuals: Array
    jacobian: Array
    hints: Array
    hint_jacobian: Array
    whiten: Array

    def stacked(self, x: Array, residuals: Array, hints: Array, inflation: float = 1) -> Array:
        return stacked(self.controls, self.whiten, x, residuals, hints, inflation)

    def matrix(self, inflation: float = 1) -> Array:
        """The Jacobian of `stacked`."""
        whitened = self.whiten @ self.jacobian / inflation
        return np.vstack(
            [whitened, self.hint_jacobian, np.diag(1 / _spreads(self.controls, inflation))]
        )

    def covariance(self, inflation: float, coarser: Array | None = None) -> Array:
        """Of the controls' errors, at an optimum. `coarser` are the residuals on a coarser mesh.

        The residuals are J δ + N n + e. Here δ is the error of the fitted controls, n that of what
        was assumed, and e the noise. The search leaves δ = −G (N n + e), with the gain G of
        weighted least squares. So δ and n vary together, and the mesh's own error is added.
        """
        fitted = self.controls.column("fitted")
        matrix = self.matrix(inflation)
        rows = len(self.residuals)
        inner = np.linalg.inv(matrix[:, fitted].T @ matrix[:, fitted])
        gain = inner @ matrix[:rows, fitted].T
        follows = np.eye(len(fitted))[:, ~fitted]
        follows[fitted] = -gain @ matrix[:rows, ~fitted]
        follows *= _spreads(self.controls, inflation)[~fitted]
        covariance = follows @ follows.T
        if coarser is not None:  # An error of second order is a third of the change.
            drift = gain @ self.whiten @ (coarser - self.residuals) / (3 * inflation)
            inner += np.outer(drift, drift)
        covariance[np.ix_(fitted, fitted)] += inner
        return covariance

    def log_evidence(self, summary: Array, noise: Array, inflation: float) -> float:
        """The log density of `summary` times the data, given the hints, over the whole prior.

        Each entry of that summary has an error of its own, with the deviation in `noise`.
        """
        slopes = np.vstack([self.hint_jacobian, summary @ self.jacobian])
        at_guess = np.append(self.hints, summary @ self.residuals) - slopes @ self.x
        deviations = np.append(np.ones(len(self.hints)), inflation * noise)
        spread = slopes * _spreads(self.controls, inflation)
        root = np.linalg.cholesky(spread @ spread.T + np.diag(deviations**2))
        scores = linalg.solve_triangular(root, at_guess, lower=True)
        # Each row of a Cholesky factor is conditioned on those above it.
        terms = -(scores**2) / 2 - np.log(math.sqrt(2 * math.pi) * np.diag(root))
        return float(terms[len(self.hints) :].sum())


class LeastSquares(Protocol):
    def linearise(self, x: Array) -> Linearisation: ...
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The residuals and the hints, by the time steps of the last linearisation."""


def _step(linear: Linearisation, residuals: Array, reach: float) -> tuple[Array, float]:
    """The best within the bounds and the `reach`, and the fall in χ² that it promises."""
    controls = linear.controls
    fitted = linear.controls.column("fitted")
    room = controls.column("bounds") - linear.x[:, None]
    # The errors of the data enter almost linearly, so they may go farther.
    box = reach * np.minimum(controls.column("spread"), 1) * (1 + 3 * controls.column("noise"))
    bounds = np.maximum(room[:, 0], -box)[fitted], np.minimum(room[:, 1], box)[fitted]
    found = optimize.lsq_linear(linear.matrix()[:, fitted], -residuals, bounds, method="bvls")
    step = np.zeros(len(fitted))
    step[fitted] = found.x
    return step, float(residuals @ residuals - 2 * found.cost)


def gauss_newton(
    problem: LeastSquares, x: Array, most: int, moved: Callable[[Array, float], None]
) -> tuple[Linearisation, bool]:
    """With a trust region. Returns the last linearisation, and whether that is at an optimum.

    `moved` is told each new x, and its χ².
    """
    reach = _REACH
    for iteration in range(most + 1):
        linear = problem.linearise(x)
        residuals = linear.stacked(x, linear.residuals, linear.hints)
        cost = float(residuals @ residuals)
        unit = max(1, cost / max(len(linear.residuals), 1))  # a poor fit is known less well
        promise = _step(linear, residuals, _REACH)[1] / unit
        if promise < _SETTLED or iteration == most:
            break
        for _ in range(4):
            step, fall = _step(linear, residuals, reach)
            tried = linear.stacked(x + step, *problem.evaluate(x + step))
            gain = (cost - tried @ tried) / fall
            if gain < 0.25:
                reach = min(reach, np.abs(step).max()) / 3
            elif gain > 0.6:
                reach = min(2 * reach, _REACH)
            if gain > 0.05:
                break
        else:
            break
        x = x + step
        moved(x, float(tried @ tried))
    return linear, promise < _STALLED
