"""Rows of densities from a microscope's masks, label images and density maps."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from meshes import Image, InputError
from meshes.parallel import Array
from meshes.scans.pictures import Picture, read_picture

from ... import units
from ...case.building import unit_names
from ...case.pictures import DENSITY, LABELS, MASK, meaning, placed
from ...case.schema import Case
from ...notices import Notice
from .averaging import variation_along_y
from .binning import counts_of_bins

_MEANINGS = {"cells": LABELS, "profile": DENSITY}
_TABLE_KEYS = {"weighted", "sheet", "across", "header_line", "headings", "leave_out", "replicates"}
_TABLE_KEYS |= {"field_width", "edge", "time_column", "position_column", "density_column"}


class Well(NamedTuple):
    """The `rows` of one series of pictures, its `description`, and the `sides` of any squares."""

    rows: dict[str, Array]
    description: dict[str, Any]
    sides: Array | None
    warnings: list[Notice]


def _natural(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _series(paths: Sequence[Path], case: Case) -> dict[Path, Picture]:
    """Each stack is a well, and single pictures are the times of one."""
    pictures = [read_picture(path) for path in paths]
    if min(len(each.frames) for each in pictures) > 1:
        return dict(zip(paths, pictures, strict=True))
    if len({(each.frames.shape, str(each.pixel)) for each in pictures}) > 1:
        raise InputError(
            "The pictures differ in size. Give a stack for each well, or one well's single "
            "pictures, all alike."
        )
    if not case.fit.times and list(paths) != sorted(paths, key=_natural):
        raise InputError(
            "fit.times: the pictures are not in the order of their names. Give each one's time."
        )
    frames = np.concatenate([each.frames for each in pictures])
    return {paths[0]: Picture(frames, pictures[0].pixel)}


def _times(path: Path, picture: Picture, case: Case) -> tuple[Array, str]:
    """Also where they come from."""
    given, count = case.fit, len(picture.frames)
    if given.times:
        if len(set(given.times)) != count or len(given.times) != count:
            raise InputError(f"fit.times: {path} has {count} pictures. Give a time for each.")
        return np.array(given.times), "fit.times"
    if given.frame_interval:
        return given.frame_interval * np.arange(count), "fit.frame_interval"
    if picture.times is None:
        raise InputError(
            f"{path} does not tell when it was taken. Give fit.frame_interval or fit.times."
        )
    times = picture.times * case.scale.factor("s", units.TIME)
    # A microscope stamps its first picture a moment after zero.
    return times - times[0] * (times[0] < 0.01 * times[1]), "the file"


def _density(frame: Array, kind: str, area: float) -> Array:
    """In each pixel. A labelled cell is spread over its own pixels."""
    if kind == DENSITY:
        return frame.astype(float)
    if kind == MASK:
        return 1.0 * (frame != 0)
    _, labels, sizes = np.unique(frame, return_inverse=True, return_counts=True)
    return (frame != 0) / (area * sizes[labels].reshape(frame.shape))


def _bins(image: Image, cells: float, case: Case) -> tuple[Array, Array, Array | None]:
    """Each pixel's bin, or −1; its position, by [axis, pixel]; and the sides of any squares."""
    shape, pixel = np.array(image.shape[:2]), image.voxel_size[:2]
    index = np.indices(image.shape[:2]).reshape(2, -1)
    points = image.affine[:2, 3:] + pixel[:, None] * index
    if case.fit.is_field:
        blocks = np.ceil(shape / counts_of_bins(case, shape * pixel, cells) - 1e-9).astype(int)
        return np.ravel_multi_index(index // blocks[:, None], shape), points, blocks * pixel
    if case.domain.radius:
        center = np.array(case.fit.center or (0, 0))[:2, None]
        position = np.hypot(*(points - center))
        low, high = case.domain.core, min(case.domain.radius, position.max())
    else:
        axis = int(case.output.profile == "y")
        position, low, high = points[axis], 0, shape[axis] * pixel[axis]
    [count] = counts_of_bins(case, np.array([high - low]), cells)
    numbers = np.floor((position - low) / (high - low) * count).astype(int)
    return np.where((numbers >= 0) & (numbers < count), numbers, -1), position[None], None


def _well(path: Path, name: str, picture: Picture, case: Case) -> Well:
    given, names = case.fit, unit_names(case)
    remedy = 'set fit.measured = "profile", and give its full value as model.capacity'
    kind = _MEANINGS.get(given.measured or "") or meaning(path, picture.frames, remedy)
    image = placed(case, path, picture, given.pixel, "fit.pixel")
    times, origin = _times(path, picture, case)
    area = float(image.voxel_size[:2].prod())
    frames = np.moveaxis(image.data[:, :, 0], 2, 0)
    cells = np.mean([len(np.unique(each)) for each in frames]) if kind == LABELS else np.inf
    numbers, points, sides = _bins(image, float(cells), case)
    sizes = np.bincount(numbers + 1)[1:]

    def means(values: Array) -> Array:
        return np.bincount(numbers + 1, values.ravel())[1:][sizes > 0] / sizes[sizes > 0]

    values = np.concatenate([means(_density(each, kind, area)) for each in frames])
    places = [np.tile(means(each), len(times)) for each in points]
    rows = {
        "time": np.repeat(times, len(values) // len(times)),
        **dict(zip(("position", "y"), places, strict=False)),
        "value": values,
        "weight": np.ones(len(values)),
        "replicate": np.full(len(values), name),
        "condition": np.full(len(values), name if given.conditions else ""),
    }
    warnings = list(image.warnings)
    if not (given.axes or case.domain.radius or case.output.profile):
        thinned = tuple(slice(None, None, count // 256 + 1) for count in image.shape[:2])
        shown = frames[:: len(frames) // 8 + 1]
        densities = np.array([_density(each, kind, area)[thinned] for each in shown])
        number, x, y = np.indices(densities.shape).reshape(3, -1)
        warnings += variation_along_y(number, x, y, densities.ravel())
    pixel = f"{names['length']}, as {image.voxel_size[0]:.4g}"
    columns = {
        "time": {"place": origin, "unit": names["time"]},
        "pixel": {"place": "fit.pixel" if given.pixel else "the file", "unit": pixel},
    }
    description = {
        "table": path.name,
        "layout": f"{kind} of {image.shape[0]} × {image.shape[1]} pixels at {len(times)} times",
        "header": None,
        "rows": len(values),
        "columns": {role: own | {"assumed": False} for role, own in columns.items()},
        "split_by": [],
        "conditions": [name] if given.conditions else [],
        "replicates": 1,
        "left_out": {},
    }
    return Well(rows, description, sides, warnings)


def read_wells(paths: Sequence[Path], case: Case, dim: int) -> list[Well]:
    given = case.fit
    for key in sorted(key for key in _TABLE_KEYS if getattr(given, key)):
        raise InputError(f"fit.{key} is for tables, and the data are pictures. Remove it.")
    if dim != 2 or given.measured in ("width", "radius"):
        raise InputError(
            "A picture gives densities in a plane. Use a 2D law, and no width or radius."
        )
    if (given.conditions or "file").strip().casefold() != "file":
        raise InputError('fit.conditions: pictures can be told apart only by "file".')
    is_distinct = len({path.name for path in paths}) == len(paths)
    return [
        _well(path, path.name if is_distinct else str(path), picture, case)
        for path, picture in _series(paths, case).items()
    ]
