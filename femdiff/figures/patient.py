"""Outlines over a patient's scan: of the moved tissue, and of the plans of radiotherapy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from meshes import Image
from meshes.parallel import Array
from meshes.tissue import Tissue

from ..model.job import Job
from ..model.problem import Problem
from .page import new_figure, png
from .sections import PLANES

_PIXELS = 260
OVERLAY = (
    "The moved tissue over the patient's scan, through the tumour above and through the ventricles "
    "below. With only a mask to go by, the grey picture is the moved tissue itself."
)
PLANS = "Two plans of equal volume. One patient cannot tell which is better."


class Outline(NamedTuple):
    """Where an image passes one half."""

    name: str
    image: Image
    colour: str
    width: float = 1.0


def backdrop(tissue: Tissue) -> Image:
    """The patient's scan if it shows any anatomy, and else the tissue in a scan's greys."""
    moved = tissue.registration
    if moved and moved.figures["correlation"] is not None:
        return moved.scan
    if not moved:
        return tissue.white.with_data(tissue.white.data + 0.55 * tissue.grey.data)
    return moved.white.with_data(
        0.2 * moved.brain.data + 0.8 * moved.white.data + 0.4 * moved.grey.data
    )


def outlined(
    scan: Image, brain: Image, centers: Sequence[Array], outlines: Sequence[Outline]
) -> bytes:
    """A row of three planes through each centre, as wide as the `brain`."""
    points = brain.centers(2 * np.argwhere(brain.data[::2, ::2, ::2]))
    low, high = points.min(axis=0), points.max(axis=0)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    inside = scan.at(points[:: len(points) // 20_000 + 1])
    greys = min(inside.min(), 0), 1.05 * np.quantile(inside, 0.99)
    figure = new_figure(10, 3.5 * len(centers) + 0.3)
    ratios = [(high - low)[across] / (high - low)[up] for _, across, up, _ in PLANES.values()]
    rows = figure.subplots(len(centers), 3, squeeze=False, width_ratios=ratios)
    for row, center in zip(rows, centers, strict=True):
        for ax, (normal, (name, across, up, sides)) in zip(row, PLANES.items(), strict=True):
            x, y = np.meshgrid(*(np.linspace(low[k], high[k], _PIXELS) for k in (across, up)))
            plane = np.tile(center, (x.size, 1))
            plane[:, across] = x.ravel()
            plane[:, up] = y.ravel()
            extent = low[across], high[across], low[up], high[up]
            ax.imshow(
                scan.at(plane).reshape(x.shape), "gray", clim=greys, extent=extent, origin="lower"
            )
            for line in outlines:
                if (values := line.image.at(plane).reshape(x.shape)).max() > 0.5:
                    ax.contour(x, y, values, [0.5], colors=line.colour, linewidths=line.width)
            for side, at in zip(sides, (0.04, 0.96), strict=True):
                ax.text(at, 0.94, side, color="w", ha="center", transform=ax.transAxes)
            ax.set_title(f"{name}, {'xyz'[normal]} = {center[normal]:.3g}", fontsize="medium")
            ax.set_axis_off()
    handles = [Line2D([], [], color=line.colour, label=line.name) for line in outlines]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return png(figure)


def overlay(problem: Problem) -> bytes:
    tissue = problem.domain.tissue
    seen = problem.segmentation
    assert tissue and tissue.registration
    moved = tissue.registration
    both = moved.white.with_data(moved.white.data + moved.grey.data)
    lines = [
        Outline("the patient's brain", moved.brain, "#d060ff", 0.7),
        Outline("tissue", both, "#00c8e0", 0.7),
        Outline("white matter", moved.white, "#e0b000", 0.5),
    ]
    # Beside the midline and a little above the middle, each plane cuts a lateral ventricle.
    centers = [np.add(moved.brain.middle(), np.multiply([9, 8, 9], moved.brain.millimetre))]
    if seen:
        lines.append(Outline("segmentation", seen.lesion, "#f03030"))
        centers.insert(0, np.array(seen.center))
    return outlined(backdrop(tissue), moved.brain, centers, lines)


def plans_picture(job: Job, plans: Mapping[str, Array]) -> bytes:
    """Through the middle of the standard plan, with any recurrence."""
    tissue = job.problem.domain.tissue
    later = job.output.follow_up
    assert tissue
    standard, model = (tissue.scan.with_data(plans[name]) for name in ("standard", "model"))
    lines = [
        Outline("standard plan", standard, "#3090ff", 1.3),
        Outline("model's plan", model, "#ff8020", 1.3),
    ]
    if later:
        lines.append(Outline("recurrence", later.outlines()[later.innermost][0], "#20c020", 1.3))
    return outlined(backdrop(tissue), tissue.outline, [np.array(standard.middle())], lines)
