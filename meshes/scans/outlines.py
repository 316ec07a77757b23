"""The closed contours of one plane, and the pixels that they enclose."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parallel import Array

_ROUNDING = 0.04  # mm, by which rounded coordinates move an outline on average
_SAMPLES = 64  # along each side of an outline's box, to compare it with another


def area_of(ring: Array) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2


def _enclosed(ring: Array, shape: Array) -> Array:
    """The pixels with an odd number of edges to their left. Their centres are at whole numbers."""
    crossings = np.zeros(shape + 1, dtype=np.uint8)
    end = np.roll(ring, -1, axis=0)
    low, high = np.ceil(np.sort([ring[:, 1], end[:, 1]], axis=0).clip(0, shape[1])).astype(int)
    edge = np.repeat(np.arange(len(ring)), high - low)
    row = high[edge] - np.cumsum(high - low)[edge] + np.arange(len(edge))
    (x, y) = ring[edge].T
    (dx, dy) = (end - ring)[edge].T
    column = np.ceil(x + (row - y) * dx / dy).clip(0, shape[0]).astype(int)
    np.add.at(crossings, (column, row), 1)
    return np.cumsum(crossings, axis=0, dtype=np.uint8)[:-1, :-1] % 2 > 0


def _share_within(ring: Array, other: Array) -> float:
    shape = np.array([_SAMPLES, _SAMPLES])
    corner = ring.min(axis=0)
    pixel = np.ptp(ring, axis=0) / shape
    own, around = (_enclosed((each - corner) / pixel - 0.5, shape) for each in (ring, other))
    return float(around[own].mean()) if own.any() else 0.0


@dataclass(frozen=True, eq=False)
class Outlines:
    """Rings of points in a plane, outermost first.

    Each has a depth, which is odd for a hole. With no depths, each ring inverts what it encloses.
    """

    rings: Sequence[Array]
    depths: Sequence[int] | None = None

    def filled(self, corner: Array, pixel: float, shape: Array) -> Array:
        """Flags on a grid of pixels that holds all the rings."""
        flags = np.zeros(shape, bool)
        for k, ring in enumerate(self.rings):
            ring = (ring - corner) / pixel - 0.5
            low, high = np.ceil([ring.min(axis=0), ring.max(axis=0)]).astype(int)
            window = flags[low[0] : high[0], low[1] : high[1]]
            inside = _enclosed(ring - low, high - low)
            window[inside] = ~window[inside] if self.depths is None else self.depths[k] % 2 == 0
        return flags


def nested(rings: Sequence[Array], oddities: Counter[str]) -> Outlines:
    """A ring within another is a hole in it. Those that are "doubled" or "crossing" are counted."""
    rings = sorted(rings, key=area_of, reverse=True)
    lows = np.array([ring.min(axis=0) for ring in rings])
    highs = np.array([ring.max(axis=0) for ring in rings])
    depths = dict[int, int]()
    for k, ring in enumerate(rings):
        area = area_of(ring)
        rim = _ROUNDING * np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1).sum()
        slack = min(0.01 + rim / area, 0.25)
        near = np.flatnonzero(((lows[:k] < highs[k]) & (highs[:k] > lows[k])).all(axis=1))
        shares = {j: _share_within(ring, rings[j]) for j in near.tolist() if j in depths}
        around = [j for j, share in shares.items() if share >= 1 - slack]
        if around and area_of(rings[around[-1]]) - area < rim:
            oddities["doubled"] += 1
            continue
        oddities["crossing"] += any(slack < share < 1 - slack for share in shares.values())
        depths[k] = depths[around[-1]] + 1 if around else 0
    order = sorted(depths, key=depths.__getitem__)
    return Outlines([rings[k] for k in order], [depths[k] for k in order])
