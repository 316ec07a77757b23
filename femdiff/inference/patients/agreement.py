"""The scores of a calibrated run at each scan, beside those of what needs no model."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshes import Image
from meshes.parallel import Array, on_root
from meshes.scans.segments import cropped

from ...model.job import Output
from ...model.problem import Problem
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice
from ...results.baselines import first_of
from ...results.result import Result
from ...results.scores import flags_on, score
from ...runs.follow_up import score_follow_up


def _around(scan: Image, centers: Array, tumour: Array) -> tuple[slice, ...]:
    """A box of voxels that holds the tumour, and a ball with as much tissue around each centre."""
    points = scan.centers(np.argwhere(tumour))
    radius = max(np.linalg.norm(points - center, axis=1).max() for center in centers)
    reach = radius * np.linalg.norm(np.linalg.inv(scan.steps), axis=0) + 2
    middles = scan.indices(centers)
    low, high = middles.min(axis=0) - reach, middles.max(axis=0) + reach
    return tuple(map(slice, low.clip(0).astype(int), high.astype(int) + 1))


def _against_balls(density: Array, scan: Image, seen: Segmentation) -> dict[str, Any]:
    """Concentric balls of the parts' volumes, cut to the tissue, about the best of 3 centres."""
    parts = {name: flags_on(scan, part) for name, (part, _) in seen.outlines().items()}
    own = {
        name: {"threshold": level, **score(density >= level, parts[name], scan)}
        for name, (_, level) in seen.outlines().items()
    }
    middles = [scan.with_data(part).middle() for part in parts.values() if part.any()]
    centers = np.linspace(middles[0], middles[-1], 3)
    near = _around(scan, centers, np.any([*parts.values()], axis=0))
    tissue = cropped(scan, near)
    parts = {name: part[near] for name, part in parts.items()}
    points = tissue.centers(np.argwhere(tissue.data))
    tries = []
    for center in centers:
        distance = np.zeros(tissue.shape, np.float32)
        distance[tissue.data] = np.linalg.norm(points - center, axis=1)
        balls = {k: first_of(tissue.data, int(part.sum()), distance) for k, part in parts.items()}
        tries.append({name: score(ball, parts[name], tissue) for name, ball in balls.items()})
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
        density = result.voxels(time)
        seen = replace(seen, **densities)
        scores = on_root(result.domain.comm, lambda: _against_balls(density, scan, seen))
        return [{"time": time, **scores}]
    found = []
    for (_, before), (time, seen) in itertools.pairwise(scans):
        later = replace(seen, **densities)
        output = Output(follow_up=later, follow_up_time=time, last_scan=before)
        scored = score_follow_up(problem, output, result)
        found.append(
            {"time": time, "scores": scored["follow_up"], "baselines": scored["baselines"]}
        )
    return found


def poor_history(scan: Mapping[str, Any]) -> list[Notice]:
    """A warning if seeds grow a part badly, and worse than balls would. `scan` is as scored."""
    poor = [
        f"the {part} with a Dice of {own['dice']:.2f}"
        for part, own in scan["scores"].items()
        if own["dice"] is not None
        and own["dice"] < min(0.7, scan["baselines"]["balls"][part]["dice"] or 0)
    ]
    return [notice("low-dice", parts=" and ".join(poor))] if poor else []
