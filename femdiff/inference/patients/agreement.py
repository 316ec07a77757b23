"""The scores of a calibrated run at each scan, beside those of what needs no model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshes import Image
from meshes.parallel import Array, on_root

from ...model.job import Output
from ...model.problem import Problem
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice
from ...results.baselines import first_of
from ...results.images import rasterize
from ...results.result import Result
from ...results.scores import flags_on, score
from ...runs.follow_up import score_follow_up


def _against_balls(density: Array, scan: Image, seen: Segmentation) -> dict[str, Any]:
    """Concentric balls of the parts' volumes, cut to the tissue, about the best of 3 centres."""
    parts = {name: flags_on(scan, part) for name, (part, _) in seen.outlines().items()}
    own = {
        name: {"threshold": level, **score(density >= level, parts[name], scan)}
        for name, (_, level) in seen.outlines().items()
    }
    middles = [scan.with_data(part).middle() for part in parts.values() if part.any()]
    points, tries = scan.centers(np.argwhere(scan.data)), []
    for center in np.linspace(middles[0], middles[-1], 3):
        distance = np.zeros(scan.shape, np.float32)
        distance[scan.data] = np.linalg.norm(points - center, axis=1)
        balls = {k: first_of(scan.data, int(part.sum()), distance) for k, part in parts.items()}
        tries.append({name: score(ball, parts[name], scan) for name, ball in balls.items()})
    best = max(tries, key=lambda scores: sum(each["dice"] or 0 for each in scores.values()))
    return {"scores": own, "baselines": {"balls": best}}


def agreement(
    problem: Problem,
    result: Result,
    scans: Sequence[tuple[float, Segmentation]],
    levels: Mapping[str, float],
) -> list[dict[str, Any]]:
    """For each scan that the run did not start from, with its time in the run."""
    assert result.domain.tissue
    scan = result.domain.tissue.scan
    densities: dict[str, Any] = {"oedema_density": levels["tumour"], "core_density": levels["core"]}
    if len(scans) == 1:
        time, seen = scans[0]
        density = rasterize(result.domain, scan, result.frame(time))
        seen = replace(seen, **densities)
        scores = on_root(result.domain.comm, lambda: _against_balls(density, scan, seen))
        return [{"time": time, **scores}]
    found = []
    for time, seen in scans[1:]:
        later = replace(seen, **densities)
        output = Output(follow_up=later, follow_up_time=time, last_scan=scans[0][1])
        scored = score_follow_up(problem, output, result).summary
        found.append(
            {"time": time, "scores": scored["follow_up"], "baselines": scored["baselines"]}
        )
    return found


def missed_cores(
    scores: Sequence[Mapping[str, Any]], scans: Sequence[tuple[float, Segmentation]]
) -> list[Notice]:
    """A warning if the fit has no core where a scan has one. `scores` are those of `agreement`."""
    cored = {time: seen.image.name for time, seen in scans if seen.core.data.any()}
    missed = [
        cored[each["time"]]
        for each in scores
        # A Hausdorff distance is None if either region is empty.
        if each["time"] in cored and each["scores"]["core"]["hausdorff95"] is None
    ]
    return [notice("missed-core", names=", ".join(missed))] if missed else []


def poor_fits(scans: Sequence[Mapping[str, Any]]) -> list[Notice]:
    """A warning for each part that is fitted badly, and worse than by a baseline."""
    warnings = []
    for scan in scans:
        for part, own in scan["scores"].items():
            baseline = max(each[part]["dice"] or 0 for each in scan["baselines"].values())
            if own["dice"] is not None and own["dice"] < min(0.7, baseline):
                warnings.append(notice("low-dice", part=part, time=scan["time"], dice=own["dice"]))
    return warnings
