"""Made-up patients: the atlas's own T1 scan, which the product does not read, under known maps."""

from functools import cache

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import meshes

MIDDLE = np.array([-120.0, 110.0, 80.0])
LESION = MIDDLE + np.array([28, 12, 20])


def turn(degrees, shift=(0, 0, 0)):
    """A rigid map about the middle of the head."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = MIDDLE + shift - matrix[:3, :3] @ MIDDLE
    return matrix


def to_atlas(points):
    """An affine map, and waves of 4 mm along each axis."""
    near = (points - MIDDLE) * [1.1, 1.05, 1.08] @ turn([12, -5, 8])[:3, :3].T + [0, -18, 8]
    return near + 4 * np.sin(near[..., [1, 2, 0]] / 22 + [1, 2, 3])


@cache
def _template():
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template()
    return image.get_fdata(dtype=np.float32), np.linalg.inv(image.affine)


class Patient:
    """Seen on voxels of these `sides`, with the head moved by the rigid `pose`."""

    def __init__(self, sides=(2, 2, 2), pose=None):
        shape = np.ceil(np.divide([190, 210, 190], np.abs(sides))).astype(int)
        self.affine = np.diag([*sides, 1.0])
        self.affine[:3, 3] = MIDDLE - (shape - 1) / 2 * sides
        back = np.eye(4) if pose is None else np.linalg.inv(pose)
        indices = np.moveaxis(np.indices(shape), 0, -1)
        self.points = nibabel.affines.apply_affine(back @ self.affine, indices)
        data, inverse = _template()
        there = nibabel.affines.apply_affine(inverse, to_atlas(self.points))
        self.t1 = ndimage.map_coordinates(data, np.moveaxis(there, -1, 0), order=1)
        self.mask = self.t1 > 0.15
        radius = np.linalg.norm(self.points - LESION, axis=-1)
        self.labels = np.select([radius < 9, radius < 17], [1, 2]).astype(np.uint8)

    def image(self, data):
        return meshes.Image(np.asarray(data, np.float32), self.affine)

    def save(self, prefix="", stored=lambda image: image):
        for name, data in (("brain", self.mask), ("tumour", self.labels)):
            image = nibabel.Nifti1Image(data.astype(np.uint8), self.affine)
            nibabel.save(stored(image), f"{prefix}{name}.nii.gz")

    def scan(self, contrast=lambda t1: t1, seed=0):
        """With a coil's shading of ± 45%, noise, and a tumour that looks like nothing healthy."""
        x = self.points
        shading = np.exp(0.25 * np.sin(x[..., 1] / 50) + 0.2 * np.cos(x[..., 2] / 40))
        noise = np.random.default_rng(seed).normal(0, 0.03, self.t1.shape)
        sick = np.choose(self.labels, [contrast(self.t1), 1.6, 0.25])
        return self.image(self.mask * np.maximum(sick * shading + noise, 0.1) * 800)
