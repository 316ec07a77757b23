"""Distances from the outlines of a tumour, on the voxels around it."""

from functools import cached_property

import numpy as np

from meshes import Domain, Image, InputError
from meshes.parallel import Array
from meshes.scans.segments import box_around, cropped
from meshes.tissue import Tissue

from ..paths import path_costs


class Distances:
    """Within `reach` of the tumour, on the grid of the results.

    Attributes:
        tumour, core, inside: flags for those parts, and for the tissue less any cavity or dura.
    """

    def __init__(
        self, tissue: Tissue, tumour: Image, core: Image, cavity: Image | None, reach: float
    ) -> None:
        self._tissue = tissue
        scan = tissue.scan
        whole, inner = (part.on_grid_of(scan, nearest=True).data > 0 for part in (tumour, core))
        if not whole.any() or scan.data[whole].mean() < 0.98:
            raise InputError(
                f"{tumour.name}: the tumour lies outside the tissue. Check its registration, "
                "and in Python build the brain with include=segmentation.lesion."
            )
        self._size = scan.voxel_size
        self.crop = crop = box_around(whole, np.ceil(reach / self._size).astype(int) + 2)
        self._grid = cropped(scan, crop)
        self.inside = self._grid.data
        self.tumour = whole[crop]
        self.core = inner[crop]
        if cavity:
            hollow = cavity.on_grid_of(scan, nearest=True).data[crop] > 0
            self.inside = self.inside & (self.tumour | ~hollow)
        self._walls = np.zeros(self.inside.shape, dtype=bool)
        if tissue.dura:
            self._walls = tissue.dura.layer(self._grid.with_data(self.inside)) & ~self.tumour
            self.inside = self.inside & ~self._walls

    def beyond(self, grey_ratio: float) -> Array:
        """From the tumour's outline, along paths through tissue, on which a length counts 1/√κ."""
        from scipy import ndimage

        tissue = self._tissue
        size = self._size
        white, grey = (image.on_grid_of(self._grid).data for image in (tissue.white, tissue.grey))
        motility = white + grey / grey_ratio
        cost = np.where(self.inside, 1 / np.sqrt(np.maximum(motility, 1e-6)), np.inf)
        outline = self.tumour & self.inside & ~ndimage.binary_erosion(self.tumour)
        return path_costs(outline, cost, np.diag(size)) - size.min() / 2

    def to(self, other: Array) -> Array:
        """From each voxel to the face of the nearest voxel of `other`."""
        from scipy import ndimage

        if not other.any():
            return np.full(other.shape, 1e3 * self._size.max())
        return ndimage.distance_transform_edt(~other, self._size) - self._size.min() / 2

    @cached_property
    def _nearest(self) -> tuple[Array, ...]:
        from scipy import ndimage

        return tuple(ndimage.distance_transform_edt(~self.inside, self._size, False, True))

    def image(self, values: Array) -> Image:
        """Voxels outside the tissue repeat their neighbours, for meshes that sample between.

        Those at the dura repeat the lowest, so that neither side takes after the other.
        """
        from scipy import ndimage

        values = values[self._nearest].astype(np.float32)
        if self._walls.any():
            values[self._walls] = ndimage.minimum_filter(values, 3)[self._walls]
        return self._grid.with_data(values)


class Confinement:
    """Keeps a start that was interpolated from an image on its own side of the dura.

    A node on a wall may be no denser than the nodes behind it, on its own side.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        if domain.walls is None:
            return
        self._on_wall = domain.lump(1.0, domain.walls) > 0
        beside = domain.touching(self._on_wall)
        nodes = domain.connectivity(beside[~domain.walls[beside]])
        self._route = domain.to_nodes(nodes.ravel())
        self._vertices = nodes.shape[1]
        self._cells = self._route.push(np.ones(nodes.size))

    def __call__(self, density: Array) -> Array:
        if self._domain.walls is None:
            return density
        behind = self._route.pull(density * ~self._on_wall).reshape(-1, self._vertices).max(axis=1)
        sums = self._route.push(np.repeat(behind, self._vertices))
        mean = sums / np.maximum(self._cells, 1)
        return np.where(self._on_wall, np.minimum(density, mean), density)
