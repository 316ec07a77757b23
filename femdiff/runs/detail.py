"""Images that keep what a scan shows and a coarser mesh cannot hold.

A forecast that changes little would otherwise lose to its own last scan, by the mesh alone. So the
mesh gives only the change: its image is corrected, in logit ρ, by the least amount that made its
start give back the scan. That correction fades as exp(−D t / h²) on a mesh of spacing h.
"""

import math

import numpy as np

from meshes.parallel import Array
from meshes.scans.segments import box_around

from ..model.assimilation import Assimilation
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.thresholds import logit
from ..results.images import cavity_voxels, rasterize
from ..results.scores import flags_on

_MARGIN = 0.5  # in logit ρ, between an outline and the voxels on either side
_LEAST = 1e-9


class Detail:
    """Corrects the images of a problem. Collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._corrections: dict[int, tuple[Array, Array, Array, Array]] = {}

    def _correction_for(self, number: int) -> tuple[Array, Array, Array, Array]:
        """Flat indices of voxels and of the meshed ones that they follow, shifts, and cavity."""
        from scipy import ndimage

        event = self._problem.treatments[number]
        domain = self._problem.domain
        assert isinstance(event, Assimilation) and event.detail and domain.tissue
        scan = domain.tissue.scan
        seen = event.detail
        start = event.state(domain, None)
        image = rasterize(domain, scan, start)
        box = box_around(flags_on(scan, seen.lesion) | (image >= seen.oedema_density / 2))
        places = np.arange(image.size).reshape(image.shape)[box]
        nearest = ndimage.distance_transform_edt(image[box] == 0, scan.voxel_size, False, True)
        logits = logit(image[box][tuple(nearest)].astype(float).clip(_LEAST, 1 - _LEAST))
        wanted = logits.copy()
        for part, level in seen.outlines().values():
            inside = flags_on(scan, part)[box]
            edge = float(logit([level])[0])
            wanted[inside] = np.maximum(wanted[inside], edge + _MARGIN)
            wanted[~inside] = np.minimum(wanted[~inside], edge - _MARGIN)
        changed = (wanted != logits) | (image[box] == 0)
        changed &= (image[box] > 0) | flags_on(scan, seen.tumour)[box]
        cavity = cavity_voxels(domain, scan, start.cavity)
        return places[changed], places[tuple(nearest)][changed], (wanted - logits)[changed], cavity

    def __call__(self, time: float, frame: Frame, image: Array) -> Array:
        """Of the frame at that time."""
        problem = self._problem
        domain = self._problem.domain
        taken = [
            (number, event)
            for number, event in enumerate(problem.treatments)
            if isinstance(event, Assimilation) and event.times[0] < time
        ]
        assert domain.tissue
        scan = domain.tissue.scan
        coarser = domain.spacing > 1.01 * scan.voxel_size.mean() and domain.dimension == 3
        if not (taken and coarser and (seen := taken[-1][1].detail) and not seen.is_empty):
            return image
        number, event = taken[-1]
        if number not in self._corrections:
            self._corrections[number] = self._correction_for(number)
        voxels, followed, shifts, earlier = self._corrections[number]
        spread = event.pace * problem.model.law.peak * (time - event.times[0])
        factors = np.exp(shifts * math.exp(-spread / domain.spacing**2))
        image = np.ascontiguousarray(image)
        density = image.flat[followed].astype(float)
        image.flat[voxels] = density * factors / (1 + density * (factors - 1))
        image[cavity_voxels(domain, scan, frame.cavity) & ~earlier] = 0
        return image
