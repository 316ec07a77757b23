"""A run against a follow-up scan: its scores, their baselines, and the coverage of two plans."""

from functools import cached_property
from typing import Any

import numpy as np

from meshes import Domain
from meshes.parallel import Array, on_root
from meshes.scans.segments import box_around

from ..model.job import Output
from ..model.problem import Problem
from ..model.starts.segmentation import Segmentation
from ..results import baselines
from ..results.result import Result
from ..results.scores import flags_on, layer_of, score
from ..results.summary import Summary
from .plans import Plans, visible


class _FollowUp:
    """Arrays lie on the results' grid. No method needs another rank."""

    def __init__(self, domain: Domain, later: Segmentation) -> None:
        assert domain.tissue
        self.domain = domain
        self.scan = domain.tissue.scan
        self.later = later

    @cached_property
    def observed(self) -> dict[str, Array]:
        return {k: flags_on(self.scan, part) for k, (part, _) in self.later.outlines().items()}

    def scores(self, density: Array, start: dict[str, Array], seed: Array) -> Summary:
        """A shell grows from the same part at the `start`, or else the tumour or the `seed`."""
        scan = self.scan
        counted = np.zeros(self.scan.shape, dtype=bool)
        layer = layer_of(self.domain, scan)
        counted[layer] = True
        hollow = counted & flags_on(scan, self.later.cavity)
        counted &= ~hollow
        box = box_around(scan.data | start["tumour"])
        own = {}
        unchanged = {}
        shells = {}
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

    def coverage(self, plans: dict[str, Array]) -> dict[str, Any]:
        name = self.later.innermost
        recurrence = self.observed[name]
        size = int(recurrence.sum())
        return {
            **{k: int((p & recurrence).sum()) / size if size else None for k, p in plans.items()},
            "recurrence": name,
        }


def score_follow_up(
    problem: Problem, output: Output, result: Result, plans: Plans | None = None
) -> Summary:
    """What goes in the summary. Collective."""
    domain = problem.domain
    later = output.follow_up
    assert later
    found = _FollowUp(domain, later)
    time = output.follow_up_time or result.times[-1]
    density = result.voxels(time)
    initial = result.voxels(result.times[0])
    seed = initial > initial.max() / 2
    levels = later.oedema_density, later.core_density
    first = result.frame(result.times[0])
    start = visible(domain, first, output.last_scan or problem.segmentation, levels)
    summary = on_root(domain.comm, lambda: found.scores(density, start, seed))
    summary["follow_up_time"] = time
    if alignment := later.image.notes.alignment:
        summary["follow_up_alignment"] = dict(alignment)
    if plans:
        summary["coverage"] = plans.summary | found.coverage(plans.targets)
    return summary
