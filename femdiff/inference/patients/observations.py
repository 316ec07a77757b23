"""What a patient's scans are to a search, whether they are segmentations or sizes alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, logit

from meshes import Domain, InputError
from meshes.parallel import Array, on_root

from ...model.assimilation import Cavities, Scan, frame_with
from ...model.equation import Model
from ...model.frame import Frame
from ...model.starts.distances import Confinement
from ...model.starts.front import Front, Rim
from ...model.starts.segmentation import Segmentation
from ...model.starts.sizes import Sizes, ball_radius
from ...model.volumes import volumes_of
from .noise import IntervalNoise, Patches
from .outlines import Observed, Outlines

PARTS = "tumour", "core"
Levels = Mapping[str, float]  # the density on each part's outline
THRESHOLD = 0.3  # the deviation of the logit of the density on an outline
BEND = 0.15  # the deviation of a scan's profile from that of the model's front
_COARSEST = 4.6  # mm


def scanned_radii(scan: Scan) -> list[float]:
    """Of each part, or NaN for one that was not measured."""
    return [scan.radii.get(part, np.nan) for part in PARTS]


def levels_of(scan: Scan, tumour: float = 0.0, core: float = 0.0) -> dict[str, float]:
    """The densities on the outlines, with these many deviations added to their logits."""
    logits = logit([scan.oedema_density, scan.core_density]) + THRESHOLD * np.array([tumour, core])
    moved = expit(logits)
    return {"tumour": float(min(moved[0], 0.9 * moved[1])), "core": float(moved[1])}


def meshes_up_to(domain: Domain, millimetre: float) -> list[Domain]:
    """Those of a search, from coarse to fine. A radius is cheap enough as it is."""
    coarsening = None if domain.radial else domain.coarsening
    if coarsening is None or coarsening.spacing * coarsening.ratio > _COARSEST * millimetre:
        return [domain]
    try:
        return [*meshes_up_to(coarsening.coarser(), millimetre), domain]
    except InputError:
        return [domain]


def radii_of(domain: Domain, frame: Frame, levels: Levels) -> Array:
    """Of balls with the volumes of the parts."""
    return ball_radius(np.array(volumes_of(domain, frame, list(levels.values()))))


class Observation(Protocol):
    def residuals(self, frame: Frame, levels: Levels) -> Array:
        """How far each patch of the state's outlines lies outside the scan's."""


@dataclass(frozen=True)
class _Radii:
    """Each outline is one patch."""

    radii: Mapping[str, float]
    domain: Domain

    def residuals(self, frame: Frame, levels: Levels) -> Array:
        measured = {name: levels[name] for name in self.radii}
        return radii_of(self.domain, frame, measured) - list(self.radii.values())


class Visit:
    """A scan as the start of an interval, and as the observation that ends one. Collective.

    What takes long is found once for each mesh.

    Args:
        time: counts from the first scan.
        domain: the finest mesh.
        earlier: the scans before it.
    """

    def __init__(
        self,
        time: float,
        scan: Scan,
        domain: Domain,
        model: Model,
        earlier: Sequence[Scan],
        millimetre: float,
    ) -> None:
        self.time = time
        self.scan = scan
        self._domain = domain
        self._earlier = earlier
        self._grey_ratio = model.grey_ratio
        self._millimetre = millimetre
        self.cavities = cache(self._cavities)
        self.observation = cache(self._observation)
        self._front = cache(self._front_on)

    @cached_property
    def _depths(self) -> Any:
        assert isinstance(self.scan, Segmentation)
        return self.scan.depths(self._domain, self._grey_ratio)

    def _cavities(self, domain: Domain) -> Cavities:
        return self.scan.cavities(domain)

    def _front_on(self, domain: Domain) -> tuple[Front, Confinement]:
        if isinstance(self.scan, Sizes):
            return self.scan.front_on(domain), Confinement(domain)
        return self.scan.front_on(domain, self._depths), Confinement(domain)

    def front_at(self, points: Array) -> Front:
        """Of a segmentation with both parts."""
        return Front.of(points, self._depths, True, True)

    def state(
        self,
        model: Model,
        levels: Levels,
        shifts: Sequence[float],
        bend: float,
        domain: Domain,
        earlier: Array | None,
    ) -> Frame:
        """The model's front between the outlines, as `Front.density` describes it."""
        density = np.zeros(len(domain.points))
        if not self.scan.is_empty:
            front, confined = self._front(domain)
            density = confined(front.density(model, domain, [*levels.values()], shifts, bend))
        return frame_with(domain, density, self.cavities(domain), earlier)

    @cached_property
    def rim(self) -> Rim | None:
        """None unless it has both parts. After surgery, it is no longer that of a free tumour."""
        scan = self.scan
        tissue = self._domain.tissue
        if not (len(scan.radii) == len(PARTS) and scan.radii["core"]):
            return None
        if isinstance(scan, Sizes):
            width = scan.radii["tumour"] - scan.radii["core"]
            return Rim(width, np.ones(1), np.zeros(1)) if width > self._domain.spacing else None
        assert tissue
        return Rim.of(self._depths, tissue) if self.cavities(self._domain)[0] is None else None

    @cached_property
    def observed(self) -> Observed:
        scan: Any = self.scan
        earlier: Any = self._earlier
        tissue = self._domain.tissue
        assert tissue
        return on_root(self._domain.comm, lambda: Observed(scan, tissue, earlier))

    def _observation(self, domain: Domain, softness: float) -> Observation:
        """Softer on a coarse mesh, to feel an outline from far away."""
        if isinstance(self.scan, Sizes):
            return _Radii(self.scan.radii, domain)
        return Outlines(self.observed, domain, softness * (1 if domain is self._domain else 2))

    @cached_property
    def noise(self) -> IntervalNoise:
        if isinstance(self.scan, Sizes):
            patches = dict.fromkeys(self.scan.radii, Patches(np.zeros((1, 3)), np.ones(1)))
        else:
            patches = self.observed.patches
        return IntervalNoise(patches, self.scan.radii, self._millimetre)
