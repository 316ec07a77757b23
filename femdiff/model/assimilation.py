"""Scans as events of a march: the state is replaced by what each one shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meshes import Domain
from meshes.parallel import Array, any_rank

from .equation import Model
from .events import Jump, Treatment
from .frame import Frame, open_weights
from .starts.segmentation import Segmentation
from .starts.sizes import Sizes

Scan = Segmentation | Sizes
Cavities = tuple[Array | None, Array | None]  # a scan's own, and where an earlier one lasts


def frame_with(domain: Domain, density: Array, cavities: Cavities, earlier: Array | None) -> Frame:
    """A scan's state, where the cavity before it was `earlier`."""
    cavity, lasting = cavities
    if earlier is not None and lasting is not None:
        cavity = earlier & lasting
    if cavity is None or not any_rank(domain.comm, cavity):
        return Frame(density)
    return Frame(density * (open_weights(domain, cavity) > 0), cavity)


def frame_of(scan: Scan, model: Model, domain: Domain, earlier: Array | None) -> Frame:
    density = np.zeros(len(domain.points)) if scan.is_empty else scan.on(domain, model)
    return frame_with(domain, density, scan.cavities(domain), earlier)


@dataclass(frozen=True)
class ScanCavity(Treatment, listed=False):
    """The cavity that a scan shows is a resection, at the time of that scan."""

    times: Sequence[float]
    cells: Callable[[Domain], Array | None]

    kind = "cavity"
    is_scan = removes = True

    def apply(self, frame: Frame, domain: Domain) -> Jump:
        return Jump(cavity=self.cells(domain))


@dataclass(frozen=True)
class Assimilation(Treatment, listed=False):
    """The run starts anew from a scan, whose `state` depends on the cavity before it."""

    times: Sequence[float]
    state: Callable[[Domain, Array | None], Frame]
    pace: float = 1.0  # of growth and motility, from then on
    detail: Segmentation | None = None  # whose outlines the images are to keep

    kind = "scan"
    is_scan = True

    def apply(self, frame: Frame, domain: Domain) -> Jump:
        return Jump(_state=self.state(domain, frame.cavity))
