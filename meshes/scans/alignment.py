"""Moving a later visit's images rigidly onto an earlier visit's brain."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from ..domain import Domain
from ..errors import InputError
from ..image import Image
from ..notices import Notice, notice
from ..overlap import dice
from ..parallel import Array, Comm, on_root, once_a_host
from .anatomy import Anatomy, anatomy_of, anatomy_of_tissue
from .frames import different_frames
from .reading import Scan, as_image

_LEAST_DICE = 0.93


def _moved(image: Image, matrix: Array) -> Image:
    return replace(image, affine=matrix @ image.affine, frame_uid=None)


def _drawn(draw: Callable[[Sequence[int]], Image], matrix: Array, numbers: Sequence[int]) -> Image:
    return _moved(draw(numbers), matrix)


def _earlier(to: Scan | Domain, millimetre: float) -> Anatomy:
    if not isinstance(to, Domain):
        return anatomy_of(as_image(to, millimetre).scaled(1 / millimetre))
    if to.tissue is None:
        raise InputError("A later visit can be aligned only with a domain that has tissue maps.")
    if to.tissue.registration:
        return _earlier(to.tissue.registration.scan, millimetre)
    maps = (image.scaled(1 / millimetre) for image in (to.tissue.white, to.tissue.grey))
    return Anatomy(anatomy_of_tissue(*maps).brain)


def _match(
    image: Image, brain: Scan, to: Scan | Domain, millimetre: float
) -> tuple[Array, dict[str, float], tuple[Notice, ...]]:
    """The map from the later visit's points to the earlier's in mm, its figures, and warnings."""
    from scipy.spatial.transform import Rotation

    from .posing import rigid_map

    own = as_image(brain, millimetre).scaled(1 / millimetre)
    lesion = None if image.notes.draw else image.scaled(1 / millimetre)
    fixed, moving = _earlier(to, millimetre).in_view(), anatomy_of(own, lesion).in_view()
    back = np.linalg.inv(rigid_map(fixed, moving))
    moved = _moved(moving.brain, back)
    view = moved.with_data(np.ones(moved.shape, dtype=bool))
    later, seen = (flags.on_grid_of(fixed.brain, nearest=True).data for flags in (moved, view))
    match = dice(later, fixed.brain.data & seen) or 0.0
    if match < _LEAST_DICE:
        moved = moved.warned(notice("poor-alignment", dice=match))
    shift = np.linalg.norm(np.subtract(moved.middle(), moving.brain.middle()))
    turn = np.degrees(Rotation.from_matrix(back[:3, :3]).magnitude())
    figures = {"dice": match, "shift": millimetre * float(shift), "degrees": float(turn)}
    return back, figures, (*moved.warnings, *different_frames([own, image]))


def align(
    segmentation: Scan,
    brain: Scan,
    to: Scan | Domain,
    *,
    millimetre: float = 1.0,
    comm: Comm = MPI.COMM_WORLD,
) -> Image:
    """Move a later visit's segmentation rigidly onto an earlier visit's brain.

    The two brains are matched by their outlines, and also by mutual information if both are scans.
    Every image may be a path or an `Image`.

    Args:
        segmentation: the later visit's map of labels.
        brain: the later visit's skull-stripped scan or brain mask, in the segmentation's frame.
        to: the earlier visit's scan or mask, or a domain with that patient's tissue.
        millimetre: one millimetre in the unit of length wanted.
        comm: the MPI ranks that make this call together.

    Returns:
        The segmentation in the earlier frame. Only its affine changes, so no label is resampled.

    Example:
        >>> # At the later visit, the head lay 12 mm farther along x.
        >>> x, y, z = 6 * (np.indices((26, 26, 26)) - 12.5)
        >>> mask = (x / 45) ** 2 + (y / 65) ** 2 + (z / 35) ** 2 < 1
        >>> first = meshes.Image(mask, np.diag([6.0, 6, 6, 1]))
        >>> later = meshes.Image(mask, first.affine + 12 * np.eye(4, k=3))
        >>> moved = meshes.align(later.with_data(mask & (y > 40)), brain=later, to=first)
        >>> print(round(moved.affine[0, 3] - later.affine[0, 3]))
        -12
    """
    image = once_a_host(comm, partial(as_image, segmentation, millimetre))
    back, figures, warnings = on_root(
        comm, partial(_match, image, brain, to, millimetre), long=True
    )
    draw = image.notes.draw and partial(_drawn, image.notes.draw, back)
    return replace(
        _moved(image.scaled(1 / millimetre), back).scaled(millimetre),
        header=None,
        warnings=(*image.warnings, *warnings),
        notes=replace(image.notes, draw=draw, alignment=figures),
    )
