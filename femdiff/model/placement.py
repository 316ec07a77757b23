"""Where the images of a problem lie, against its domain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meshes import Domain, Image
from meshes.overlap import Overlap, cut_off, overlap

from .equation import Model
from .initial import Initial
from .segmentation import Segmentation
from .treatment import Radiation, Resection, Treatment

_BROAD = 0.2  # A field that covers this share of the domain may well reach far beyond it.


@dataclass(frozen=True)
class Placement:
    """The shares outside the domain of each image, by its key in a case, and any warnings."""

    overlaps: dict[str, Overlap]
    warnings: list[str]

    def shares(self) -> dict[str, dict[str, float]]:
        return {
            key: {"tissue": o.tissue, "brain": o.brain, "view": o.view}
            for key, o in self.overlaps.items()
        }


def _tissue(domain: Domain, image: Image) -> Image:
    """The voxels of the maps, or else the domain's box, one layer thick if that is flat."""
    if domain.tissue:
        return domain.tissue.mapped or domain.tissue.scan
    low, high = np.pad(domain.extent, ((0, 0), (0, 3 - domain.axes)))
    shape = np.where(high > low, 32, 1)
    steps = np.where(high > low, (high - low) / shape, image.voxel_size.max())
    affine = np.diag([*steps, 1])
    affine[:3, 3] = np.where(high > low, low + steps / 2, low)
    return Image(np.ones(shape, bool), affine)


def _images(
    model: Model, initial: Initial, treatments: list[Treatment], follow_up: Segmentation | None
) -> Iterator[tuple[str, str, object]]:
    """The key, the role and the value of whatever may be an image."""
    yield from (
        ("model.growth", "field", model.growth),
        ("model.motility", "field", model.motility),
    )
    yield (
        "initial",
        *(
            ("outline", initial.tumour)
            if isinstance(initial, Segmentation)
            else ("density", initial)
        ),
    )
    yield "follow_up", "outline", follow_up and follow_up.tumour
    for number, given in enumerate(treatments, 1):
        if isinstance(given, Resection | Radiation):
            yield f"treatment.{number}", given.kind, given.mask
            yield f"treatment.{number}", "dose", getattr(given, "dose_map", None)


def place(
    domain: Domain,
    model: Model,
    initial: Initial,
    treatments: list[Treatment],
    follow_up: Segmentation | None,
) -> Placement:
    """Raises an InputError for an image that lies mostly outside the domain. Collective."""
    found = Placement({}, [])
    for key, role, image in _images(model, initial, treatments, follow_up):
        if not isinstance(image, Image) or domain.radial:
            continue
        tissue = _tissue(domain, image)
        if role in ("field", "density", "dose"):
            found.warnings.extend(cut_off(image, tissue))
            image = image.with_data((image.data >= image.data.max() / 2) & (image.data > 0))
        if role == "field" or not (shares := overlap(image, tissue)):
            continue
        found.overlaps[key] = shares
        if role == "outline" or shares.covers < _BROAD:
            # Beams pass through the skull on their way.
            found.warnings.extend(shares.verdict(0.3 if role in ("radiation", "dose") else 0.05))
        elif role == "resection" and domain.tissue:
            found.warnings.extend(shares.verdict(refused=1))
    return found
