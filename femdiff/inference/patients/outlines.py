"""How far a density's outlines lie from a scan's, and how wrong a scan's outlines may be.

Voxels are not independent measurements: an outline that is wrong is wrong over a whole patch. So
it is cut into patches, and each gives one number, its mean displacement. Those are correlated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree, distance
from scipy.special import expit, logit

from meshes import Domain
from meshes.domain import Sampler
from meshes.parallel import Array
from meshes.scans.segments import box_around
from meshes.tissue import Tissue

from ...model.frame import Frame
from ...model.starts.segmentation import Segmentation
from ...results.scores import flags_on

# In mm: the sides of a patch, the reach of an outline's errors, and the bands that are sampled.
_PATCH, _CORRELATION, _NEAR, _FAR = 12.0, 12.0, 6.0, 30.0
_MOST_PATCHES = 80
# Shares of an outline's variance: the same all round, and independent from patch to patch.
_UNIFORM, _WHITE = 0.05, 0.03
_DISTRUST = 8
_MISSING = 0.3  # a Dice
_MOST_POINTS = 100_000
Slope = Callable[[Array], Array]


def correlation(points: Array, millimetre: float) -> Array:
    """Of an outline's errors, between patches at these points."""
    squares = distance.cdist(points, points, "sqeuclidean") / (_CORRELATION * millimetre) ** 2
    smooth = (1 - _UNIFORM - _WHITE) * np.exp(-squares / 2)
    return smooth + _UNIFORM + _WHITE * np.eye(len(points))


@dataclass(frozen=True)
class Patches:
    """The `centers` and `areas` of one outline's."""

    centers: Array
    areas: Array


def _patches(surface: Array, areas: Array, millimetre: float) -> Patches:
    """Of about equal size, from points on a surface with their shares of its area."""
    chosen, gaps = [0], np.full(len(surface), np.inf)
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

    def __init__(self, seen: Segmentation, tissue: Tissue, earlier: Segmentation) -> None:
        scan, mm = tissue.scan, tissue.scan.millimetre
        parts = {name: flags_on(scan, part) for name, (part, _) in seen.outlines().items()}
        known = flags_on(scan, seen.lesion) | flags_on(scan, earlier.lesion)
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
        self.points, self.volumes = scan.centers(np.argwhere(drawn) + corner), voxel / chance[drawn]
        self.inside = {name: flags[box][drawn] for name, flags in parts.items()}
        self.patches, self.owners = {}, {}
        for name, flags in parts.items():
            areas = _free_areas(flags[box] & open_, open_, voxel / scan.voxel_size)
            if areas.any():
                surface = scan.centers(np.argwhere(areas) + corner)
                self.patches[name] = _patches(surface, areas[areas > 0], mm)
            else:  # whatever is predicted of it counts as a layer on a ball of 10 mm
                self.patches[name] = Patches(
                    self.points.mean(axis=0)[None], np.array([400 * math.pi * mm**2])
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
        self._observed, self._softness = observed, {"tumour": softness, "core": softness / 3}
        self._sampler = Sampler(domain, observed.points)

    def _soft(
        self, frame: Frame, levels: Mapping[str, float]
    ) -> tuple[Array, dict[str, Array], Array]:
        """The volumes that count, each part's step, and ρ."""
        density = np.nan_to_num(self._sampler(frame.density)).clip(1e-12, 1 - 1e-12)
        volumes = self._observed.volumes * self._sampler.inside
        if frame.cavity is not None:
            volumes = volumes * ~self._sampler.in_cells(frame.cavity)
        logits = logit(density)
        steps = {
            name: expit((logits - logit(levels[name])) / self._softness[name])
            for name in self._observed.inside
        }
        return volumes, steps, density

    def mismatch(
        self, frame: Frame, levels: Mapping[str, float]
    ) -> tuple[float, Array, dict[str, float]]:
        """Σ (1 − Dice) over the parts, and its slopes in ρ and in the logit of each level."""
        volumes, steps, density = self._soft(frame, levels)
        value, slope, by_level = 0.0, np.zeros(len(volumes)), {}
        for name, step in steps.items():
            seen, level = self._observed.inside[name], levels[name]
            if not volumes @ seen:
                continue
            size = volumes @ (step**2 + seen)  # the square rewards a steep front less for itself
            dice = 2 * (volumes @ (step * seen)) / size
            # A missing part has no slope in its Dice, so its lack of density counts.
            short = volumes * seen * (density < level) / (volumes @ seen)
            lack, missing = short @ (level - density), max(1 - dice / _MISSING, 0)
            pull = volumes * 2 * (dice * step - seen) / size * step * (1 - step)
            pull *= (1 + 2 * missing * lack / _MISSING) / self._softness[name]
            value += 1 - dice + missing**2 * lack
            by_level[name] = float(missing**2 * short.sum() * level * (1 - level) - pull.sum())
            slope += pull / (density * (1 - density)) - missing**2 * short
        return value, self._sampler.spread(slope), by_level

    def shifts(self, frame: Frame, levels: Mapping[str, float]) -> tuple[Array, Slope]:
        """How far each patch lies out from the scan's; and ∂/∂ρ of a weighted sum of those."""
        (volumes, steps, density), observed = self._soft(frame, levels), self._observed
        found = []
        for name, step in steps.items():
            areas = observed.patches[name].areas
            excess = volumes * (step - observed.inside[name])
            found.append(np.bincount(observed.owners[name], excess, len(areas)) / areas)

        def slope(weights: Array) -> Array:
            parts = np.split(weights, np.cumsum([len(each) for each in found])[:-1])
            pulls = (
                (own / observed.patches[name].areas / self._softness[name])[observed.owners[name]]
                * step
                * (1 - step)
                for own, (name, step) in zip(parts, steps.items(), strict=True)
            )
            return self._sampler.spread(sum(pulls) * volumes / (density * (1 - density)))

        return np.concatenate(found), slope


class OutlineNoise:
    """The covariance of all the `shifts` of some scans, if an outline's error has the variance 1.

    A run that `started` from outlines keeps about half of the variance of their errors, and later
    scans share that.

    Attributes:
        means: the deviations of the mean errors of the start's tumour and core, which are left out.
        weights: the inverse covariance for a fit. It trusts the pattern over the patches less than
            it might, or D* would come out too high for the sake of smoothing the start's errors.
    """

    def __init__(self, scans: Sequence[Observed], started: bool, millimetre: float) -> None:
        groups = [
            (k, name, part) for k, scan in enumerate(scans) for name, part in scan.patches.items()
        ]
        visit, kind = (np.concatenate([[g[i]] * len(g[2].areas) for g in groups]) for i in (0, 1))
        alike = correlation(np.concatenate([part.centers for *_, part in groups]), millimetre)
        alike *= kind[:, None] == kind
        areas, self.means = np.concatenate([part.areas for *_, part in groups]), np.zeros(2)
        own, shared = alike * (visit[:, None] == visit), alike * started
        for k, name in enumerate(("tumour", "core")):
            if started and (weights := areas * (kind == name) * (visit == 0)).any():
                with_mean = alike @ weights / weights.sum()
                self.means[k] = math.sqrt(with_mean @ weights / weights.sum())
                shared -= np.outer(with_mean, with_mean) / self.means[k] ** 2
        self._covariance, self.weights = own + shared / 2, np.linalg.inv(own + _DISTRUST * shared)

    def deviation(self, shifts: Array) -> float:
        """Of an outline's error, as these shifts tell it."""
        return math.sqrt(
            shifts @ np.linalg.solve(self._covariance, shifts) / max(len(shifts) - 2, 1)
        )
