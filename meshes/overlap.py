"""How much of an image lies outside the domain that it is meant for."""

import itertools
from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .image import Image
from .notices import Notice, message_of, notice
from .parallel import Array

_SAMPLES = 50_000


@dataclass(frozen=True)
class Overlap:
    """The shares of an image's voxels that lie outside a domain.

    Attributes:
        tissue: outside the tissue. A tumour often lies in a hole of the maps, or in a ventricle.
        brain: outside the convex hull of the tissue, where nothing belongs.
        view: outside the field of view of the tissue maps.
        covers: the share of the tissue that lies in the image's voxels.
        extents: a sentence on where both lie.
    """

    name: str
    tissue: float
    brain: float
    view: float
    covers: float
    extents: str

    def verdict(
        self, tolerated: float = 0.05, refused: float = 0.5, remedy: str = ""
    ) -> list[Notice]:
        """A warning if more than is `tolerated` lies outside; an error for more than `refused`."""
        text = notice(
            "image-outside-tissue",
            name=self.name,
            tissue=self.tissue,
            brain=self.brain,
            view=self.view,
            extents=self.extents,
            remedy=f" {remedy}".rstrip(),
        )
        if self.brain > refused:
            raise InputError(message_of(text))
        # One that takes no tissue fills a hole of the maps, which at the surface dents their hull.
        if self.brain > tolerated and (self.tissue < 0.98 or self.brain > 0.5):
            return [text]
        return []


def _sample(image: Image) -> Array:
    """The centres of the voxels that are not zero, or of a seeded sample of them."""
    flat = np.flatnonzero(image.data)
    if len(flat) > _SAMPLES:
        flat = flat[np.random.default_rng(0).integers(len(flat), size=_SAMPLES)]
    return image.centers(np.column_stack(np.unravel_index(flat, image.shape)))


def hull_corners(flags: Array) -> Array:
    """The corners of the voxels that are first or last on their line along every axis."""
    outermost = flags.copy()
    for axis, length in enumerate(flags.shape):
        ends = np.zeros_like(flags)
        for end in (flags.argmax(axis), length - 1 - np.flip(flags, axis).argmax(axis)):
            np.put_along_axis(ends, np.expand_dims(end, axis), True, axis)
        outermost &= ends
    corners = np.array([*itertools.product((-0.5, 0.5), repeat=3)])
    return (np.argwhere(outermost)[:, None] + corners).reshape(-1, 3)


def _in_hull(flags: Array, indices: Array) -> Array:
    from scipy.spatial import ConvexHull

    planes = ConvexHull(hull_corners(flags)).equations
    batches = np.array_split(indices, len(indices) // 2000 + 1)
    return np.concatenate(
        [(b @ planes[:, :3].T + planes[:, 3] < 1e-6).all(axis=1) for b in batches]
    )


def _in_view(image: Image, indices: Array) -> Array:
    """For each point and each voxel axis, whether it lies within the image."""
    return (indices >= -0.501) & (indices <= np.subtract(image.shape, 0.499))


def in_view(mask: Image, other: Image) -> float:
    """The share of a mask's voxels that lie within another image's field of view."""
    return float(_in_view(other, other.indices(_sample(mask))).all(axis=1).mean())


def dice(a: Array, b: Array) -> float | None:
    """2 |A ∩ B| / (|A| + |B|); None if both are empty."""
    size = int(np.count_nonzero(a) + np.count_nonzero(b))
    return 2 * int(np.count_nonzero(a & b)) / size if size else None


def span(points: Array) -> str:
    ends = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ends)


def extents(image: Image, tissue: Array) -> str:
    """Where an image's voxels that are not zero lie, and where the points of the `tissue` do."""
    own = f"It spans {span(_sample(image))}" if image.data.any() else "It is empty"
    return f"{own}, and the domain {span(tissue)}."


def overlap(image: Image, tissue: Image) -> Overlap | None:
    """Of the voxels that are not zero, if there are any, with those that `tissue` flags."""
    if not (image.data.any() and tissue.data.any()):
        return None
    points, inner = _sample(image), _sample(tissue)
    indices = tissue.indices(points)
    in_layer = _in_view(tissue, indices)[:, np.equal(tissue.shape, 1)].all(axis=1)
    if in_layer.any():  # maps of one layer say nothing of what lies above and below
        points, indices = points[in_layer], indices[in_layer]
    outside = tissue.at(points, nearest=True) == 0
    seen = _in_view(tissue, indices).all(axis=1)
    beyond = ~seen
    if (unsure := outside & seen).any():
        beyond[unsure] = ~_in_hull(tissue.data > 0, indices[unsure])
    covers = np.mean(image.at(inner, nearest=True) != 0)
    shares = map(float, (outside.mean(), beyond.mean(), 1 - seen.mean(), covers))
    return Overlap(image.name, *shares, extents(image, inner))  # type: ignore[call-arg, arg-type]


def cut_off(image: Image, tissue: Image) -> list[Notice]:
    """A warning if a field is still high where its image ends and the tissue goes on."""
    inner = _sample(tissue)
    indices = image.indices(inner)
    nearest = np.rint(indices).clip(0, np.subtract(image.shape, 1)).astype(int)
    high = image.data[tuple(nearest.T)] > 0.2 * image.data.max()
    if (share := np.mean(high & ~_in_view(image, indices).all(axis=1))) <= 0.01:
        return []
    return [notice("cropped-image", name=image.name, share=share, extents=extents(image, inner))]
