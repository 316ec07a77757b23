"""Learning a prior from a cohort's timelines, by the maximum of their marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from meshes.parallel import Array

from ...case.values import PRIORS
from .prior import PAIRS, Intervals, Prior, Timeline, read_prior

_DRAWS = 128
# The search starts here, and stays near wherever the cohort says little. The share of regular
# patients is not learnt: it leaves room for those whom a cohort under care hardly has.
_START = Prior(
    source="",
    regular=0.05,
    speed=2 / 365,
    speed_spread=1.0,
    response=(0.2, 0.2),
    response_spread=1.0,
    drift=(0, 0),
    reversion=(0, 0),
    scale=(3, 3),
    scale_spread=0.15,  # One jump says little of the next, and steady patients count as regular.
    correlation=0,
    freedom=5,
)
# How far each number may lie from there, as a deviation: of itself, or else of its log.
_LINEAR = {"drift": 2.0, "reversion": 0.3, "correlation": 0.5}
_LOGARITHMIC = {
    "speed": 1.0,
    "speed_spread": 0.3,
    "response": 1.0,
    "response_spread": 0.3,
    "scale": 1.5,
    "scale_spread": 0.3,
    "freedom": 0.7,
}
_NAMES = [name for name in _LINEAR | _LOGARITHMIC for _ in np.atleast_1d(getattr(_START, name))]
_LIMITS = {
    "correlation": (-1.9, 1.9),
    "reversion": (-3, 3),
    "freedom": (-1.3, 4),
    "scale": (-4, 3.8),
}
_BOUNDS = [_LIMITS.get(name, (-4, 4)) for name in _NAMES]  # within what `read_prior` accepts


def _prior_at(x: Array) -> Prior:
    """x counts deviations from the start."""
    keys = {}
    for name in dict.fromkeys(_NAMES):
        start = np.array(getattr(_START, name))
        own = x[np.equal(_NAMES, name)].reshape(start.shape)
        if name in _LINEAR:
            keys[name] = (start + _LINEAR[name] * own).tolist()
        else:
            keys[name] = (start * np.exp(_LOGARITHMIC[name] * own)).tolist()
    return replace(_START, **keys)


def _completed(learnt: Prior, measured: Array) -> Prior:
    """With the default prior's values for a part that was not `measured`."""
    default = read_prior(PRIORS[0])
    if measured.all() or default is None:
        return learnt
    pairs = {k: np.where(measured, getattr(learnt, k), getattr(default, k)).tolist() for k in PAIRS}
    return replace(learnt, correlation=default.correlation, **pairs)


def learn(timelines: Sequence[Timeline]) -> Prior:
    """From those that have two scans or more."""
    pasts = [timeline.past for timeline in timelines if len(timeline.times) > 1]
    intervals = Intervals.joined(pasts)
    firsts = np.cumsum([0, *(len(past.gap) for past in pasts[:-1])])

    def cost(x: Array) -> float:
        logs = np.add.reduceat(_prior_at(x).log_likelihoods(intervals, _DRAWS), firsts, axis=1)
        return float(x @ x / 2 - special.logsumexp(logs, axis=0).sum())

    found = optimize.minimize(cost, np.zeros(len(_NAMES)), method="L-BFGS-B", bounds=_BOUNDS)
    return _completed(_prior_at(found.x), ~np.isnan(intervals.change).all(axis=0))
