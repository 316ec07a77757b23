"""Whether a profile along x averages over a field that varies along y."""

import numpy as np

from meshes.parallel import Array

from ...notices import Notice, notice

_SQUARES = 8  # along each axis
_SIZEABLE = 0.1  # of the highest mean
_SURE = 4.0  # standard errors


def variation_along_y(image: Array, x: Array, y: Array, values: Array | None) -> list[Notice]:
    """For `values` at points in several images, or else for a cell at each point.

    Neighbouring squares depart alike from the profile if the field varies, but not under noise.
    """
    products = []
    peak = 0.0
    for own in (image == k for k in np.unique(image)[:50]):
        counts = [min(len(np.unique(each[own])), _SQUARES) for each in (x, y)]
        if counts[1] < 3:
            continue
        means = np.histogram2d(x[own], y[own], counts)[0]
        if values is not None:
            sums = np.histogram2d(x[own], y[own], counts, weights=values[own])[0]
            means = sums / np.where(means > 0, means, np.nan)
        departures = means - means.mean(axis=1, keepdims=True)
        products.append((departures[:, 1:] * departures[:, :-1]).ravel())
        peak = max(peak, np.nanmax(means.mean(axis=1), initial=0))
    found = np.concatenate([[], *products])
    found = found[np.isfinite(found)]
    if len(found) < _SQUARES or not peak:
        return []
    if found.mean() < max((_SIZEABLE * peak) ** 2, _SURE * found.std() / len(found) ** 0.5):
        return []
    return [notice("varies-along-y", share=found.mean() ** 0.5 / peak)]
