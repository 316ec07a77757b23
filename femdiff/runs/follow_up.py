"""A run against a follow-up scan: its scores, their baselines, and the coverage of two plans."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from meshes.parallel import Array, on_root
from meshes.scans.segments import box_around

from ..model.assimilation import Assimilation, frame_of
from ..model.frame import Frame
from ..model.job import Output
from ..model.problem import Problem
from ..model.starts.segmentation import Segmentation
from ..notices import Notice, notice
from ..results import baselines
from ..results.images import cavity_voxels, rasterize
from ..results.result import Result
from ..results.scores import flags_on, layer_of, score
from ..results.summary import Summary
from ..storage.nifti import write_shared


@dataclass
class Scored:
    """What goes in the summary, and any two `plans` as flags on the grid of the results."""

    summary: Summary
    plans: dict[str, Array] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)


class _FollowUp:
    """Arrays lie on the results' grid. Methods are collective unless they say otherwise."""

    def __init__(self, problem: Problem, output: Output, result: Result) -> None:
        assert problem.domain.tissue and output.follow_up
        self.problem, self.result, self.domain = problem, result, problem.domain
        self.tissue, self.later = problem.domain.tissue, output.follow_up
        self.scan, self.last_scan = self.tissue.scan, output.last_scan
        self.time = output.follow_up_time or result.times[-1]
        self.frame = result.frame(self.time)
        self.cavity = cavity_voxels(self.domain, self.scan, self.frame.cavity)

    @cached_property
    def observed(self) -> dict[str, Array]:
        return {k: flags_on(self.scan, part) for k, (part, _) in self.later.outlines().items()}

    def parts(self, seen: Segmentation) -> dict[str, Array]:
        return {"tumour": flags_on(self.scan, seen.tumour), "core": flags_on(self.scan, seen.core)}

    def visible(self, frame: Frame, seen: Segmentation | None) -> dict[str, Array]:
        """The tumour and the core of a state: those of its segmentation, if it has one."""
        if seen:
            return self.parts(seen)
        density = rasterize(self.domain, self.scan, frame)
        later = self.later
        return {"tumour": density >= later.oedema_density, "core": density >= later.core_density}

    def scores(self, density: Array, start: dict[str, Array], seed: Array) -> Summary:
        """A shell grows from the same part at the `start`, or else from the tumour or the `seed`.

        Needs no other rank.
        """
        scan = self.scan
        counted = np.zeros(self.scan.shape, dtype=bool)
        layer = layer_of(self.domain, scan)
        counted[layer] = True
        hollow = counted & flags_on(scan, self.later.cavity)
        counted &= ~hollow
        box = box_around(scan.data | start["tumour"])
        own, unchanged, shells = {}, {}, {}
        for name, (_, level) in self.later.outlines().items():
            predicted = (density >= level) & counted
            shell = np.zeros_like(counted)
            origins = [part for part in (start[name], start["tumour"], seed) if part[box].any()]
            if origins and (count := int(predicted.sum())):
                region = (scan.data & counted)[box]
                shell[box] = baselines.shell(origins[0][box], region, count, scan.voxel_size)
            own[name], unchanged[name], shells[name] = (
                score(flags[layer], (self.observed[name] & counted)[layer], scan)
                for flags in (predicted, start[name] & counted, shell)
            )
            left_out = int(np.count_nonzero(density[hollow] >= level)) * scan.voxel_volume
            own[name] = {"threshold": level, **own[name], "left_out": left_out}
        return {
            "follow_up": own,
            "baselines": {"unchanged": unchanged, "shell": shells},
            "follow_up_cavity": int(hollow.sum()) * scan.voxel_volume,
        }

    def planning(self) -> tuple[Frame, Segmentation | None] | None:
        """The state that plans are made for, with its scan; None if nothing tells when that is."""
        problem = self.problem
        taken = [t for t in problem.treatments if isinstance(t, Assimilation)]
        if self.last_scan and any(each.times[0] < self.time for each in taken):
            return frame_of(self.last_scan, problem.model, self.domain, None), self.last_scan
        if problem.segmentation:
            return problem.start(), problem.segmentation
        if local := [min(t.times) for t in problem.treatments if t.is_instant and not t.is_scan]:
            from .arrival import grown

            return grown(problem, problem.start(), max(min(*local, self.time), 0)), None
        return None

    def plans(self, margin: float) -> tuple[dict[str, Array], str] | None:
        """The standard plan and the model's, and the part that the margin lies around."""
        from .arrival import priority

        problem, scan, comm = self.problem, self.scan, self.domain.comm
        if not (planning := self.planning()):
            return None
        state, seen = planning
        parts = self.visible(state, seen)
        parts["core"] |= flags_on(scan, seen.cavity if seen else None)
        around = "core" if parts["core"].any() else "tumour"
        if not parts[around].any():
            return None
        brain = (self.tissue.registration.brain if self.tissue.registration else scan).data > 0
        box = box_around(brain | parts[around])
        sides = scan.voxel_size
        distance = on_root(comm, lambda: baselines.distance_from(parts[around][box], sides))
        standard, model = np.zeros((2, *scan.shape), dtype=bool)
        standard[box] = brain[box] & (distance <= margin * (1 + 1e-6))
        count = int(standard.sum())
        ranks = priority(
            problem, state, self.later.oedema_density, 1.05 * count * self.scan.voxel_volume
        )
        given = rasterize(self.domain, scan, ranks)[box], self.cavity[box], brain[box]
        model[box] = on_root(comm, lambda: baselines.model_plan(*given, count, distance, sides))
        return {"standard": standard, "model": model}, around

    def coverage(self, plans: dict[str, Array]) -> dict[str, Any]:
        name = "core" if "core" in self.observed else "tumour"
        recurrence = self.observed[name]
        size = int(recurrence.sum())
        return {
            "volume": int(plans["standard"].sum()) * self.scan.voxel_volume,
            **{k: int((p & recurrence).sum()) / size if size else None for k, p in plans.items()},
            "recurrence": name,
        }


def score_follow_up(problem: Problem, output: Output, result: Result) -> Scored:
    """Also writes any plans to the folder."""
    found = _FollowUp(problem, output, result)
    comm, scan = problem.domain.comm, found.scan
    first = result.frame(result.times[0])
    density, initial = result.voxels(found.time), result.voxels(result.times[0])
    seed = initial > initial.max() / 2
    start = (
        found.parts(output.last_scan)
        if output.last_scan
        else found.visible(first, problem.segmentation)
    )
    scored = Scored(on_root(comm, lambda: found.scores(density, start, seed)))
    scored.summary["follow_up_time"] = found.time
    if alignment := found.later.image.notes.alignment:
        scored.summary["follow_up_alignment"] = dict(alignment)
    if not (margin := output.follow_up_margin):
        return scored
    if not (planned := found.plans(margin)):
        scored.warnings.append(notice("no-standard-plan"))
        return scored
    scored.plans, around = planned
    scored.summary["coverage"] = {
        **found.coverage(scored.plans),
        "margin": margin,
        "around": around,
    }
    if folder := result.folder:
        plans = {
            folder / f"plan-{k}.nii.gz": plan.view(np.uint8) for k, plan in scored.plans.items()
        }
        write_shared(comm, scan, plans)
    return scored
