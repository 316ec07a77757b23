"""A brain's outline and intensities, from a skull-stripped scan, a mask or tissue maps, in mm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..image import Image
from ..notices import message_of, notice
from ..overlap import overlap
from ..parallel import Array
from .cuts import Cut, field_of_view, flat_cuts
from .masks import as_mask
from .segments import box_around

# In litres. A newborn's brain has 0.35, a large one with its fluid 2.1, and a head over 3.
_SMALLEST, _LARGEST = 0.3, 2.4
STRIP = "Strip the skull first, say with SynthStrip or HD-BET, or give the brain's mask."


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Flags for the voxels of the `brain`, and its `intensity` on the same grid, if it has any."""

    brain: Image
    intensity: Image | None = None
    cuts: Sequence[Cut] = ()

    def in_view(self) -> "Anatomy":
        """Cropped at its flat `cuts`, which a match would take for the brain's surface."""
        if not self.cuts:
            return self
        grid = field_of_view(self.brain, self.cuts)
        intensity = self.intensity and self.intensity.on_grid_of(grid)
        return Anatomy(self.brain.on_grid_of(grid, nearest=True), intensity)


def _solid(flags: Array, sides: Array, gap: float) -> Array:
    """Without specks, holes, or clefts narrower than `gap`. Voxels have these `sides`."""
    from scipy import ndimage

    if not flags.any():
        return flags
    # The limit is for voxels of a wrong size, which are refused by their volume afterwards.
    box = box_around(flags)
    reach = np.rint(gap / 2 / sides).clip(max=16).astype(int)
    part = np.pad(flags[box], [(r + 1, r + 1) for r in reach])
    pieces = ndimage.label(part)[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    part = ndimage.maximum_filter((sizes > 0.02 * sizes.max())[pieces], 2 * reach + 1)
    around = ndimage.label(~part)[0]
    part = ndimage.minimum_filter(around != around[0, 0, 0], 2 * reach + 1)
    solid = np.zeros_like(flags)
    solid[box] = part[tuple(slice(r + 1, -r - 1) for r in reach)]
    return solid


def _background(data: Array) -> float:
    """The value on most of the image's faces, which is not zero in a standardised scan."""
    faces = np.concatenate([data.take([0, -1], axis).ravel() for axis in range(3)])
    common = float(np.median(faces))
    return common if np.mean(faces == common) > 0.5 else min(float(data.min()), 0.0)


def _has_dark_layer(intensity: Array, brain: Image) -> bool:
    """Whether at some depth within 16 mm it is far darker than both farther out and deep inside."""
    from scipy.ndimage import distance_transform_edt

    strides = np.maximum(np.rint(1.5 / brain.voxel_size), 1).astype(int)
    thinned = tuple(slice(None, None, stride) for stride in strides)
    inside, values = brain.data[thinned], intensity[thinned]
    if inside.all():
        return False
    depth = distance_transform_edt(inside, brain.voxel_size * strides)[inside]
    layer = np.minimum(depth // 2, 8)
    *levels, deep = (np.median(values[inside][layer == k]) for k in np.unique(layer))
    return bool((levels < 0.6 * np.minimum(np.maximum.accumulate(levels), deep)).any())


def anatomy_of(image: Image, lesion: Image | None = None) -> Anatomy:
    """Of a skull-stripped scan or a mask. A `lesion` that lies in a gap of it counts as brain."""
    if image.notes.segments:
        image = as_mask(image)
    if min(image.shape) < 8:
        raise InputError(f"{image.name} has the shape {image.shape}. Give a whole brain, in 3D.")
    data = image.data.astype(np.float32)
    background = _background(data)
    height = np.abs(data - background)
    if not height.any():
        raise InputError(f"{image.name} is empty. Give a skull-stripped scan or a brain mask.")
    usual = float(np.median(height[height >= 0.1 * np.quantile(height[height > 0], 0.99)]))
    is_mask = np.mean(np.abs(height[height > usual / 2] / usual - 1) < 0.02) > 0.7
    flags = height > usual * (0.5 if is_mask else 0.05)
    brain = image.with_data(_solid(flags, image.voxel_size, 4.0))
    if (size := brain.volume() / 1e6) < _SMALLEST:
        raise InputError(
            f"{image.name} outlines {1e3 * size:.3g} cm³, too little for a brain. Give the whole "
            "brain's scan or mask, and check the size of its voxels."
        )
    if size > _LARGEST:
        raise InputError(
            f"{image.name} outlines {size:.3g} litres, too much for a brain, so it seems to hold "
            f"the skull or a noisy background. {STRIP} If it has neither, check its voxel size."
        )
    if not is_mask and _has_dark_layer(data - data.min(), brain):
        brain = brain.warned(notice("unstripped-skull"))
    cuts = flat_cuts(brain)
    if lesion is not None:
        brain = _with_lesion(brain, lesion)
    return Anatomy(brain, None if is_mask else image.with_data(data - background), cuts)


def _with_lesion(brain: Image, lesion: Image) -> Image:
    if (found := overlap(lesion, brain)) and found.brain > 0.2:
        text = notice(
            "tumour-outside-brain", share=found.brain, name=lesion.name, extents=found.extents
        )
        if found.brain > 0.5:
            raise InputError(f"{brain.name}: {message_of(text)}")
        brain = brain.warned(text)
    return brain.with_data(brain.data | (lesion.on_grid_of(brain, nearest=True).data > 0))


def anatomy_of_tissue(white: Image, grey: Image) -> Anatomy:
    """With the contrast of a T1 scan."""
    brain = _solid(white.data + grey.data > 0.3, white.voxel_size, 10.0)
    intensity = brain * (0.3 + 0.7 * white.data + 0.45 * grey.data)
    return Anatomy(white.with_data(brain), white.with_data(intensity.astype(np.float32)))
