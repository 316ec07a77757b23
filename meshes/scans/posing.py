"""Rigid and affine maps between two brains, in any orientation.

Sums run on one thread, so that the result does not depend on the number of cores.
"""

from functools import partial
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from ..image import Image
from ..parallel import Array
from .anatomy import Anatomy
from .itk import as_array, as_itk, coarse, grid_around, linear, matrix_of, onto


def _moments(brain: Image) -> tuple[Array, float]:
    """The centre and the volume."""
    return np.array(brain.middle()), brain.volume()


class _Outlines:
    """Two brains' outlines, blurred for voxels of 8 and of 4 mm, and linear maps that match them.

    A map is a matrix from the fixed brain's points to the moving one's. Its `kind` is a class of
    SimpleITK's transforms.
    """

    def __init__(self, fixed: Image, moving: Image) -> None:
        self._pairs = []
        for spacing in (8.0, 4.0):
            first, second = (coarse(brain, brain.data, spacing) for brain in (fixed, moving))
            self._pairs.append((onto(as_itk(grid_around(fixed, spacing)), first), second))
        self._moments = _moments(fixed), _moments(moving)
        self._brains = fixed, moving

    def descend(
        self,
        pair: tuple[Any, Any],
        start: Array,
        kind: Any,
        step: float,
        mask: Any = None,
        scans: bool = False,
    ) -> tuple[float, Array]:
        """The least misfit near `start`, and its map: of outlines or of `scans`, in a `mask`."""
        # A correction is sought, as a quaternion's steps go astray near half a turn.
        method = sitk.ImageRegistrationMethod()
        correction = kind()
        correction.SetCenter(self._moments[0][0].tolist())
        if scans:
            method.SetMetricAsMattesMutualInformation(32)
        else:
            method.SetMetricAsMeanSquares()
        if mask is not None:
            method.SetMetricFixedMask(mask)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(step, step / 200, 80, 0.6, 1e-12)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetMovingInitialTransform(linear(start))
        method.SetInitialTransform(correction, inPlace=True)
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.Execute(*pair)
        return float(method.GetMetricValue()), start @ matrix_of(correction)

    def _likely_turns(self, count: int) -> list[Array]:
        """The best of some thousands, unlike each other. Principal axes are too near a tie."""
        (fixed, moving), ((center, volume), (other, size)) = self._brains, self._moments
        grid = grid_around(fixed, 8.0)
        values = as_array(self._pairs[0][0])
        rim = np.argwhere(np.abs(values - 0.5) < 0.45)[::3]
        arms = (grid.centers(rim) - center) * (size / volume) ** (1 / 3)
        there = grid_around(moving, 4.0)
        soft = as_array(onto(as_itk(there), self._pairs[0][1])).ravel()
        turns = Rotation.random(4000, np.random.default_rng(0))
        misfits = np.empty(len(turns))
        wanted = values[tuple(rim.T)]
        for k, matrix in enumerate(turns.as_matrix()):
            index = np.rint(there.indices(arms @ matrix.T + other)).astype(int)
            found = soft[np.ravel_multi_index(index.T, there.shape, mode="clip")]
            misfits[k] = np.square(found - wanted).sum()
        best = []
        for _ in range(count):
            best.append(turns[int(misfits.argmin())])
            misfits[(turns * best[-1].inv()).magnitude() < np.radians(30)] = np.inf
        return [turn.as_matrix() for turn in best]

    def pose(self, scaled: bool) -> Array:
        """The best rigid map, or similarity. Another orientation must clearly beat the header's."""
        (center, volume), (other, size) = self._moments
        kind = sitk.Similarity3DTransform if scaled else sitk.VersorRigid3DTransform
        found = []
        for turn in [np.eye(3), *self._likely_turns(4)]:
            start = np.eye(4)
            start[:3, :3] = turn * ((size / volume) ** (1 / 3) if scaled else 1)
            start[:3, 3] = other - start[:3, :3] @ center
            found.append(self.descend(self._pairs[0], start, kind, 4))
        misfits = np.array([misfit for misfit, _ in found])
        misfits[0] *= 0.8
        best = self.refined(found[int(misfits.argmin())][1], kind)
        return best if scaled else self.within_view(best)

    def in_view(self, grid: Any, matrix: Array, margin: float) -> Any:
        """Flags the points of a grid that lie so far within both fields of view."""
        flags = []
        for brain, move in zip(self._brains, (np.eye(4), matrix), strict=True):
            edges = np.ceil(margin / brain.voxel_size).astype(int)
            inner = np.zeros(brain.shape, dtype=bool)
            inner[tuple(slice(k, -k) for k in edges)] = True
            flags.append(onto(grid, as_itk(brain, inner), linear(move)) > 0.5)
        return flags[0] & flags[1]

    def within_view(self, matrix: Array) -> Array:
        """A rigid map, refined where no edge of a field of view can pass for the brain's."""
        for step in (2, 1, 0.5):
            mask = self.in_view(self._pairs[1][0], matrix, 3.0)
            matrix = self.descend(self._pairs[1], matrix, sitk.VersorRigid3DTransform, step, mask)[
                1
            ]
        return matrix

    def refined(self, matrix: Array, kind: Any) -> Array:
        for pair, step in zip(self._pairs, (2, 1), strict=True):
            matrix = self.descend(pair, matrix, kind, step)[1]
        return matrix


def rigid_map(fixed: Anatomy, moving: Anatomy) -> Array:
    """The rigid map from the points of one visit's brain to those of another's, as a matrix."""
    outlines = _Outlines(fixed.brain, moving.brain)
    pose = outlines.pose(scaled=False)
    if not (fixed.intensity and moving.intensity):
        return pose
    grid = as_itk(grid_around(fixed.brain, 3.0))
    first, second = (coarse(scan, scan.data, 2.0) for scan in (fixed.intensity, moving.intensity))
    pair = onto(grid, first), second
    inside = onto(grid, as_itk(fixed.brain)) > 0.5
    inside &= outlines.in_view(grid, pose, 3.0)
    return outlines.descend(pair, pose, sitk.VersorRigid3DTransform, 0.5, inside, scans=True)[1]


def affine_map(atlas: Image, patient: Image) -> Array:
    """From the atlas's points to the patient's."""
    outlines = _Outlines(atlas, patient)
    return outlines.refined(outlines.pose(scaled=True), partial(sitk.AffineTransform, 3))
