"""The slices that planes of contours stand for. Heights are along the planes' normal, in mm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..notices import Notice, notice
from ..parallel import Array
from ..text import significant

THICKEST = 10.2  # A wider gap among narrow ones is never one slice.
_USUAL = 0.5, 3.1  # thicknesses that need no more than one gap to show them
_LONG_RUN = 8  # Specks do not come at so many equal distances.


@dataclass(frozen=True, eq=False)
class Slabs:
    """The bottom and the top of the slice around each of a structure's planes."""

    bottoms: Array
    tops: Array
    warnings: tuple[Notice, ...] = ()


def planes_of(heights: Array, level: float) -> Array:
    """Sorted, with those that are within `level` of each other as one."""
    heights = np.sort(heights)
    plane = np.cumsum(np.diff(heights, prepend=heights[0]) > level)
    return np.bincount(plane, heights) / np.bincount(plane)


def nearest(planes: Array, heights: Array) -> Array:
    return np.searchsorted((planes[1:] + planes[:-1]) / 2, heights)


def least_gap(planes: Array) -> float:
    """Averaged over the gaps that differ from it by rounding; infinite for one plane."""
    gaps = np.diff(planes)
    return float(gaps[gaps < 1.25 * gaps.min()].mean()) if len(gaps) else np.inf


def _slices_in(gaps: Array, step: float) -> Array:
    """How many steps each gap is, or 0 if that is no whole number."""
    counts = np.rint(gaps / step)
    return counts * (np.abs(gaps - counts * step) <= 0.1 + 0.05 * counts)


def _runs(gaps: Array) -> Array:
    """For each gap, the length of the run of equal gaps that it is in."""
    run = np.cumsum(np.abs(np.diff(gaps, prepend=gaps[:1])) > 0.11 + 0.02 * gaps)
    return np.bincount(run)[run]


def _with_others(planes: Array, others: Sequence[Array], level: float) -> Array:
    """With the planes of the structures on the same slices. Those of another scan fall between."""
    for other in sorted(others, key=len, reverse=True):
        both = planes_of(np.append(planes, other), level)
        if least_gap(both) >= 0.8 * min(least_gap(planes), least_gap(other)):
            planes = both
    return planes


def _judged(planes: Array) -> tuple[Array, Array]:
    """For each gap, whether its planes are neighbouring slices, and whether that is in doubt."""
    gaps = np.diff(planes)
    step = least_gap(planes)
    counts = _slices_in(gaps, step)
    runs = _runs(gaps)
    narrow = gaps <= THICKEST
    # A scan may change its thickness on the way, with one gap of a size between.
    even = (counts == 1) | (narrow & (runs > 2))
    beside = np.pad(gaps * even, 1)
    between = gaps <= np.maximum(beside[:-2], beside[2:])
    joined = even | between | (gaps <= 1.5 * step)
    specks_or_slices = (counts > 1) & (runs > 1) & (runs < _LONG_RUN)
    doubtful = narrow & (specks_or_slices | ((counts == 0) & ~even & ~between))
    if step > _USUAL[1] and np.count_nonzero(counts == 1) < 2:
        doubtful[:] = True
    if step < _USUAL[0] and not joined.all():
        doubtful |= runs < _LONG_RUN
    return joined, doubtful


def _halfway(planes: Array, joined: Array, step: float) -> tuple[Array, Array]:
    """Joined slices meet halfway. Towards a void, each is as thick as on its far side."""
    gaps = np.pad(np.diff(planes) * joined, 1)
    below, above = (
        np.select([near > 0, far > 0], [near, far], step)
        for near, far in ((gaps[:-1], gaps[1:]), (gaps[1:], gaps[:-1]))
    )
    return planes - below / 2, planes + above / 2


def fits(planes: Array, spacing: float) -> bool:
    """Whether slices that far apart can hold these planes."""
    return spacing > 0 and bool(_slices_in(np.diff(planes), spacing).all())


def slabs_of(
    name: str, planes: Array, stated: float, others: Sequence[Array], level: float, usual: float
) -> Slabs:
    """From the spacing that is `stated`, or else from these planes and the `others` of the file.

    A plane with none to compare it with has the `usual` thickness.
    """
    gaps = np.diff(planes)
    warnings = []
    every = planes if stated else _with_others(planes, others, level)
    if stated or len(every) == 1:
        step = stated or usual
        bottoms, tops = _halfway(planes, gaps < 1.5 * step, step)
    else:
        step = least_gap(every)
        joined, doubtful = _judged(every)
        own = nearest(every, planes)
        bottoms, tops = (ends[own] for ends in _halfway(every, joined, step))
        doubtful = np.pad(doubtful, 1)
        if len(unsure := planes[doubtful[own] | doubtful[own + 1]]):
            sizes = sorted({significant(size, 2) for size in tops - bottoms})
            warnings.append(
                notice("guessed-slices", name=f"'{name}'", count=len(unsure), sizes=sizes)
            )
    skips = (bottoms[1:] - tops[:-1] > step / 2) & (gaps <= THICKEST)
    if not stated and len(gaps) > 2 and skips.all() and _runs(gaps)[0] == len(gaps):
        bottoms, tops = _halfway(planes, skips, step)
        warnings = [notice("bridged-contours", name=name, gap=gaps.mean(), step=step)]
    elif skips.sum() > max(2 * len(gaps) / 3, 1):
        warnings.append(notice("skipped-slices", name=name, count=skips.sum(), step=step))
    return Slabs(bottoms, tops, tuple(warnings))
