"""A brain as a domain."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..domain import Coarsening, Domain
from ..errors import InputError, number, positive
from ..grid import Grid
from ..image import Image, Label
from ..limits import check_size
from ..notices import Notice, notice
from ..parallel import Array, Comm, allreduce, once_a_host
from ..tissue import Tissue
from . import maps as maps
from .bridges import bridging
from .masks import as_mask
from .reading import Scan, as_image
from .tensors import world_tensors


def brain(
    white: Scan | None = None,
    grey: Scan | None = None,
    *,
    atlas: str | None = None,
    labels: Scan | None = None,
    white_labels: Sequence[Label] = (),
    grey_labels: Sequence[Label] = (),
    threshold: float = 0.5,
    spacing: float | None = None,
    slice: Mapping[str, float] | None = None,
    include: Scan | Sequence[Scan] | None = None,
    register_to: Scan | None = None,
    tensor: Scan | None = None,
    tensor_convention: str | None = None,
    tensor_frame: str | None = None,
    millimetre: float = 1.0,
    comm: Comm = MPI.COMM_WORLD,
    dura: bool | None = None,
) -> Domain:
    """A brain of voxels, from maps of white and grey matter.

    Each voxel where white + grey ≥ `threshold` becomes one hexahedron, in world coordinates. Give
    `white` and `grey`, or an `atlas`, or `labels` with the labels of each tissue. Every image may
    be a path or an `Image`. An `Image` must be in the unit of length wanted already.

    Args:
        white, grey: maps of the fraction of each tissue in a voxel.
        atlas: "mni152", for the maps of the ICBM152 2009a template.
        labels: a map of labels.
        white_labels, grey_labels: the labels of each tissue in it, as numbers or segments' names.
        threshold: the least fraction of tissue in a voxel of the domain.
        spacing: a length. The maps are first resampled to cubes of this side.
        slice: keep only the nearest layer of voxels, as a 2D domain, as in `{"z": 30}`.
        include: a mask of voxels that are tissue whatever the maps say, such as a tumour; or a list
            of masks, of which a registration leaves out the first.
        register_to: a patient's skull-stripped scan or brain mask, onto which the maps are moved.
            `include` and `tensor` are then in the patient's frame.
        tensor: diffusion tensors, which multiply the motility after scaling to a trace of 3.
        tensor_convention: the tool that wrote them: "fsl", "mrtrix", "ants" or "dipy". A NRRD
            file of tensors needs none.
        tensor_frame: "fsl", "voxel" or "world", if their axes are not that tool's usual ones.
        millimetre: one millimetre in the unit of length wanted.
        comm: the MPI ranks that share the domain.
        dura: whether the falx and the tentorium are walls, as they are by default in an `atlas`.

    Example:
        >>> whole = meshes.brain("white.nii", "grey.nii")
        >>> layer = meshes.brain("white.nii", "grey.nii", slice={"z": 1})
        >>> print(round(whole.measure), "mm³ and", round(layer.measure), "mm²")
        64000 mm³ and 1600 mm²
    """
    threshold = number("threshold", positive("threshold", threshold), 0, 1)
    given = [white is not None or grey is not None, atlas is not None, labels is not None]
    if sum(given) != 1 or (white is None) != (grey is None):
        raise InputError("A brain needs one of: white and grey, atlas, or labels.")
    if (labels is not None) != bool(white_labels or grey_labels):
        raise InputError("labels goes with white_labels and grey_labels: give both or neither.")
    if tensor is None and tensor_convention is not None:
        raise InputError("tensor_convention goes with tensor. Give both or neither.")

    if dura and atlas is None:
        raise InputError("Only the atlas knows where the dura lies. Leave dura out.")
    masks: Sequence[Any] = include if isinstance(include, list | tuple) else [include]

    def read() -> Tissue:
        if atlas is not None:
            return maps.from_atlas(atlas, threshold, millimetre, dura is not False)
        if labels is not None:
            image = as_image(labels, millimetre)
            return maps.from_labels(image, white_labels, grey_labels, threshold)
        assert white is not None and grey is not None
        return maps.from_maps(as_image(white, millimetre), as_image(grey, millimetre), threshold)

    def prepare() -> tuple[Tissue, Tissue, Image, list[Notice]]:
        """The tissue as given and at the spacing, the voxels that are cells, and the warnings."""
        tissue = read()
        lesions = [as_mask(as_image(mask, millimetre)) for mask in masks if mask is not None]
        if register_to is not None:
            tissue = _moved(tissue, register_to, next(iter(lesions), None), millimetre)
        if lesions:
            tissue = tissue.including(*lesions)
        warnings = list(tissue.warnings)
        if tensor is not None:
            image = as_image(tensor, millimetre, components=True)
            image = world_tensors(image, tensor_convention, tensor_frame, tissue.scan)
            tissue = replace(tissue, tensor=image)
            warnings = [*warnings, *image.warnings]
        sides = tissue.scan.voxel_size
        if spacing is None or np.allclose(positive("spacing", spacing), sides, 1e-5, 0):
            return tissue, tissue, tissue.scan, warnings
        resampled, mask = _resampled(tissue, spacing)
        return tissue, resampled, mask, warnings + bridging(tissue.scan, mask)

    original, tissue, mask, warnings = once_a_host(comm, prepare, register_to is not None)
    layer = _layer(mask, slice) if slice or 1 in original.scan.shape else None
    grid = _voxels(mask, layer, comm)
    grid.tissue, grid.warnings = tissue, warnings
    grid.coarsening = Coarsening(
        grid.spacing, partial(_coarser, original, mask.voxel_size, layer, comm)
    )
    return grid


def _resampled(tissue: Tissue, sides: float | Array) -> tuple[Tissue, Image]:
    tissue = tissue.resampled(sides)
    return tissue, tissue.white.with_data(tissue.inside())


def _moved(tissue: Tissue, onto: Scan, lesion: Image | None, millimetre: float) -> Tissue:
    from .registration import registered

    scan = as_image(onto, millimetre)
    return registered(tissue, as_mask(scan) if scan.notes.segments else scan, lesion, millimetre)


def _coarser(given: Tissue, sides: Array, layer: tuple[int, int] | None, comm: Comm) -> Domain:
    """On voxels of twice these `sides`. A slice keeps its thickness, and so its anatomy."""
    wider = sides * [1 if layer and layer[0] == k else 2 for k in range(3)]

    def resample() -> tuple[Image, Image, Image]:  # the rest of the tissue is shared already
        tissue, mask = _resampled(given, wider)
        return tissue.white, tissue.grey, mask

    white, grey, mask = once_a_host(comm, resample)
    grid = _voxels(mask, layer, comm)
    grid.tissue = replace(given, white=white, grey=grey)
    grid.coarsening = Coarsening(grid.spacing, partial(_coarser, given, wider, layer, comm))
    return grid


def _layer(mask: Image, where: Mapping[str, float] | None) -> tuple[int, int]:
    """The voxel axis and the index of a slice. An image of one layer is a slice already."""
    if not where:
        return mask.shape.index(1), 0
    if len(where) != 1 or (name := next(iter(where))) not in ("x", "y", "z"):
        raise InputError("slice needs one of x, y and z with a position, as in {z = 30}.")
    normal = "xyz".index(name)
    axis = int(np.argmax(np.abs(mask.steps[:, normal]) / mask.voxel_size))
    middle = (np.array(mask.shape) - 1) / 2
    offset = number("slice", where[name]) - mask.centers(middle)[normal]
    index = round(middle[axis] + offset / mask.steps[axis, normal])
    if not 0 <= index < mask.shape[axis]:
        raise InputError(f"The slice {name} = {where[name]:g} is outside the image. Move it.")
    return axis, index


def _squared(steps: Array) -> Array:
    """A voxel's edges, less a single-precision affine's shear, which would fill K with noise."""
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    left, stretch, right = np.linalg.svd(steps / lengths)
    return lengths * (left @ right) if 0 < np.abs(stretch - 1).max() < 2e-6 else steps


def _voxels(mask: Image, layer: tuple[int, int] | None, comm: Comm) -> Grid:
    flags = mask.data
    origin = mask.origin
    steps = _squared(mask.steps)
    thickness = 0.0
    if layer is not None:
        axis, index = layer
        flags = flags.take(index, axis)
        origin = origin + (index + 0.5) * steps[axis]
        steps = np.delete(steps, axis, 0)
        thickness = float(mask.voxel_size[axis])
    if not flags.any():
        raise InputError(
            f"{mask.name}: no voxel is tissue. Check the maps or labels, the threshold, and any "
            "spacing or slice."
        )
    check_size(
        "NODES", np.count_nonzero(flags) / comm.size, "nodes on one rank", "Use a larger spacing"
    )
    return Grid(comm, flags.shape, origin, steps, flags, thickness)


def _overlaid(build: Callable[[], Domain], brain: Domain) -> Domain:
    return with_tissue(build(), brain)


def with_tissue(domain: Domain, brain: Domain) -> Domain:
    """A copy of a domain, with the tissue maps of a brain laid on it.

    The maps then set the motility in the domain. It gets a warning if under 70% of it is in tissue.

    Args:
        domain: a shape or a mesh, in the brain's frame and unit of length.
        brain: a domain from `brain`.

    Example:
        >>> brain = meshes.brain("white.nii", "grey.nii")
        >>> block = meshes.with_tissue(meshes.box([10, 10, 10], spacing=1), brain)
        >>> print(round(block.measure), block.tissue.white.at(np.array([[5, 5, 5]])))
        1000 [1.]
    """
    if brain.tissue is None or domain.radial:
        raise InputError("Tissue maps come from a brain, and cannot be laid on a radius alone.")
    inside = domain.cell_values(brain.tissue.scan) >= 0.5
    overlap = float(allreduce(domain.comm, domain.shares()[inside].sum())) / domain.measure
    mesh_span, tissue_span = (d.extent.round(1).tolist() for d in (domain, brain))
    extents = f"The mesh spans {mesh_span} and the tissue {tissue_span}."
    if not overlap:
        raise InputError(
            f"No part of the mesh lies in the tissue. {extents} Check their units and registration."
        )
    overlaid = copy.copy(domain)
    overlaid.tissue = brain.tissue
    for cached in ("sides", "walls"):  # which were those of other tissue
        vars(overlaid).pop(cached, None)
    overlaid.warnings = domain.warnings + brain.warnings
    overlaid.tissue_is_overlaid = True
    if coarsening := domain.coarsening:
        overlaid.coarsening = replace(
            coarsening, coarser=partial(_overlaid, coarsening.coarser, brain)
        )
    if overlap < 0.7:
        overlaid.warnings.append(notice("mesh-outside-tissue", share=overlap, extents=extents))
    elif domain.dimension == 3 and domain.measure < 1e-4 * brain.measure:
        overlaid.warnings.append(notice("tiny-mesh", extents=extents))
    return overlaid
