"""Means over forecasts, with intervals and tests whose sample is the patients.

One patient's forecasts are not independent. So the variance of a mean m of n values is estimated
from the sums S of each patient's deviations from it, as G / (G − 1) · Σ S² / n², and has G − 1
degrees of freedom for G patients. This is the cluster-robust variance.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from meshes.parallel import Array

Band = list[float | None]  # the low end of a 95% interval, the mean and the high end


def _standard_error(values: Array, patients: Array) -> tuple[float, int]:
    """With its degrees of freedom, which are 0 for a single patient."""
    sums = np.bincount(np.unique(patients, return_inverse=True)[1], values - values.mean())
    freedom = len(sums) - 1
    return math.sqrt(len(sums) / max(freedom, 1) * (sums @ sums)) / len(values), freedom


def mean_of(
    values: Array, patients: Array, least: float = -math.inf, most: float = math.inf
) -> Band:
    """With Student's interval, cut to the range that the values can have."""
    mean = float(values.mean())
    error, freedom = _standard_error(values, patients)
    if not freedom:
        return [None, mean, None]
    half = float(special.stdtrit(freedom, 0.975)) * error
    return [max(mean - half, least), mean, min(mean + half, most)]


def share_of(flags: Array, patients: Array) -> Band:
    """With Wilson's interval, for as many independent trials as would have this variance."""
    share = float(flags.mean())
    error, freedom = _standard_error(flags.astype(float), patients)
    if not freedom:
        return [None, share, None]
    trials = min(share * (1 - share) / error**2, len(flags)) if error > 1e-12 else freedom + 1
    pull = float(special.stdtrit(freedom, 0.975)) ** 2 / trials
    middle = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return [min(max(middle - half, 0), share), share, max(min(middle + half, 1), share)]


def p_value(differences: Array, patients: Array) -> float | None:
    """Of the two-sided paired t-test that their mean is zero."""
    error, freedom = _standard_error(differences, patients)
    if not (freedom and error):
        return None
    return float(2 * special.stdtr(freedom, -abs(differences.mean()) / error))


def compared(
    scores: Mapping[str, Array], patients: Array, most: float = math.inf
) -> dict[str, Any]:
    """The `mean` of each. The first is ours, and the others get its `difference` and `p` too."""
    own = next(iter(scores.values()))
    found: dict[str, Any] = {}
    for name, values in scores.items():
        found[name] = {"mean": mean_of(values, patients, 0, most)}
        if values is not own:
            found[name]["difference"] = mean_of(own - values, patients)
            found[name]["p"] = p_value(own - values, patients)
    return found
