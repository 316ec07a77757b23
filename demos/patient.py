"""The images of the synthetic patient in patient.toml.

The brain is the atlas under a smooth map. The tumour grows there from two seeds, with other
parameters than the case has, and is seen at two visits, each on a grid of its own.
"""

import sys
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

import femdiff
import meshes

type Array = NDArray[Any]
type Comm = MPI.Intracomm

_FILES = "brain", "tumour", "later-brain", "later-tumour"
_SHAPE, _VOXEL, _MIDDLE = (112, 132, 108), 1.5, np.array([-110.0, 120.0, 75.0])
_AGE, _SURGERY, _RADIATION, _LATER = 260, 7, 35, 280  # days: to the first scan, and from it


def _grid(degrees: list[float], shift: list[float]) -> meshes.Image:
    """Voxels that run to the left and the back, and are turned about the middle of the head."""
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = turn * [-_VOXEL, -_VOXEL, _VOXEL]
    affine[:3, 3] = _MIDDLE + shift - affine[:3, :3] @ np.subtract(_SHAPE, 1) / 2
    return meshes.Image(np.zeros(_SHAPE, np.float32), affine)


def _points(grid: meshes.Image) -> Array:
    return grid.centers(np.indices(_SHAPE).reshape(3, -1).T)


def _tissue(grid: meshes.Image) -> list[meshes.Image]:
    atlas = meshes.brain(atlas="mni152", spacing=_VOXEL, comm=MPI.COMM_SELF).tissue
    assert atlas
    nod = Rotation.from_rotvec([-10, 3, 6], degrees=True).as_matrix()
    there = (_points(grid) - _MIDDLE) * [1.1, 1.06, 1.08] @ nod.T + [0, -18, 6]
    there += 2.5 * np.sin(there[:, [1, 2, 0]] / 25)
    return [grid.with_data(i.at(there).reshape(_SHAPE)) for i in (atlas.white, atlas.grey)]


def _labels(density: Array, cavity: Array | bool = False) -> Array:
    """As BraTS has them since 2024: 2 for oedema, 3 for enhancing core, 4 for a cavity."""
    return np.select([cavity, density >= 0.8, density >= 0.16], [4, 3, 2]).astype(np.uint8)


def _visits(comm: Comm) -> list[tuple[meshes.Image, Array]]:
    first = _grid([0, 0, 0], [0, 0, 0])
    white, grey = _tissue(first)
    brain = meshes.brain(white, grey, comm=comm)
    model = femdiff.Model(femdiff.ContactLaw(0.9, "fcc", 0.16), growth=0.028)
    seeds = _MIDDLE + np.array([[26, 22, 24], [31, 10, 28]])

    def start(x: Array) -> Array:
        return 0.4 * np.exp(-np.square(x - seeds[..., None]).sum(axis=1) / 12).sum(axis=0)

    def seen(result: femdiff.Result, grid: meshes.Image) -> Array:
        return np.nan_to_num(result.sample(_points(grid))).reshape(_SHAPE)

    grown = femdiff.solve(model, brain, initial=start, times=_AGE, tolerance=1e-3)
    before = _labels(seen(grown, first))
    cavity = first.with_data(before == 3)
    days = femdiff.schedule(_RADIATION, 30, weekdays=True, first_day="wed")
    treatments: list[femdiff.Resection | femdiff.Radiation] = [
        femdiff.Resection(_SURGERY, mask=cavity),
        femdiff.Radiation(days, 2, alpha=0.03, beta=0.003, margin=15),
    ]
    later = femdiff.solve(
        model, brain, initial=grown.density(), treatments=treatments, times=_LATER, tolerance=1e-3
    )
    # The second visit looks along other axes, and its file knows nothing of that.
    view, stored = _grid([7, -3, 4], [3, -4, 2]), _grid([0, 0, 0], [110, -120, -60])
    after = _labels(seen(later, view), cavity.on_grid_of(view, nearest=True).data)
    closed = ndimage.binary_closing(np.pad(white.data + grey.data > 0.3, 4), iterations=3)
    mask = first.with_data(ndimage.binary_fill_holes(closed)[4:-4, 4:-4, 4:-4].view(np.uint8))
    turned = mask.on_grid_of(view, nearest=True).data
    return [(first, mask.data), (first, before), (stored, turned), (stored, after)]


def make_inputs(folder: Path, restart: bool, progress: bool, comm: Comm) -> None:
    """A restart keeps the images that are there."""
    paths = [folder / "synthetic" / f"{name}.nii.gz" for name in _FILES]
    if restart and comm.bcast(all(map(Path.exists, paths))):
        return
    if progress and comm.rank == 0:
        print("making a synthetic patient", file=sys.stderr, flush=True)
    images = _visits(comm)
    if comm.rank == 0:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        for path, (grid, data) in zip(paths, images, strict=True):
            image = nibabel.Nifti1Image(data, grid.affine)
            image.header.set_xyzt_units("mm")
            nibabel.save(image, path)
    comm.Barrier()
