"""Densities from the coordinates of cells."""

import math

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...case.schema import Case


def _count(case: Case, span: float, cells: float) -> int:
    """Of bins: by default some 25 cells to each."""
    if case.fit.bin and span / case.fit.bin > 1e4:
        raise InputError(f"fit.bin: the cells span {span:.3g}, over 10,000 bins. Widen them.")
    return max(round(span / case.fit.bin), 1) if case.fit.bin else int(np.clip(cells / 25, 8, 40))


def _extent(x: Array) -> float:
    """Of the field in which these points lie at random."""
    return float(np.ptp(x)) * (len(x) + 1) / max(len(x) - 1, 1)


def _strips(points: Array, image: Array, case: Case) -> tuple[Array, Array, Array]:
    along = case.output.profile or "x"
    axis = 0 if along == "radius" else "xyz".index(along)
    x, others = points[:, axis], np.delete(points, axis, axis=1).T
    images = image.max() + 1
    fullest = image == np.bincount(image).argmax()
    sides = [_extent(other[fullest]) for other in others]  # wells may lie apart on the stage
    section = (case.fit.field_width or sides[0]) * math.prod(sides[1:])
    low, high = x.min(), x.max()
    if not (section > 0 and high > low):
        raise InputError("The cells lie on a line, so they have no density. Check their columns.")
    if case.domain.size:
        size = case.domain.size[min(axis, len(case.domain.size) - 1)]
        near = (high - low) / 50
        if 0 < low < near:
            low = 0
        if 0 < size - high < near:
            high = size
    edges = np.linspace(low, high, _count(case, high - low, len(x) / images) + 1)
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
    edges = np.linspace(low, high, _count(case, high - low, len(points) / len(middles)) + 1)
    return radius, edges, np.diff(edges**dim) * math.pi * (1 if dim == 2 else 4 / 3)


def binned(points: Array, image: Array, case: Case) -> tuple[Array, Array]:
    """The middles of bins, and the cells per unit measure in them, with a row for each image.

    The bins are strips across a box, or shells around each image's own centre of mass.
    """
    images = image.max() + 1
    position, edges, measures = (
        _shells(points, image, case) if case.domain.radius else _strips(points, image, case)
    )
    counts = np.histogram2d(image, position, [np.arange(images + 1) - 0.5, edges])[0]
    return (edges[1:] + edges[:-1]) / 2, counts / measures
