"""Two targets of radiotherapy with one volume: the standard margin, and the model's own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Domain
from meshes.parallel import Array, on_root
from meshes.scans.segments import box_around

from ..model.assimilation import Assimilation, frame_of
from ..model.frame import Frame
from ..model.job import Output
from ..model.problem import Problem
from ..model.starts.segmentation import Segmentation
from ..model.thresholds import CORE, OEDEMA
from ..results import baselines
from ..results.images import cavity_voxels, rasterize
from ..results.result import Result
from ..results.scores import flags_on
from ..storage.nifti import write_shared


@dataclass(frozen=True, eq=False)
class Plans:
    """Arrays on the grid of the results.

    Attributes:
        targets: the flags of the "standard" plan and of the "model" plan.
        ranking: in (0, 1]. The model's plan is the voxels that rank highest.
        summary: their volume, the standard margin, and the part of the tumour that it lies around.
    """

    targets: dict[str, Array]
    ranking: Array
    summary: dict[str, Any]

    def write(self, folder: Path, domain: Domain) -> None:
        assert domain.tissue
        images = {f"plan-{name}": flags.view(np.uint8) for name, flags in self.targets.items()}
        images["plan-ranking"] = self.ranking
        files = {folder / f"{name}.nii.gz": data for name, data in images.items()}
        write_shared(domain.comm, domain.tissue.scan, files)


def visible(
    domain: Domain, frame: Frame, seen: Segmentation | None, levels: tuple[float, float]
) -> dict[str, Array]:
    """The tumour and the core of a state: those of its segmentation, or else above `levels`."""
    assert domain.tissue
    scan = domain.tissue.scan
    if seen:
        return {"tumour": flags_on(scan, seen.tumour), "core": flags_on(scan, seen.core)}
    density = rasterize(domain, scan, frame)
    return {"tumour": density >= levels[0], "core": density >= levels[1]}


def _planning(
    problem: Problem, output: Output, time: float
) -> tuple[Frame, Segmentation | None] | None:
    """The state that plans are made for, with its scan; None if nothing tells when that is."""
    from .arrival import grown

    taken = any(isinstance(t, Assimilation) and t.times[0] < time for t in problem.treatments)
    if output.last_scan and (taken or not output.follow_up):
        return frame_of(output.last_scan, problem.model, problem.domain, None), output.last_scan
    if problem.segmentation:
        return problem.start(), problem.segmentation
    if local := [min(t.times) for t in problem.treatments if t.is_instant and not t.is_scan]:
        return grown(problem, problem.start(), max(min(*local, time), 0)), None
    return None


def plans_of(problem: Problem, output: Output, result: Result, margin: float) -> Plans | None:
    """None if there is no visible tumour to draw a margin around. Collective."""
    from .arrival import priority

    domain = problem.domain
    tissue = problem.domain.tissue
    assert tissue
    scan = tissue.scan
    sides = tissue.scan.voxel_size
    time = output.follow_up_time or result.times[-1]
    if not (planning := _planning(problem, output, time)):
        return None
    state, seen = planning
    drawn = output.follow_up or seen
    levels = (drawn.oedema_density, drawn.core_density) if drawn else (OEDEMA, CORE)
    parts = visible(domain, state, seen, levels)
    parts["core"] |= flags_on(scan, seen.cavity if seen else None)
    around = "core" if parts["core"].any() else "tumour"
    if not parts[around].any():
        return None
    brain = (tissue.registration.brain if tissue.registration else scan).data > 0
    box = box_around(brain | parts[around])
    distance = on_root(domain.comm, lambda: baselines.distance_from(parts[around][box], sides))
    standard = np.zeros(scan.shape, dtype=bool)
    standard[box] = brain[box] & (distance <= margin * (1 + 1e-6))
    count = int(standard.sum())
    arrival = priority(problem, state, levels[0], 1.05 * count * scan.voxel_volume)
    cavity = cavity_voxels(domain, scan, result.frame(time).cavity)
    given = rasterize(domain, scan, arrival)[box], cavity[box], brain[box], distance, sides
    places = np.zeros(scan.shape, np.int32)
    places[box] = on_root(domain.comm, lambda: baselines.places_in_plan(*given))
    last = int(places.max())
    ranking = ((places + 1) / (last + 1)).astype(np.float32)
    summary = {"volume": count * scan.voxel_volume, "margin": margin, "around": around}
    return Plans({"standard": standard, "model": places > last - count}, ranking, summary)
