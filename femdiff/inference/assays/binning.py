"""Densities from the coordinates of cells."""

import math

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...case.schema import Case

_ON_A_LINE = "The cells lie on a line, so they have no density. Check their columns."
_CELLS = 25  # to a bin, by default
_COUNTS = (8, 40), (25, 400)  # the fewest and the most by default, of a profile and of a field


def center_in_plane(case: Case) -> Array:
    """The point of a field or a picture that lies at the domain's origin."""
    center = case.fit.center
    if center is not None and not (case.domain.radius and len(center) == 2):
        raise InputError(
            "fit.center: a field or a picture has one only in a disk, as its x and its y."
        )
    return np.array(center or (0, 0))


def counts_of_bins(case: Case, spans: Array, cells: float) -> Array:
    """Along each axis, for that many cells in an image."""
    if side := case.fit.bin:
        if np.prod(spans / side) > 1e4:
            raise InputError(
                f"fit.bin: the cells span {spans.max():.3g}, over 10,000 bins. Widen them."
            )
        return np.rint(spans / side).clip(1).astype(int)
    count = np.clip(cells / _CELLS, *_COUNTS[len(spans) - 1])
    return (spans * (count / spans.prod()) ** (1 / len(spans)) + 0.01).clip(2).astype(int)


def _ends(x: Array, axis: int, case: Case) -> tuple[float, float]:
    """Of the field of view: at its outermost cells, or at the box's walls if those are near."""
    low, high = x.min(), x.max()
    if case.domain.size:
        size = case.domain.size[min(axis, len(case.domain.size) - 1)]
        near = (high - low) / 50
        if 0 < low < near:
            low = 0
        if 0 < size - high < near:
            high = size
    return low, high


def _extent(x: Array) -> float:
    """Of the field in which these points lie at random."""
    return float(np.ptp(x)) * (len(x) + 1) / max(len(x) - 1, 1)


def _strips(points: Array, image: Array, case: Case) -> tuple[Array, Array, Array]:
    along = case.output.profile or "x"
    axis = 0 if along == "radius" else "xyz".index(along)
    x = points[:, axis]
    others = np.delete(points, axis, axis=1).T
    images = image.max() + 1
    fullest = image == np.bincount(image).argmax()
    sides = [_extent(other[fullest]) for other in others]  # wells may lie apart on the stage
    section = (case.fit.field_width or sides[0]) * math.prod(sides[1:])
    low, high = _ends(x, axis, case)
    if not (section > 0 and high > low):
        raise InputError(_ON_A_LINE)
    [count] = counts_of_bins(case, np.array([high - low]), len(x) / images)
    edges = np.linspace(low, high, count + 1)
    return x, edges, section * np.diff(edges)


def _shells(points: Array, image: Array, case: Case) -> tuple[Array, Array, Array]:
    dim = points.shape[1]
    given = case.fit.center
    if given is not None and len(given) != dim:
        raise InputError(f"fit.center: the cells have {dim} coordinates. Give as many.")
    middles = np.column_stack([np.bincount(image, x) / np.bincount(image) for x in points.T])
    radius = np.linalg.norm(points - (middles[image] if given is None else given), axis=1)
    low, high = case.domain.core, radius.max()
    if high <= low:
        raise InputError("domain.core: all cells lie inside the core. Check it, and their unit.")
    [count] = counts_of_bins(case, np.array([high - low]), len(points) / len(middles))
    edges = np.linspace(low, high, count + 1)
    return radius, edges, np.diff(edges**dim) * math.pi * (1 if dim == 2 else 4 / 3)


def _squares(points: Array, image: Array, case: Case) -> tuple[Array, Array]:
    points = points - center_in_plane(case)
    images = image.max() + 1
    ends = np.array([_ends(x, axis, case) for axis, x in enumerate(points.T)])
    if not (spans := np.ptp(ends, axis=1)).all():
        raise InputError(_ON_A_LINE)
    counts = counts_of_bins(case, spans, len(points) / images)
    ranges = [(-0.5, images - 0.5), *ends]
    numbers, _ = np.histogramdd((image, *points.T), (images, *counts), ranges)
    middles = ends[:, 0] + spans / counts * (np.argwhere(np.ones(counts)) + 0.5)
    return middles, numbers.reshape(images, -1) / np.prod(spans / counts)


def binned(
    points: Array, image: Array, case: Case, counted: Array | None = None
) -> tuple[Array, Array]:
    """The middles of bins by [bin, axis], and the cells per unit measure by [image, bin].

    The bins are strips across a box, shells around each image's own centre of mass, or squares.
    All cells set those of a profile, though only the `counted` ones are in its densities.
    """
    if case.fit.is_field:
        return _squares(points, image, case)
    images = image.max() + 1
    position, edges, measures = (
        _shells(points, image, case) if case.domain.radius else _strips(points, image, case)
    )
    bins = [np.arange(images + 1) - 0.5, edges]
    counts = np.histogram2d(image, position, bins, weights=counted)[0]
    return (edges[1:, None] + edges[:-1, None]) / 2, counts / measures
