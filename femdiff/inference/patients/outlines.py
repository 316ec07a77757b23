"""A segmentation as an observation: how far a density's outlines lie from those of a scan.

Voxels are not independent measurements: an outline that is wrong is wrong over a whole patch. So
it is cut into patches, and each gives one number, its mean displacement.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.special import logit

from meshes import Domain
from meshes.domain import Sampler
from meshes.parallel import Array
from meshes.scans.segments import box_around
from meshes.tissue import Tissue

from ...model.frame import Frame
from ...model.starts.segmentation import Segmentation
from ...results.scores import flags_on
from .noise import LEAST_RADIUS, Patches

# In mm: the sides of a patch, and the bands that are sampled.
_PATCH, _NEAR, _FAR = 12.0, 6.0, 30.0
_MOST_PATCHES = 80
_MISSING = 0.3  # a Dice
_MOST_POINTS = 100_000


def _patches(surface: Array, areas: Array, millimetre: float) -> Patches:
    """Of about equal size, from points on a surface with their shares of its area."""
    chosen = [0]
    gaps = np.full(len(surface), np.inf)
    while len(chosen) < _MOST_PATCHES:
        gaps = np.minimum(gaps, np.linalg.norm(surface - surface[chosen[-1]], axis=1))
        if gaps.max() < 0.8 * _PATCH * millimetre:
            break
        chosen.append(int(gaps.argmax()))
    centers = surface[chosen]
    for _ in range(4):
        owner = cKDTree(centers).query(surface)[1]
        sizes = np.bincount(owner, areas, len(centers))
        kept = sizes >= 0.25 * sizes.mean()
        sums = np.column_stack([np.bincount(owner, areas * x, len(centers)) for x in surface.T])
        centers = sums[kept] / sizes[kept, None]
    sizes = np.bincount(cKDTree(centers).query(surface)[1], areas, len(centers))
    return Patches(centers, np.maximum(sizes, (_PATCH * millimetre / 2) ** 2))


class Observed:
    """A scan as a sample of its voxels, with the volume that each stands for. Not collective.

    Attributes:
        inside: flags those in each outlined part.
        patches, owners: each part's patches, and the nearest one to each point.
    """

    def __init__(self, seen: Segmentation, tissue: Tissue, earlier: Sequence[Segmentation]) -> None:
        scan = tissue.scan
        mm = tissue.scan.millimetre
        parts = {name: flags_on(scan, part) for name, (part, _) in seen.outlines().items()}
        known = np.any([flags_on(scan, each.lesion) for each in (seen, *earlier)], axis=0)
        box = box_around(known, np.ceil(_FAR * mm / scan.voxel_size).astype(int))
        corner = np.array([part.start for part in box])
        open_ = (scan.data & ~flags_on(scan, seen.cavity))[box]
        gap = ndimage.distance_transform_edt(~known[box], scan.voxel_size) / mm
        near = open_ & (gap < _NEAR)
        chance = min(1, _MOST_POINTS / near.sum()) * np.where(
            near, 1, open_ * (gap < _FAR) * (_NEAR / np.maximum(gap, _NEAR)) ** 2 / 2
        )
        drawn = np.random.default_rng(0).random(chance.shape) < chance
        voxel = scan.voxel_volume
        self.points = scan.centers(np.argwhere(drawn) + corner)
        self.volumes = voxel / chance[drawn]
        self.inside = {name: flags[box][drawn] for name, flags in parts.items()}
        self.patches = {}
        self.owners = {}
        for name, flags in parts.items():
            areas = _free_areas(flags[box] & open_, open_, voxel / scan.voxel_size)
            if areas.any():
                surface = scan.centers(np.argwhere(areas) + corner)
                self.patches[name] = _patches(surface, areas[areas > 0], mm)
            else:  # whatever is predicted of it counts as a layer on a small ball
                self.patches[name] = Patches(
                    self.points.mean(axis=0)[None],
                    np.array([4 * math.pi * (LEAST_RADIUS * mm) ** 2]),
                )
            self.owners[name] = cKDTree(self.patches[name].centers).query(self.points)[1]


def _free_areas(part: Array, tissue: Array, faces: Array) -> Array:
    """Each voxel's share of the surface between a part and other tissue."""
    areas = np.zeros(part.shape)
    for axis, face in enumerate(faces):
        own, other = (np.moveaxis(flags, axis, 0) for flags in (part, tissue & ~part))
        sums = np.moveaxis(areas, axis, 0)
        sums[1:] += face * (own[1:] & other[:-1])
        sums[:-1] += face * (own[:-1] & other[1:])
    return areas * 2 / 3  # a staircase has, on average, 3/2 of the area of what it follows


class Outlines:
    """Compares densities on one domain with what was observed.

    A point counts as inside by a logistic step in logit ρ, of the width `softness` for the
    tumour. The density is flatter around the core, so there the step is a third as wide.
    """

    def __init__(self, observed: Observed, domain: Domain, softness: float) -> None:
        self._observed = observed
        self._softness = {"tumour": softness, "core": softness / 3}
        self._sampler = Sampler(domain, observed.points)

    def _soft(
        self, frame: Frame, levels: Mapping[str, float]
    ) -> tuple[Array, dict[str, Array], Array]:
        """The volumes that count, each part's step, and ρ."""
        density = np.fmin(np.fmax(self._sampler(frame.density), 1e-12), 1 - 1e-12)  # also for NaN
        volumes = self._observed.volumes * self._sampler.inside
        if frame.cavity is not None:
            volumes = volumes * ~self._sampler.in_cells(frame.cavity)
        logits = np.log(density / (1 - density))  # NumPy's functions are faster than SciPy's
        steps = {
            name: 0.5 + 0.5 * np.tanh((logits - logit(levels[name])) / (2 * self._softness[name]))
            for name in self._observed.inside
        }
        return volumes, steps, density

    def mismatch(
        self, frame: Frame, levels: Mapping[str, float]
    ) -> tuple[float, Array, dict[str, float]]:
        """Σ (1 − Dice) over the parts, and its slopes in ρ and in the logit of each level."""
        volumes, steps, density = self._soft(frame, levels)
        value = 0.0
        slope = np.zeros(len(volumes))
        by_level = {}
        for name, step in steps.items():
            seen = self._observed.inside[name]
            level = levels[name]
            if not volumes @ seen:
                continue
            size = volumes @ (step**2 + seen)  # the square rewards a steep front less for itself
            dice = 2 * (volumes @ (step * seen)) / size
            # A missing part has no slope in its Dice, so its lack of density counts.
            short = volumes * seen * (density < level) / (volumes @ seen)
            lack = short @ (level - density)
            missing = max(1 - dice / _MISSING, 0)
            pull = volumes * 2 * (dice * step - seen) / size * step * (1 - step)
            pull *= (1 + 2 * missing * lack / _MISSING) / self._softness[name]
            value += 1 - dice + missing**2 * lack
            by_level[name] = float(missing**2 * short.sum() * level * (1 - level) - pull.sum())
            slope += pull / (density * (1 - density)) - missing**2 * short
        return value, self._sampler.spread(slope), by_level

    def residuals(self, frame: Frame, levels: Mapping[str, float]) -> Array:
        """How far each patch lies out from the scan's."""
        volumes, steps, _ = self._soft(frame, levels)
        observed = self._observed
        found = []
        for name, step in steps.items():
            areas = observed.patches[name].areas
            excess = volumes * (step - observed.inside[name])
            found.append(np.bincount(observed.owners[name], excess, len(areas)) / areas)
        return np.concatenate(found)
