"""Where a microscope's picture lies in a case's domain, and what its pixels mean."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from meshes import Image, InputError
from meshes.parallel import Array
from meshes.scans.pictures import Picture, read_picture

from ..notices import Notice, notice
from .geometry import millimetre
from .schema import Case

MASK, LABELS, DENSITY = "a mask", "a label image", "a density map"


def _are_labels(frame: Array) -> bool:
    """Whether most values mark one compact piece each, unlike the grey levels of a photograph."""
    from scipy import ndimage

    numbers = np.unique(frame, return_inverse=True)[1].reshape(frame.shape) + int(frame.min() != 0)
    boxes = [[part.stop - part.start for part in box] for box in ndimage.find_objects(numbers)]
    return not boxes or np.median(np.max(boxes, 1) ** 2 / np.bincount(numbers.ravel())[1:]) < 8


def meaning(path: Path, frames: Array, remedy: str) -> str:
    """`MASK`, `LABELS` or `DENSITY`."""
    if frames.dtype.kind == "f" and not np.isin(frames, (0, 1)).all():
        return DENSITY
    if ((frames == 0) | (frames == frames.max())).all():
        return MASK
    if frames.min() and len(values := np.unique(frames)) < 10:
        raise InputError(
            f"{path} has only the values {values.tolist()}, so its background is not known. Save "
            "it with zero wherever there is no cell."
        )
    if not _are_labels(frames[0]) or not _are_labels(frames[-1]):
        raise InputError(
            f"{path} has grey levels, and is neither a mask nor an image with a label for each "
            f"cell. Segment it first. If it is a density map, {remedy}."
        )
    return LABELS


def placed(case: Case, path: Path, picture: Picture, pixel: float | None, key: str) -> Image:
    """Its data are [x, y, 1, time], with x along the rows and y down the columns.

    Its corner is at the origin, or in a disk its centre. `pixel` is the value of that `key`.
    """
    own = None if picture.pixel is None or (pixel and not case.units) else picture.pixel
    sides = None if own is None else own * millimetre(case)
    warnings: list[Notice] = []
    if pixel and sides is not None and not np.allclose(sides, pixel, 0.01, 0):
        warnings.append(notice("other-scale", name=path.name, own=sides[0], key=key, given=pixel))
    if pixel:
        sides = np.full(2, pixel)
    if sides is None:
        raise InputError(f"{path} does not tell the size of a pixel. Give it as {key}.")
    data = picture.frames.T[:, :, None]
    affine = np.diag([*sides, sides.min(), 1])
    affine[:2, 3] = sides / 2 - (sides * data.shape[:2] / 2 if case.domain.radius else 0)
    return Image(data, affine, str(path), warnings=tuple(warnings))


def starting_picture(case: Case, path: Path, pixel: float | None, value: float) -> Image:
    """The density of its first frame. Where a mask or a label covers the dish, it is `value`."""
    domain = case.domain
    if not (domain.mesh or domain.shape == "disk" or len(domain.size or ()) == 2):
        raise InputError(f"{path} is flat. Use a 2D box, a disk or a 2D mesh as the domain.")
    picture = read_picture(path)
    image = placed(case, path, picture, pixel, "initial.pixel")
    first = image.data[..., 0]
    if meaning(path, picture.frames[:1], "save it as floating-point fractions") != DENSITY:
        first = first != 0
    image = image.with_data(value * first.astype(np.float32))
    if (domain.spacing or 0) > 1.5 * image.voxel_size.max():  # or a cell would see one pixel
        return replace(image.resampled(domain.spacing or 0), warnings=image.warnings)
    return image
