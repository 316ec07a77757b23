"""Rows of densities from a microscope's masks, label images and density maps."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from ...notices import Notice, notice
from .averaging import variation_along_y
from .binning import center_in_plane, counts_of_bins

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


def _stated_times(path: Path, count: int, case: Case) -> tuple[Array, str] | None:
    """Those that the case gives to so many pictures, and by which key."""
    times = case.fit.times
    interval = case.fit.frame_interval
    if not times:
        return (interval * np.arange(count), "fit.frame_interval") if interval else None
    if interval or not len(set(times)) == len(times) == count:
        raise InputError(
            f"fit.times: {path} has {count} pictures. Give a time for each, and no interval."
        )
    return np.array(times), "fit.times"


def _other_times(path: Path, own: Array, stated: Array, key: str) -> list[Notice]:
    """A warning if the file's `own` times have another mean interval than the `stated` ones."""
    gaps = np.ptp([own, stated], axis=1) / (len(own) - 1)
    if abs(gaps[0] / gaps[1] - 1) <= 0.01:
        return []
    what = f"The mean interval of {key}" if key == "fit.times" else key
    return [notice("other-scale", name=path.name, own=gaps[0], key=what, given=gaps[1])]


def _times(path: Path, picture: Picture, case: Case) -> tuple[Array, str, list[Notice]]:
    """Also where they come from, and a warning if the file has others."""
    own = picture.times
    if stated := _stated_times(path, len(picture.frames), case):
        times, key = stated
        if own is None or not case.units or len(times) == 1:
            return times, key, []
        return times, key, _other_times(path, own * case.scale.factor("s", units.TIME), times, key)
    if own is None:
        raise InputError(
            f"{path} does not tell when it was taken. Give fit.frame_interval or fit.times."
        )
    own = own * case.scale.factor("s", units.TIME)
    # A microscope stamps its first picture a moment after zero.
    return own - own[0] * (own[0] < 0.01 * own[1]), "the file", []


def _density(frame: Array, kind: str, area: float) -> Array:
    """In each pixel. A labelled cell is spread over its own pixels."""
    if kind == DENSITY:
        return frame.astype(float)
    if kind == MASK:
        return 1.0 * (frame != 0)
    _, labels, sizes = np.unique(frame, return_inverse=True, return_counts=True)
    return (frame != 0) / (area * sizes[labels].reshape(frame.shape))


def _squares(image: Image, cells: float, case: Case) -> tuple[Array, Array]:
    """Each pixel's square, and the least sides of those."""
    shape = np.array(image.shape[:2])
    pixel = image.voxel_size[:2]
    counts = np.minimum(counts_of_bins(case, shape * pixel, cells), shape)
    index = np.indices(image.shape[:2]).reshape(2, -1) * counts[:, None] // shape[:, None]
    return np.ravel_multi_index(index, counts), shape // counts * pixel


def _profile(image: Image, density: Array, cells: float, case: Case) -> tuple[Array, Array]:
    """The middles of strips or shells, and the means in them."""
    points = image.all_centers()[:, :2]
    size = image.voxel_size[:2] * image.shape[:2]
    if case.domain.radius:
        weights = density.ravel().clip(0)
        if weights.any() and case.fit.center is None:  # as for a table of cells
            points = points - np.average(points, 0, weights)
        position = np.hypot(*points.T)
        low, high = case.domain.core, min(case.domain.radius, np.hypot(*size) / 2)
    else:
        axis = int(case.output.profile == "y")
        position = points[:, axis]
        low = 0
        high = size[axis]
    [count] = counts_of_bins(case, np.array([high - low]), cells)
    edges = np.linspace(low, high, count + 1)
    sizes, sums = (np.histogram(position, edges, weights=w)[0] for w in (None, density.ravel()))
    is_seen = sizes > 0
    return (edges[1:] + edges[:-1])[None, is_seen] / 2, sums[is_seen] / sizes[is_seen]


def _means(numbers: Array, values: Array) -> Array:
    return np.bincount(numbers, values.ravel()) / np.bincount(numbers)


def _placed(path: Path, picture: Picture, case: Case) -> Image:
    image = placed(case, path, picture, case.fit.pixel, "fit.pixel")
    if case.fit.center is None:
        return image
    affine = image.affine.copy()
    affine[:2, 3] = image.voxel_size[:2] / 2 - center_in_plane(case)
    return replace(image, affine=affine)


def _densities(image: Image, kind: str, every: int = 1) -> Iterator[Array]:
    """At each time, or at every so many."""
    area = float(image.voxel_size[:2].prod())
    for frame in np.moveaxis(image.data[:, :, 0], 2, 0)[::every]:
        yield _density(frame, kind, area)


def _binned(
    image: Image, kind: str, cells: float, case: Case
) -> tuple[list[tuple[Array, Array]], Array | None]:
    """The bins' middles and means at each time, and the sides of any squares."""
    if not case.fit.is_field:
        return [_profile(image, each, cells, case) for each in _densities(image, kind)], None
    numbers, sides = _squares(image, cells, case)
    x, y, _ = image.all_centers().T
    middles = np.array([_means(numbers, x), _means(numbers, y)])
    return [(middles, _means(numbers, each)) for each in _densities(image, kind)], sides


def _averaging_warnings(image: Image, kind: str, case: Case) -> list[Notice]:
    if case.fit.axes or case.domain.radius or case.output.profile:
        return []
    thinned = tuple(slice(None, None, count // 256 + 1) for count in image.shape[:2])
    shown = _densities(image, kind, every=image.data.shape[3] // 8 + 1)
    densities = np.array([each[thinned] for each in shown])
    number, x, y = np.indices(densities.shape).reshape(3, -1)
    return variation_along_y(number, x, y, densities.ravel())


def _columns(image: Image, origin: str, case: Case) -> dict[str, Any]:
    """Where the times and the pixel's size come from, as for a table's columns."""
    names = unit_names(case)
    pixel = f"{names['length']}, as {image.voxel_size[0]:.4g}"
    columns = {
        "time": {"place": origin, "unit": names["time"]},
        "pixel": {"place": "fit.pixel" if case.fit.pixel else "the file", "unit": pixel},
    }
    return {role: own | {"assumed": False} for role, own in columns.items()}


def _well(path: Path, name: str, picture: Picture, kind: str, cells: float, case: Case) -> Well:
    """The number of `cells` in a picture sets the size of the bins."""
    image = _placed(path, picture, case)
    times, origin, warnings = _times(path, picture, case)
    binned, sides = _binned(image, kind, cells, case)
    places, values = (np.concatenate(each, axis=-1) for each in zip(*binned, strict=True))
    rows = {
        "time": np.repeat(times, [len(means) for _, means in binned]),
        **dict(zip(("position", "y"), places, strict=False)),
        "value": values,
        "weight": np.ones(len(values)),
        "replicate": np.full(len(values), name),
        "condition": np.full(len(values), name if case.fit.conditions else ""),
    }
    description = {
        "table": path.name,
        "layout": f"{kind} of {image.shape[0]} × {image.shape[1]} pixels at {len(times)} times",
        "header": None,
        "rows": len(values),
        "columns": _columns(image, origin, case),
        "split_by": [],
        "conditions": [name] if case.fit.conditions else [],
        "replicates": 1,
        "left_out": {},
    }
    warnings += [*image.warnings, *_averaging_warnings(image, kind, case)]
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
    is_round = bool(case.domain.radius)
    profile = case.output.profile
    if not given.is_field and profile and (profile == "radius") != is_round:
        raise InputError(
            "output.profile: a picture has strips in a box, and shells in a disk. Remove the key."
        )
    series = _series(paths, case)
    remedy = 'set fit.measured = "profile", and give its full value as model.capacity'
    kinds = {
        _MEANINGS.get(given.measured or "") or meaning(path, picture.frames, remedy)
        for path, picture in series.items()
    }
    if len(kinds) > 1:
        raise InputError(f"data: one is {' and another '.join(sorted(kinds))}. Fit them apart.")
    [kind] = kinds
    cells = np.inf
    if kind == LABELS:  # All wells need the same bins, to be replicates.
        cells = float(np.mean([len(np.unique(f)) for each in series.values() for f in each.frames]))
    is_distinct = len({path.name for path in paths}) == len(paths)
    return [
        _well(path, path.name if is_distinct else str(path), picture, kind, cells, case)
        for path, picture in series.items()
    ]
