"""The map from a patient's brain to an atlas: affine, and then deformed.

The work is done on grids in the atlas's frame, so how a patient's voxels are stored hardly matters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ..image import Image
from ..parallel import Array
from .anatomy import Anatomy
from .itk import as_array, as_itk, blurred, coarse, grid_around, linear, onto
from .posing import affine_map

# For each level of the demons: its voxels, its rounds, and the iterations in a round.
_LEVELS = (8.0, 2, 20), (4.0, 4, 15), (2.0, 3, 8)
_SMOOTHING = 1.5  # of the displacement, in voxels
_WINDOW = 15.0  # over which brightness and contrast are matched
_LEAST_JACOBIAN = 0.05


def _like(scan: Array, atlas: Array, trusted: Array, window: float) -> Array:
    """A `scan` of any contrast and shading, in the intensities of the `atlas`.

    Each intensity becomes the atlas's mean where the scan has it. Then the mean and the spread
    within a `window` of each voxel are made the atlas's.
    """

    def around(values: Array) -> Array:
        return ndimage.gaussian_filter(values * trusted, window, mode="constant", truncate=2.5)

    weight = np.maximum(around(np.ones_like(scan)), 1e-3)
    ranks = np.array_split(np.argsort(scan[trusted], kind="stable"), 24)
    knots = np.array([[v[r].mean() for r in ranks] for v in (scan[trusted], atlas[trusted])])
    mapped = np.interp(scan, *knots).astype(np.float32)
    means = [around(v) / weight for v in (mapped, atlas)]
    spreads = [
        np.sqrt(np.maximum(around(np.square(v - mean)) / weight, 0) + 0.1 * v[trusted].var() + 1e-9)
        for v, mean in zip((mapped, atlas), means, strict=True)
    ]
    matched = means[1] + (mapped - means[0]) * spreads[1] / spreads[0]
    return matched.clip(*np.quantile(atlas[trusted], [0.001, 0.999]))


def _field(displacement: Any) -> Any:
    return sitk.DisplacementFieldTransform(sitk.Image(displacement))  # which it takes for its own


class _Demons:
    """Diffeomorphic demons (Vercauteren et al., 2009), after the affine map `matrix`.

    Where the patient's image is not to count, in the lesion and beyond the field of view, it is
    replaced by the moved atlas, and so exerts no force.
    """

    def __init__(self, atlas: Anatomy, patient: Anatomy, lesion: Array, matrix: Array) -> None:
        assert atlas.intensity
        finest = _LEVELS[-1][0] if patient.intensity else _LEVELS[-2][0]
        self._brain = atlas.brain
        frame = as_itk(grid_around(atlas.brain, finest))
        brain = patient.brain
        own = {"outline": atlas.brain.data}
        given = {"inside": brain.data, "seen": np.ones(brain.shape, bool)}
        if patient.intensity:
            own["atlas"] = atlas.intensity.data
            given |= {"sick": lesion, "scan": patient.intensity.data * (brain.data & ~lesion)}
        self._images = {
            name: onto(frame, coarse(image, data, finest), linear(move))
            for image, group, move in ((atlas.brain, own, np.eye(4)), (brain, given, matrix))
            for name, data in group.items()
        }
        self._finest = finest
        self._field: Any = None
        self.correlation: float | None = None

    def _scan(self, at: dict[str, Array], spacing: float) -> Array:
        """The patient's scan, made to look like the atlas."""
        inside, sick, covered = at["inside"], at["sick"], at["outline"]
        trusted = (inside > 0.9) & (covered > 0.9) & (sick < 0.1) & (at["seen"] > 0.9)
        scan = at["scan"] / np.maximum(inside - sick, 0.01)
        atlas = at["atlas"] / np.maximum(covered, 0.01)
        matched = _like(scan, atlas, trusted, _WINDOW / spacing)
        self.correlation = float(np.corrcoef(matched[trusted], atlas[trusted])[0, 1])
        usual = np.where(covered > 0.5, atlas, np.median(atlas[trusted]))
        return inside * np.where(sick < 0.3, matched, usual)

    def level(self, spacing: float, rounds: int, iterations: int) -> Image:
        """Improve the displacement on voxels of that size, and return it."""
        grid = grid_around(self._brain, spacing)
        frame = as_itk(grid)
        field = as_itk(grid, np.zeros((*grid.shape, 3)))
        if self._field:
            field = sitk.Resample(self._field, field, useNearestNeighborExtrapolator=True)
        images = self._images
        width = 0.4 * (spacing**2 - self._finest**2) ** 0.5
        if width:
            images = {name: onto(frame, blurred(image, width)) for name, image in images.items()}
        at = {name: as_array(image) for name, image in images.items()}
        moving = "atlas" if "atlas" in at else "outline"
        demons = sitk.DiffeomorphicDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)
        demons.SetStandardDeviations(_SMOOTHING)
        for _ in range(rounds):
            at |= {k: as_array(onto(frame, images[k], _field(field))) for k in {moving, "outline"}}
            fixed = self._scan(at, spacing) if "scan" in at else at["inside"]
            fixed = np.where(at["seen"] > 0.9, fixed, at[moving])
            field = demons.Execute(as_itk(grid, fixed), images[moving], field)
        self._field = field
        return grid.with_data(as_array(field).astype(np.float32))


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes a patient's point x to the atlas's y + u(y), where y = `matrix` x and u is the `field`.

    `correlation` is that of the scan with the moved atlas, once their contrasts are matched.
    """

    matrix: Array
    field: Image
    correlation: float | None = None

    def __call__(self, points: Array) -> Array:
        near = points @ self.matrix[:3, :3].T + self.matrix[:3, 3]
        return near + self.field.at(near)

    def jacobian(self) -> Array:
        """det(1 + grad u), which is not positive where the map folds."""
        u = self.field.data
        step = self.field.voxel_size[0]
        gradient = np.stack([np.gradient(u, step, axis=axis) for axis in range(3)], axis=-1)
        return np.linalg.det(np.eye(3, dtype=np.float32) + gradient)

    def moved(self, images: list[Image], grid: Image, deformed: bool = True) -> list[Array]:
        """The atlas's `images`, at the voxels of a patient's `grid`."""
        steps = [_field(as_itk(self.field))] if deformed else []
        transform = sitk.CompositeTransform([*steps, linear(self.matrix)])
        frame = as_itk(grid)
        return [as_array(onto(frame, as_itk(image), transform)) for image in images]


def warp(atlas: Anatomy, patient: Anatomy, lesion: Array) -> Warp:
    """An affine map of the outlines, then a deformation. `lesion` flags the patient's voxels."""
    matrix = affine_map(atlas.brain, patient.brain)
    demons = _Demons(atlas, patient, lesion, matrix)
    for level in _LEVELS if patient.intensity else _LEVELS[:-1]:
        field = demons.level(*level)
    while True:
        found = Warp(np.linalg.inv(matrix), field, demons.correlation)
        if not found.jacobian().min() < _LEAST_JACOBIAN:
            return found
        field = field.with_data(ndimage.gaussian_filter(field.data, 1, axes=(0, 1, 2)))
