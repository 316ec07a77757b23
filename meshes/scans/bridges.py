"""Finding where a coarser grid joins tissue across a fissure or a ventricle."""

import numpy as np

from ..image import Image
from ..notices import Notice, notice
from ..parallel import Array
from .segments import box_around


def _bridges(fine: Array, coarse: Array, ratios: Array, offset: int) -> Array:
    """Blocks of 2 × 2 × 2 coarse cells whose tissue is in separate parts at the fine scale."""
    from scipy import ndimage

    box = box_around(fine)
    cells = [
        np.minimum(((np.arange(part.start, part.stop) + 0.5) / ratio).astype(int), limit - 1)
        for part, ratio, limit in zip(box, ratios, coarse.shape, strict=True)
    ]
    parted = fine[box] & coarse[np.ix_(*cells)]
    blocks = []
    for axis, cell in enumerate(cells):  # an empty layer between blocks keeps their parts apart
        pair = (cell + offset) // 2
        seams = np.flatnonzero(np.diff(pair)) + 1
        parted = np.insert(parted, seams, False, axis)
        blocks.append(np.insert(pair, seams, 0))
    labels, count = ndimage.label(parted, np.ones((3, 3, 3)))
    voxels = np.flatnonzero(parted)
    parts = labels.ravel()[voxels]
    member = np.zeros(count + 1, dtype=np.int64)
    member[parts] = voxels
    large = member[np.bincount(parts, minlength=count + 1) >= 0.3 * ratios.prod()]
    where = [b[i] for b, i in zip(blocks, np.unravel_index(large, labels.shape), strict=True)]
    found, times = np.unique(np.column_stack(where), axis=0, return_counts=True)
    return 2 * found[times > 1] - offset + 0.5


def bridging(fine: Image, coarse: Image) -> list[Notice]:
    """A warning if the `coarse` mask joins tissue across a gap in the `fine` one."""
    ratios = coarse.voxel_size / fine.voxel_size
    if ratios.max() <= 1 + 1e-6:
        return []
    places = np.concatenate([_bridges(fine.data, coarse.data, ratios, k) for k in (0, 1)])
    if not len(places):
        return []
    example = coarse.centers(places[len(places) // 2]).round(1).tolist()
    return [notice("bridged-gaps", spacing=coarse.voxel_size[0], count=len(places), place=example)]
