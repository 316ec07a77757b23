"""Where the images of a problem lie, against its domain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meshes import Domain, Image
from meshes.domain import Sampler
from meshes.overlap import Overlap, cut_off, overlap

from ..notices import Notice, notice
from .problem import Problem
from .starts.segmentation import Segmentation

_BROAD = 0.2  # A field that covers this share of the domain may well reach far beyond it.


@dataclass(frozen=True)
class Placement:
    """The shares outside the domain of each image, by its key in a case, and any warnings."""

    overlaps: dict[str, Overlap]
    warnings: list[Notice]

    def shares(self) -> dict[str, dict[str, float]]:
        return {
            key: {"tissue": o.tissue, "brain": o.brain, "view": o.view}
            for key, o in self.overlaps.items()
        }


def _voxels(domain: Domain, image: Image) -> Image:
    """A mesh as coarse voxels, one layer thick if it is flat, for `image` to be held against."""
    from scipy.ndimage import binary_dilation

    low, high = np.pad(domain.extent, ((0, 0), (0, 3 - domain.axes)))
    shape = np.where(high > low, 32, 1)
    steps = np.where(high > low, (high - low) / shape, image.voxel_size.max())
    affine = np.diag([*steps, 1])
    affine[:3, 3] = np.where(high > low, low + steps / 2, low)
    box = Image(np.ones(shape, bool), affine)
    if domain.uniform or domain.dimension < domain.axes:
        return box
    inside = Sampler(domain, box.centers(np.argwhere(box.data))).inside.reshape(shape)
    return box.with_data(binary_dilation(inside)) if inside.any() else box


def _images(problem: Problem, follow_up: Segmentation | None) -> Iterator[tuple[str, str, object]]:
    """The key, the role and the value of whatever may be an image."""
    yield "model.growth", "field", problem.model.growth
    yield "model.motility", "field", problem.model.motility
    if problem.segmentation:
        yield "initial", "outline", problem.segmentation.tumour
    else:
        yield "initial", "density", problem.initial
    for population in problem.model.populations:
        yield f"{population.name}.initial", "density", population.initial
    yield "follow_up", "outline", follow_up and follow_up.tumour
    for number, treatment in enumerate(problem.treatments, 1):
        roles = {"mask": "cavity" if treatment.removes else "beam", "dose_map": "dose"}
        for name, image in treatment.images().items():
            yield f"treatment.{number}", roles[name], image


def _verdict(shares: Overlap, role: str, in_brain: bool, remedy: str) -> list[Notice]:
    if shares.covers < _BROAD or (role == "outline" and in_brain):
        # Beams pass through the skull on their way.
        return shares.verdict(0.3 if role in ("beam", "dose") else 0.05, remedy=remedy)
    if role == "cavity" and in_brain and shares.covers > 0.6:
        return [notice("large-resection", name=shares.name, share=shares.covers)]
    if role == "outline" or (role == "cavity" and in_brain):
        return shares.verdict(refused=1)
    return []


def place(problem: Problem, follow_up: Segmentation | None) -> Placement:
    """Raises an InputError for an image that lies mostly outside the domain. Collective."""
    domain = problem.domain
    found = Placement({}, [])
    for key, role, image in _images(problem, follow_up):
        if not isinstance(image, Image) or domain.radial:
            continue
        maps = domain.tissue and domain.tissue.outline
        remedy = domain.tissue.remedy if domain.tissue else ""
        if key == "follow_up":
            remedy = "If the patient lay differently, give that visit's own follow_up.brain."
        references = [maps] if maps else []
        if not maps or domain.tissue_is_overlaid:
            references.append(_voxels(domain, image))
        if role in ("field", "density", "dose"):
            found.warnings.extend(cut_off(image, references[-1]))
            image = image.with_data((image.data >= image.data.max() / 2) & (image.data > 0))
        for reference in references if role != "field" else ():
            if shares := overlap(image, reference):
                found.overlaps[key] = max(
                    shares, found.overlaps.get(key, shares), key=lambda o: o.brain
                )
                found.warnings.extend(_verdict(shares, role, reference is maps, remedy))
    return found
