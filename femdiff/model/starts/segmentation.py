"""A tumour's segmentation, and the starting density that matches it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import meshes.notices
from meshes import Domain, Image, InputError
from meshes.errors import number, positive
from meshes.image import Label
from meshes.parallel import Array, any_rank, on_root
from meshes.scans.reading import as_image, is_nibabel
from meshes.tissue import Tissue

from ...notices import Notice, notice
from ..equation import Model
from ..frame import open_weights
from ..kinetics import survey
from ..thresholds import CORE, OEDEMA, check_densities, logit
from .correction import fit_outlines
from .distances import Confinement, Distances
from .front import REACH, Front, depth_images
from .initial import Start
from .sizes import ball_radius

_EMPTY = -25.0  # the logit below which the density is zero


@dataclass(frozen=True, eq=False)
class Segmentation(Start):
    """The core and the oedema of a tumour, as they are labelled in an image.

    It serves as the `initial` of `solve` in a domain with tissue maps, or as the `follow_up` of an
    `Output`. As a start, it is a smooth density that equals `core_density` on the outline of the
    core and `oedema_density` on that of the whole tumour. Between and beyond the outlines,
    log(ρ / (1 − ρ)) is linear in the distance, which outside is measured through tissue.

    Args:
        image: the map of labels, from `meshes.read_image`, or as a nibabel image in millimetres.
        core_labels, oedema_labels: the labels of each part, as numbers or as the names of
            segments. Give at least one of the two.
        core_density, oedema_density: ρ on the two outlines.
        falloff: the distance in white matter over which the tail falls by a factor of e. By
            default it is the width of the model's own leading edge, √(D(0)/r), since a longer
            tail would speed the front up.
        cavity_labels: the labels of a resection's cavity, which is empty and has a closed wall.
        front: whether to use the profile of the model's own travelling front instead, as a
            calibration does. It takes no `falloff`.
        oedema_shift, core_shift: how far that front's outlines lie outside the image's, as lengths.

    Attributes:
        lesion: a mask of the tumour and any cavity. Give it to `meshes.brain` as `include`.

    Example:
        >>> image = meshes.read_image("tumour.nii")
        >>> seen = femdiff.Segmentation(image, core_labels=[1], oedema_labels=[2])
        >>> brain = meshes.brain("white.nii", "grey.nii", include=seen.lesion)
        >>> model = femdiff.Model(femdiff.ContactLaw(0.95, "fcc", diffusivity=0.13), growth=0.025)
        >>> series = femdiff.solve(model, brain, initial=seen, times=1).series
        >>> round(series["diameter_0.8"][0]), round(series["diameter_0.16"][0])  # mm, at the start
        (12, 20)
    """

    image: Image
    core_labels: Sequence[Label] = ()
    oedema_labels: Sequence[Label] = ()
    core_density: float = CORE
    oedema_density: float = OEDEMA
    falloff: float | None = None
    cavity_labels: Sequence[Label] = ()
    front: bool = False
    oedema_shift: float = 0.0
    core_shift: float = 0.0

    def __post_init__(self) -> None:
        if is_nibabel(self.image):
            object.__setattr__(self, "image", as_image(self.image))
        if not isinstance(self.image, Image):
            raise InputError("A segmentation needs an Image. Read the file with meshes.read_image.")
        if not (self.core_labels or self.oedema_labels):
            raise InputError(
                "Name the core_labels, the oedema_labels or both, as data sets differ."
            )
        parts = {
            "core": self.core_labels,
            "oedema": self.oedema_labels,
            "cavity": self.cavity_labels,
        }
        for a, b in itertools.combinations(parts, 2):
            if both := set(self.numbers(parts[a])) & set(self.numbers(parts[b])):
                raise InputError(f"Label {min(both)} is listed as both {a} and {b}. Choose one.")
        check_densities(self.oedema_density, self.core_density)
        shifts = [number(key, getattr(self, key)) for key in ("oedema_shift", "core_shift")]
        if any(shifts) and not self.front:
            raise InputError(
                "Only a front's outlines can be shifted. Add front, or drop the shifts."
            )
        if self.falloff is not None:
            positive("falloff", self.falloff)
            if self.front:
                raise InputError("A front has a tail of its own. Give either front or falloff.")

    @property
    def _labels(self) -> list[Label]:
        return [*self.core_labels, *self.oedema_labels, *self.cavity_labels]

    def _lacks(self, label: Label) -> bool:
        """Whether it names a segment that is not there, as when a follow-up has no core left."""
        names = [segment.name.casefold() for segment in self.image.notes.segments.values()]
        named = isinstance(label, str) and label.strip().casefold() not in names
        return named and bool(names or not self.image.data.any())

    def numbers(self, labels: Sequence[Label]) -> list[int]:
        return self.image.label_numbers([label for label in labels if not self._lacks(label)])

    def require_tumour(self) -> None:
        """A start needs one. A follow-up without one is a complete response."""
        self.image.label_numbers(self._labels)  # refuses a wrong name
        if not self.tumour.data.any():
            raise InputError(
                self._absent or f"{self.image.name} holds no tumour. Correct its labels."
            )

    @cached_property
    def _absent(self) -> str:
        keys = "core_labels and oedema_labels" + (
            ", or cavity_labels" if self.cavity_labels else ""
        )
        return self.image.absent_labels(self.numbers(self._labels), keys)

    @property
    def warnings(self) -> list[Notice]:
        image = self.image
        warnings = [*self.lesion.warnings]  # the file's, and those of the structures chosen
        others = np.unique(image.data[self.lesion.data == 0] if not image.notes.draw else [])
        numbers = others.round().astype(int).tolist()
        segments = image.notes.segments
        unnamed = [segments[k].name if k in segments else k for k in numbers if k][:40]
        # A list may well hold labels that a file lacks, so long as it misses none that it has.
        if self._absent and unnamed:
            warnings.append(meshes.notices.notice("absent-labels", text=self._absent))
        lacking = [*filter(self._lacks, [*self.core_labels, *self.oedema_labels])]
        if lacking and image.data.any():
            warnings.append(notice("absent-segments", name=image.name, segments=lacking))
        if unnamed:
            warnings.append(notice("unlisted-labels", name=image.name, labels=unnamed))
        return warnings

    @cached_property
    def core(self) -> Image:
        return self.image.select(self.numbers(self.core_labels))

    @cached_property
    def tumour(self) -> Image:
        """The core and the oedema together."""
        return self.image.select(self.numbers([*self.core_labels, *self.oedema_labels]))

    @cached_property
    def cavity(self) -> Image | None:
        return self.image.select(self.numbers(self.cavity_labels)) if self.cavity_labels else None

    @cached_property
    def lesion(self) -> Image:
        """The tumour and any cavity. Give it to `meshes.brain` to `include`."""
        return self.image.select(self.numbers(self._labels)) if self.cavity else self.tumour

    def cavity_in(self, domain: Domain) -> Array | None:
        """A flag for each cell of the cavity, if the domain has any."""
        if self.cavity is None:
            return None
        flags = domain.cell_values(self.cavity) > 0.5
        return flags if any_rank(domain.comm, flags) else None

    def cavities(self, domain: Domain) -> tuple[Array | None, Array | None]:
        """Its own cavity, and where an earlier one lasts: nowhere, if it has labels for its own."""
        if self.cavity is not None:
            return self.cavity_in(domain), None
        return None, domain.cell_values(self.tumour) <= 0.5

    @cached_property
    def radii(self) -> dict[str, float]:
        """Of balls with the volumes of the outlined parts."""
        return {name: ball_radius(part.volume()) for name, (part, _) in self.outlines().items()}

    @property
    def is_empty(self) -> bool:
        return not self.tumour.data.any()

    @cached_property
    def center(self) -> Sequence[float]:  # type: ignore[override]
        self.require_tumour()
        return self.tumour.middle()

    @property
    def innermost(self) -> str:
        """The name of the innermost of its `outlines`, which counts as a recurrence."""
        return "core" if "core" in self.outlines() else "tumour"

    def outlines(self) -> dict[str, tuple[Image, float]]:
        """Each outlined part that has labels, and the density on its outline."""
        parts = {
            "tumour": (self.tumour, self.oedema_density),
            "core": (self.core, self.core_density),
        }
        given = {"tumour": self.oedema_labels, "core": self.core_labels}
        return {name: part for name, part in parts.items() if given[name]}

    def _tissue(self, domain: Domain) -> Tissue:
        self.require_tumour()
        if domain.tissue is None:
            raise InputError("A start from a segmentation needs a domain with tissue maps.")
        return domain.tissue

    def on(self, domain: Domain, model: Model) -> Array:
        tissue = self._tissue(domain)
        if self.front:
            front = self.front_on(domain, self.depths(domain, model.grey_ratio))
            levels = self.oedema_density, self.core_density
            shifts = self.oedema_shift, self.core_shift
            density = front.density(model, domain, levels, shifts)
            return Confinement(domain)(density) * (open_weights(domain, self.cavity_in(domain)) > 0)
        falloff = self.falloff
        if falloff is None:
            growth = survey(model, domain, [0.0]).typical
            width = math.sqrt(model.law.leading / growth) if growth else 0.0
            falloff = max(width, tissue.scan.voxel_size.min() / 2)
        logits = on_root(domain.comm, lambda: self._logits(tissue, falloff, model.grey_ratio))
        at_cells = domain.cell_values(logits)
        cavity = self.cavity_in(domain)
        if cavity is not None:
            at_cells = np.where(cavity, 0, at_cells)
        cells = np.flatnonzero(at_cells)
        if not any_rank(domain.comm, cells.size):
            raise InputError(f"{self.image.name}: the tumour is far from the domain. Check both.")
        above = domain.lump(at_cells[cells], cells) / np.maximum(
            open_weights(domain, cavity), 1e-300
        )
        density = np.where(above > 0, 1 / (1 + np.exp(-_EMPTY - above)), 0)
        outlines = [
            (part.on_grid_of(tissue.scan, nearest=True), level)
            for part, level in self.outlines().values()
        ]
        return Confinement(domain)(fit_outlines(domain, density, outlines, cavity))

    def _logits(self, tissue: Tissue, falloff: float, grey_ratio: float) -> Image:
        """log(ρ / (1 − ρ)) less `_EMPTY`, around the tumour. It is linear in distance."""
        near = Distances(tissue, self.tumour, self.core, self.cavity, -_EMPTY * falloff)
        inside = near.inside
        tumour = near.tumour
        core = near.core
        high, low = logit([self.core_density, self.oedema_density]).tolist()
        edge = low if self.oedema_labels else high
        logits = edge - near.beyond(grey_ratio) / falloff
        inner = near.to(inside & ~tumour)
        if core.any():
            outer = near.to(core)
            between = low + (high - low) * inner / (np.abs(inner) + np.abs(outer))
            logits[core] = (high + near.to(inside & ~core) / falloff)[core].clip(max=-_EMPTY)
        else:
            between = low + 0.9 * (high - low) * -np.expm1(-inner / (3 * falloff))
        logits[tumour & ~core] = between[tumour & ~core]
        return near.image(np.maximum(logits - _EMPTY, 0))

    def depths(self, domain: Domain, grey_ratio: float) -> list[Image]:
        """What `front_on` takes, for any domain with this one's tissue."""
        tissue = self._tissue(domain)
        parts = self.tumour, self.core, self.cavity, REACH * tissue.scan.millimetre
        return on_root(domain.comm, lambda: depth_images(Distances(tissue, *parts), grey_ratio))

    def front_on(self, domain: Domain, depths: Sequence[Image]) -> Front:
        return Front.of(domain.points, depths, bool(self.oedema_labels), bool(self.core.data.any()))
