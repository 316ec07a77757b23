"""Maps from one brain to another, by SimpleITK. Lengths are in mm, and frames in RAS.

The work is done on grids in the atlas's frame, so how a patient's voxels are stored hardly matters.
Sums run on one thread, so that the result does not depend on the number of cores.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..image import Image
from ..parallel import Array
from .anatomy import Anatomy

# For each level of the demons: its voxels, its rounds, and the iterations in a round.
_LEVELS = (8.0, 2, 20), (4.0, 4, 15), (2.0, 3, 8)
_SMOOTHING = 1.5  # of the displacement, in voxels
_WINDOW = 15.0  # over which brightness and contrast are matched
_LEAST_JACOBIAN = 0.05


def _itk(image: Image, data: Array | None = None) -> Any:
    data = image.data if data is None else data
    vectors = data.ndim == 4
    data = data.transpose(2, 1, 0, *[3] * vectors)
    made = sitk.GetImageFromArray(
        np.ascontiguousarray(data, float if vectors else np.float32), vectors
    )
    made.SetOrigin(image.affine[:3, 3].tolist())
    made.SetSpacing(image.voxel_size.tolist())
    made.SetDirection((image.steps.T / image.voxel_size).ravel().tolist())
    return made


def _array(image: Any) -> Array:
    data = sitk.GetArrayFromImage(image)
    return data.transpose(2, 1, 0, *[3] * (data.ndim == 4))


def _linear(matrix: Array) -> Any:
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())


def _matrix(transform: Any) -> Array:
    origin, *ends = (np.array(transform.TransformPoint(p)) for p in np.eye(4, 3, -1).tolist())
    return np.vstack([np.column_stack([*(ends - origin), origin]), [0, 0, 0, 1]])


def _onto(grid: Any, image: Any, transform: Any = None) -> Any:
    return sitk.Resample(image, grid, transform or sitk.Transform(), sitk.sitkLinear, 0.0)


def _blurred(image: Any, width: float) -> Any:
    return sitk.SmoothingRecursiveGaussian(image, width)


def _coarse(image: Image, data: Array, spacing: float) -> Any:
    """`data`, on `image`'s grid, thinned and blurred for samples that are `spacing` apart."""
    ratios = np.maximum((spacing / 2 / image.voxel_size + 0.01).astype(int), 1)
    return _blurred(sitk.BinShrink(_itk(image, data), ratios.tolist()), 0.4 * spacing)


def _grid(brain: Image, spacing: float) -> Image:
    """Cubes along the world's axes, around a brain and 16 mm beyond."""
    points = brain.centers(np.argwhere(brain.data[::2, ::2, ::2]) * 2)
    low, high = points.min(axis=0) - 16, points.max(axis=0) + 16
    shape = np.ceil((high - low) / spacing).astype(int) + 1
    affine = np.diag([spacing] * 3 + [1.0])
    affine[:3, 3] = (low + high - spacing * (shape - 1)) / 2
    return Image(np.zeros(shape, np.float32), affine)


def _moments(brain: Image) -> tuple[Array, Array, float]:
    """The centre, the principal axes as the columns of a rotation, and the volume."""
    points = brain.centers(np.argwhere(brain.data))
    axes = np.linalg.eigh(np.cov(points.T))[1]
    volume = len(points) * abs(np.linalg.det(brain.steps))
    return points.mean(axis=0), axes * np.linalg.det(axes), volume


def _descend(fixed: Any, moving: Any, transform: Any, step: float, mask: Any = None) -> float:
    """Improve `transform` in place, and return the misfit: of outlines, or of scans in a `mask`."""
    method = sitk.ImageRegistrationMethod()
    if mask is None:
        method.SetMetricAsMeanSquares()
    else:
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricFixedMask(mask)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(step, step / 200, 80, 0.6, 1e-12)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(transform, inPlace=True)
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.Execute(fixed, moving)
    return float(method.GetMetricValue())


class _Outlines:
    """Two brains' outlines, blurred for voxels of 8 and of 4 mm, and maps that match them."""

    def __init__(self, fixed: Image, moving: Image) -> None:
        self._pairs = []
        for spacing in (8.0, 4.0):
            first, second = (_coarse(brain, brain.data, spacing) for brain in (fixed, moving))
            self._pairs.append((_onto(_itk(_grid(fixed, spacing)), first), second))
        self._moments = _moments(fixed), _moments(moving)

    def _start(self, rotation: Array, scaled: bool) -> Any:
        (center, _, volume), (other, _, size) = self._moments
        start = sitk.Similarity3DTransform() if scaled else sitk.VersorRigid3DTransform()
        start.SetCenter(center.tolist())
        start.SetRotation(Rotation.from_matrix(rotation).as_quat(canonical=True).tolist())
        start.SetTranslation((other - center).tolist())
        if scaled:
            start.SetScale((size / volume) ** (1 / 3))
        return start

    def _misfit(self, transform: Any) -> float:
        fixed, moving = self._pairs[0]
        return float(np.square(_array(fixed - _onto(fixed, moving, transform))).sum())

    def pose(self, scaled: bool) -> Any:
        """The best rigid map, or similarity. Another orientation must clearly beat the header's."""
        (_, axes, _), (_, others, _) = self._moments
        turns = others @ Rotation.create_group("O").as_matrix() @ axes.T
        starts = sorted((self._start(turn, scaled) for turn in turns), key=self._misfit)
        starts = [self._start(np.eye(3), scaled), *starts[:6]]
        misfits = np.array([_descend(*self._pairs[0], start, 4) for start in starts])
        misfits[0] *= 0.8
        return self.refined(starts[int(misfits.argmin())])

    def refined(self, transform: Any) -> Any:
        for pair, step in zip(self._pairs, (2, 1), strict=True):
            _descend(*pair, transform, step)
        return transform


def rigid(fixed: Anatomy, moving: Anatomy) -> Array:
    """The rigid map from the points of one visit's brain to those of another's, as a matrix."""
    pose = _Outlines(fixed.brain, moving.brain).pose(scaled=False)
    if fixed.intensity and moving.intensity:
        grid = _itk(_grid(fixed.brain, 3.0))
        first, second = (_coarse(i, i.data, 2.0) for i in (fixed.intensity, moving.intensity))
        inside = _onto(grid, _itk(fixed.brain)) > 0.5
        _descend(_onto(grid, first), second, pose, 0.5, inside)
    return _matrix(pose)


def _affine(atlas: Image, patient: Image) -> Array:
    """From the atlas's points to the patient's."""
    outlines = _Outlines(atlas, patient)
    pose = outlines.pose(scaled=True)
    free = sitk.AffineTransform(pose.GetMatrix(), pose.GetTranslation(), pose.GetCenter())
    return _matrix(outlines.refined(free))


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
        self._brain, frame, brain = atlas.brain, _itk(_grid(atlas.brain, finest)), patient.brain
        own = {"outline": atlas.brain.data}
        given = {"inside": brain.data, "seen": np.ones(brain.shape, bool)}
        if patient.intensity:
            own["atlas"] = atlas.intensity.data
            given |= {"sick": lesion, "scan": patient.intensity.data * (brain.data & ~lesion)}
        self._images = {
            name: _onto(frame, _coarse(image, data, finest), _linear(move))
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
        grid = _grid(self._brain, spacing)
        frame, field = _itk(grid), _itk(grid, np.zeros((*grid.shape, 3)))
        if self._field:
            field = sitk.Resample(self._field, field, useNearestNeighborExtrapolator=True)
        images, width = self._images, 0.4 * (spacing**2 - self._finest**2) ** 0.5
        if width:
            images = {name: _onto(frame, _blurred(image, width)) for name, image in images.items()}
        at = {name: _array(image) for name, image in images.items()}
        moving = "atlas" if "atlas" in at else "outline"
        demons = sitk.DiffeomorphicDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)
        demons.SetStandardDeviations(_SMOOTHING)
        for _ in range(rounds):
            at |= {k: _array(_onto(frame, images[k], _field(field))) for k in {moving, "outline"}}
            fixed = self._scan(at, spacing) if "scan" in at else at["inside"]
            fixed = np.where(at["seen"] > 0.9, fixed, at[moving])
            field = demons.Execute(_itk(grid, fixed), images[moving], field)
        self._field = field
        return grid.with_data(_array(field).astype(np.float32))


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
        u, step = self.field.data, self.field.voxel_size[0]
        gradient = np.stack([np.gradient(u, step, axis=axis) for axis in range(3)], axis=-1)
        return np.linalg.det(np.eye(3, dtype=np.float32) + gradient)

    def moved(self, images: list[Image], grid: Image, deformed: bool = True) -> list[Array]:
        """The atlas's `images`, at the voxels of a patient's `grid`."""
        steps = [_field(_itk(self.field))] * deformed
        transform, frame = sitk.CompositeTransform([*steps, _linear(self.matrix)]), _itk(grid)
        return [_array(_onto(frame, _itk(image), transform)) for image in images]


def warp(atlas: Anatomy, patient: Anatomy, lesion: Array) -> Warp:
    """An affine map of the outlines, then a deformation. `lesion` flags the patient's voxels."""
    matrix = _affine(atlas.brain, patient.brain)
    demons = _Demons(atlas, patient, lesion, matrix)
    for level in _LEVELS if patient.intensity else _LEVELS[:-1]:
        field = demons.level(*level)
    while True:
        found = Warp(np.linalg.inv(matrix), field, demons.correlation)
        if not found.jacobian().min() < _LEAST_JACOBIAN:
            return found
        field = field.with_data(ndimage.gaussian_filter(field.data, 1, axes=(0, 1, 2)))
