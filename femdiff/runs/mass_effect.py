"""What a run records of its deformation: the clinical figures, the fields and the images."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from meshes import Domain, Image
from meshes.parallel import Array, allreduce, largest, shared_out, smallest

from ..model.body import Body
from ..model.deformation import SHOWN, Deformation
from ..storage.nifti import write_image, write_vectors

_FIGURES = WeakKeyDictionary[Deformation, dict[str, float]]()  # since many steps have the same one


def figures_of(body: Body, deformation: Deformation) -> dict[str, float]:
    """As the summary's `mechanics` has them."""
    if deformation in _FIGURES:
        return _FIGURES[deformation]
    mesh = body.mesh
    arrays = deformation.arrays
    in_tissue = mesh.lump(body.solid) > 0.5 * mesh.weights
    found = {
        "displacement": deformation.reach,
        "least_jacobian": smallest(mesh.comm, arrays["jacobian"][in_tissue]),
        "pressure": largest(mesh.comm, arrays["pressure"]),
    }
    if skull := body.skull:
        shifts = np.abs(deformation.at("displacement", skull.midline)[:, 0])
        found["midline_shift"] = float(shifts.max(initial=0))
        volumes = deformation.cell_volumes() @ skull.ventricles
        found["ventricles"] = float(allreduce(mesh.comm, volumes))
    return _FIGURES.setdefault(deformation, found)


def shown_on_nodes(deformation: Deformation) -> dict[str, Array]:
    """For the file of a saved time. A brain's own grid has the exact ones."""
    kind = float if deformation.mesh is deformation.domain else np.float32
    return for_paraview({name: each.astype(kind) for name, each in deformation.on_nodes.items()})


def for_paraview(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Whose vectors have three components."""
    shown = {name: arrays[name] for name in SHOWN}
    displacement = shown["displacement"]
    return shown | {"displacement": np.pad(displacement, ((0, 0), (0, 3 - displacement.shape[1])))}


def write_deformation(folder: Path, domain: Domain, deformation: Deformation) -> None:
    """The images of a brain. All but the displacement itself show it as it lies now."""
    tissue = domain.tissue
    assert tissue
    scan = tissue.scan
    inverse = deformation.inverse
    lattice = Image(inverse.data, inverse.affine, millimetre=scan.millimetre)
    points = lattice.all_centers()
    forward = deformation.at("displacement", points).reshape(inverse.data.shape)
    origins = points + inverse.data.reshape(-1, 3)

    def write_map(name: str, image: Image) -> None:
        moved = deformation.warp(scan, image.on_grid_of(scan).data)
        write_image(folder / f"deformed-{name}.nii.gz", scan, moved)

    jobs = [
        partial(write_map, "white", tissue.white),
        partial(write_map, "grey", tissue.grey),
        partial(write_vectors, folder / "displacement.nii.gz", lattice, forward),
        partial(write_vectors, folder / "displacement-inverse.nii.gz", lattice, inverse.data),
    ]
    for name in SHOWN[1:]:
        values = deformation.at(name, origins).reshape(lattice.shape).astype(np.float32)
        jobs.append(partial(write_image, folder / f"{name}.nii.gz", lattice, values))
    shared_out(domain.comm, jobs)
