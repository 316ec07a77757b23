"""How far the parameters of a calibration may lie from the truth, by linearising at its end.

The shifts of the patches are s = J δ + N n + e. Here δ is the error of the fitted unknowns, n that
of what was assumed, and e the outlines' noise. The search leaves δ = −G (N n + e), with the gain G
of weighted least squares. So δ and n are drawn together, and the mesh's own error is added.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from meshes.parallel import Array

from .history import History

_FARTHEST = 35.0  # χ², where the linear model expects under 10
_STEP = 0.04  # of a parameter's deviation before the data, at most 1


@dataclass(frozen=True)
class Posterior:
    """A normal distribution of the unknowns.

    Attributes:
        misfit: the deviation of an outline's error, as the shifts show it.
        shifts, weights: the best fit's, and the inverse of their covariance.
    """

    mean: Array
    covariance: Array
    misfit: float
    shifts: Array
    weights: Array

    def allows(self, shifts: Array) -> bool:
        """Whether a run with these shifts fits the scans anything like as well as a draw should."""
        apart = shifts - self.shifts
        return bool(apart @ self.weights @ apart < _FARTHEST)

    def draws(self, count: int) -> Array:
        """An even number, a row each, with just the distribution's mean and covariance."""
        half = np.random.default_rng(0).normal(size=(count // 2, len(self.mean)))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        values, vectors = np.linalg.eigh(self.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return self.mean + np.concatenate([half, -half]) @ root

    def ends(self, k: int) -> Array:
        """The mean, with unknown k at either end of its 95% interval."""
        reach = stats.norm.ppf(0.975) * np.sqrt(self.covariance[k, k]) * np.eye(len(self.mean))[k]
        return self.mean + np.outer([-1, 1], reach)


def posterior(history: History) -> Posterior:
    level, best, fitted = len(history.meshes) - 1, history.best, history.fitted
    spreads = np.array([each.spread for each in history.unknowns])
    steps = np.array(
        [
            _STEP * min(each.spread, 1) if k < fitted else 0.5 * each.spread
            for k, each in enumerate(history.unknowns)
        ]
    )
    steps *= np.where(best + steps > [each.bounds[1] for each in history.unknowns], -1, 1)
    shifts = history.shifts(level, best)
    slopes = np.column_stack(
        [(history.shifts(level, best + s) - shifts) / s.sum() for s in np.diag(steps)]
    )
    weights, misfit = history.noise.weights, history.noise.deviation(shifts)
    error = max(misfit, history.error)
    spreads[[each.name.endswith("_shift") for each in history.unknowns]] *= error / history.error
    own, assumed, weights = slopes[:, :fitted], slopes[:, fitted:], weights / error**2
    hints = np.array(
        [(history.hints(best + s) - history.hints(best)) / s.sum() for s in np.diag(steps)]
    )[:fitted]
    inner = np.linalg.inv(
        own.T @ weights @ own + hints @ hints.T + np.diag(spreads[:fitted] ** -2.0)
    )
    gain = inner @ own.T @ weights
    follows = np.vstack([-gain @ assumed, np.eye(len(best) - fitted)]) * spreads[fitted:]
    covariance = follows @ follows.T
    covariance[:fitted, :fitted] += inner
    if level:  # An error of second order is a third of the change to a mesh twice as coarse.
        drift = gain @ (history.shifts(level - 1, best) - shifts) / 3
        covariance[:fitted, :fitted] += np.outer(drift, drift)
    along = history.slack * covariance[0] / covariance[0, 0]
    covariance += np.outer(along, along)
    return Posterior(best, covariance, misfit, shifts, weights)
