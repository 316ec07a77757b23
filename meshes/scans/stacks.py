"""Structures as stacks of outlines on parallel planes. Each contour is used, or named."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..notices import Notice, notice
from ..parallel import Array
from .contours import Roi
from .outlines import Outlines, area_of, nested
from .slabs import Slabs, fits, least_gap, nearest, planes_of, slabs_of

_FLAT = 0.3  # mm. Rounding to 0.1 mm spreads a tilted contour over 0.17 mm.
_LEVEL = 0.05  # mm, within which two exact contours lie in one plane
_LEAST_AREA = 1e-6  # mm²


@dataclass(frozen=True, eq=False)
class Stack:
    """A structure's outlines on each of its slabs. The last row of `axes` is their normal."""

    axes: Array
    outlines: Sequence[Outlines]
    slabs: Slabs
    warnings: tuple[Notice, ...]


def _normal(contours: Sequence[Array]) -> Array:
    """The direction in which the contours spread least, each about its own middle."""
    arms = np.concatenate([contour - contour.mean(axis=0) for contour in contours])
    spreads, directions = np.linalg.eigh(arms.T @ arms)
    normal = directions[:, 0] if spreads[1] > _LEAST_AREA else np.eye(3)[2]  # no plane is spanned
    return normal * np.sign(normal[np.abs(normal).argmax()])


def _spread(contours: Sequence[Array], normal: Array) -> float:
    return float(max(np.ptp(contour @ normal) for contour in contours))


def _level(heights: Iterable[Array]) -> float:
    """How near two planes must be to count as one. That is more among thick slices."""
    gaps = np.concatenate([np.diff(planes_of(own, _LEVEL)) for own in heights])
    return float(np.clip(np.quantile(gaps, 0.75) / 8, _LEVEL, _FLAT)) if len(gaps) else _LEVEL


def _axes(normal: Array) -> Array:
    across = np.eye(3)[int(abs(normal[0]) > 0.7)]
    across = across - (across @ normal) * normal
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(normal, across), normal])


def _parallel(rois: Mapping[int, Roi], spreads: Mapping[int, float]) -> Iterator[list[int]]:
    """Groups of structures in parallel planes. The widest of each tells their direction best."""

    def width(number: int) -> float:
        return float(sum(c.var(axis=0).sum() * len(c) for c in rois[number].contours))

    left = sorted(spreads, key=width, reverse=True)
    while left:
        normal = _normal(rois[left[0]].contours)
        slack = {k: 2 * _LEVEL + max(spreads[k], spreads[left[0]]) for k in left}
        group = [k for k in left if _spread(rois[k].contours, normal) <= slack[k]]
        left = [k for k in left if k not in group]
        yield group


def unused_contours(roi: Roi, flat: int = 0) -> list[Notice]:
    unused = roi.unused + Counter({"with no area": flat})
    kinds = ", ".join(f"{count} {kind}" for kind, count in unused.items())
    return [notice("unused-contours", name=roi.name, kinds=kinds)] if unused else []


def _stack(roi: Roi, axes: Array, planes: Array, slabs: Slabs) -> Stack:
    rings: list[list[Array]] = [[] for _ in planes]
    oddities = Counter[str]()
    heights = np.array([(contour @ axes[2]).mean() for contour in roi.contours])
    for contour, plane in zip(roi.contours, nearest(planes, heights), strict=True):
        if area_of(ring := contour @ axes[:2].T) > _LEAST_AREA:
            rings[plane].append(ring)
        else:
            oddities["flat"] += 1
    outlines = [Outlines(own) if roi.xor else nested(own, oddities) for own in rings]
    warnings = [*unused_contours(roi, oddities["flat"]), *slabs.warnings]
    if oddities["doubled"]:
        warnings.append(notice("doubled-contours", name=roi.name, count=oddities["doubled"]))
    if oddities["crossing"]:
        warnings.append(notice("crossing-contours", name=roi.name, count=oddities["crossing"]))
    return Stack(axes, outlines, slabs, tuple(warnings))


def stacks_of(rois: Mapping[int, Roi]) -> tuple[dict[int, Stack], dict[int, str]]:
    """By number: the structures that have closed contours, and why any of them cannot be filled."""
    drawn = {k: roi.contours for k, roi in rois.items() if roi.contours}
    spreads = {k: _spread(own, _normal(own)) for k, own in drawn.items()}
    faults = {
        k: f"The contours of '{rois[k].name}' are not in parallel planes: one strays by "
        f"{spread:.2g} mm. Export a label map, or coordinates with more digits."
        for k, spread in spreads.items()
        if spread > _FLAT
    }
    groups = []
    for group in _parallel(rois, {k: spreads[k] for k in drawn if k not in faults}):
        every = [contour for k in group for contour in drawn[k]]
        normal = _normal(every)
        heights = {k: np.array([(contour @ normal).mean() for contour in drawn[k]]) for k in group}
        level = max(_level(heights.values()), 2 * _spread(every, normal))
        groups.append((_axes(normal), level, {k: planes_of(heights[k], level) for k in group}))
    steps = [
        rois[k].spacing or least_gap(own) for *_, planes in groups for k, own in planes.items()
    ]
    usual = float(np.median([step for step in steps if step < np.inf] or [0]))
    stacks = {}
    for axes, level, planes in groups:
        for k, own in planes.items():
            roi = rois[k]
            stated = roi.spacing if fits(own, roi.spacing) else 0.0
            others = [planes[j] for j in planes if j != k and rois[j].frame_uid == roi.frame_uid]
            if usual:
                slabs = slabs_of(roi.name, own, stated, others, level, usual)
                stacks[k] = _stack(roi, axes, own, slabs)
            else:
                faults[k] = (
                    "No structure has two parallel planes, and the file states no spacing, to give "
                    "the slices a thickness. Export a label map."
                )
    return stacks, faults
