"""The domain that a case describes."""

from collections.abc import Sequence
from pathlib import Path

import meshes
from meshes import Domain, Image
from meshes.files.reading import in_millimetres
from meshes.parallel import Comm, on_root, once_a_host

from .. import units
from .complaints import about
from .schema import Case

_MAPS = {
    "white",
    "grey",
    "atlas",
    "labels",
    "white_labels",
    "grey_labels",
    "threshold",
    "register_to",
    "dura",
}
_TENSORS = {"tensor", "tensor_convention", "tensor_frame"}


def millimetre(case: Case) -> float:
    case.scale.require_real()
    return case.scale.convert("1 mm", units.LENGTH)


def image_of(case: Case, path: Path, comm: Comm) -> Image:
    return once_a_host(comm, lambda: meshes.read_image(path, millimetre(case)))


def _from_file(case: Case, path: Path, comm: Comm) -> Domain:
    given = case.domain
    scale = 1.0
    if given.mesh_unit:
        with about(case.path, "domain.mesh_unit"):
            scale = case.scale.factor(given.mesh_unit, units.LENGTH)
    elif on_root(comm, lambda: in_millimetres(path)) and case.units:
        scale = millimetre(case)
    return meshes.read_mesh(path, scale=scale, fill=given.fill, spacing=given.spacing, comm=comm)


def _own_geometry(case: Case, comm: Comm) -> Domain | None:
    """The domain, unless it takes its shape from tissue maps."""
    given = case.domain
    if given.mesh:
        return _from_file(case, given.mesh, comm)
    if given.size and given.spacing:
        return meshes.box(given.size, given.spacing, comm)
    if given.radius and given.spacing:
        shape = meshes.disk if given.shape == "disk" else meshes.ball
        return shape(given.radius, given.spacing, core=given.core, radial=given.radial, comm=comm)
    return None


def unbent_brain(case: Case, outline: Image, spacing: float, comm: Comm) -> Domain:
    """The case's maps with no tumour, moved onto a brain's outline and nothing within it."""
    keys = case.domain.model_dump(include=_MAPS)
    keys["register_to"] = outline
    return meshes.brain(**keys, spacing=spacing, millimetre=millimetre(case), comm=comm)


def build_domain(
    case: Case, comm: Comm, tumour: Image | None = None, later: Sequence[Image] = ()
) -> Domain:
    """The `tumour` and those of `later` visits count as tissue."""
    given = case.domain
    with about(case.path, "domain"):
        domain = _own_geometry(case, comm)
        if domain is not None and not given.has_tissue:
            return domain
        keys = _MAPS | _TENSORS | (set() if domain or given.smooth else {"spacing", "slice"})
        brain = meshes.brain(
            **given.model_dump(include=keys),
            include=[tumour, *later] if tumour else None,
            millimetre=millimetre(case),
            comm=comm,
        )
        if domain is not None:
            return meshes.with_tissue(domain, brain)
        if not given.smooth:
            return brain
        return meshes.smooth_brain(
            brain,
            given.spacing,
            fine_center=given.fine_center
            or next((start.center for start in case.starts if start.center), None)
            or (tumour.middle() if tumour else None),
            fine_radius=given.fine_radius,
            far_spacing=given.far_spacing,
        )
