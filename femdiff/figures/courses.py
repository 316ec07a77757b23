"""Small pictures of one patient of a cohort. They do without axes, since there may be thousands."""

import io
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from matplotlib.image import imsave
from scipy.ndimage import binary_erosion

from meshes import Image
from meshes.parallel import Array

from ..model.job import Job
from ..model.starts.sizes import ball_radius
from .patient import backdrop

LEGEND = (
    "Dots are the radii at the visits, of the tumour in blue and of its core in orange. A bar is "
    "the 95% band of that visit's forecast, and its stroke is the middle."
)
OUTLINES = (
    "The axial slices show the last visit's tumour in green, the one before it in blue, and the "
    "forecast in orange. The patient's left is on the left."
)
_COLOURS = {"tumour": "#1f77b4", "core": "#ff7f0e"}
_WIDTH, _HEIGHT = 190, 120  # pixels
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 180, 8, 102
_PIXELS = 140


class Course(NamedTuple):
    """The `radii` of the parts in mm at each scan, whose `times` are in the `unit`."""

    times: Array
    radii: Array
    unit: str
    outlines: bytes | None


def course_picture(course: Course, rows: Sequence[Mapping[str, Any]], millimetre: float) -> bytes:
    """As SVG, with the patient's `rows` of cohort.csv."""
    highest = max(np.nanmax(course.radii), *(ball_radius(row["high"]) / millimetre for row in rows))
    top = 10 * np.ceil(max(highest, 1) / 10)
    xs = np.interp(course.times, course.times[[0, -1]], [_LEFT + 6, _RIGHT])

    def y(radius: float) -> str:
        return f"{_BOTTOM + (_TOP - _BOTTOM) * radius / top:.1f}"

    span = f"{course.times[-1] - course.times[0]:.4g} {escape(course.unit)}"
    shapes = [
        f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT + 6}" fill="none" stroke="#aab"/>',
        '<g font-size="11" font-family="sans-serif" fill="#566170" text-anchor="end">',
        f'<text x="{_LEFT - 3}" y="{_TOP + 7}">{top:g} mm</text>',
        f'<text x="{_LEFT - 3}" y="{_BOTTOM}">0</text>',
        f'<text x="{_RIGHT + 6}" y="{_BOTTOM + 13}">{span}</text></g>',
    ]
    for j, (part, colour) in enumerate(_COLOURS.items()):
        beside = xs + 5 * j - 2.5
        shapes.append(f'<g stroke="{colour}" fill="{colour}">')
        for row in (row for row in rows if row["part"] == part):
            x = beside[row["scans"]]
            low, middle, high = (
                y(ball_radius(row[key]) / millimetre) for key in ("low", "forecast", "high")
            )
            shapes.append(f'<path d="M{x:.1f} {low}V{high}" stroke-width="5" opacity=".25"/>')
            shapes.append(f'<path d="M{x - 4:.1f} {middle}h8"/>')
        known = [(x, r) for x, r in zip(beside, course.radii[:, j], strict=True) if not np.isnan(r)]
        line = " ".join(f"{x:.1f},{y(radius)}" for x, radius in known)
        shapes.append(f'<polyline points="{line}" fill="none" opacity=".6"/>')
        shapes += [f'<circle cx="{x:.1f}" cy="{y(radius)}" r="1.8"/>' for x, radius in known]
        shapes.append("</g>")
    size = f'width="{_WIDTH}" height="{_HEIGHT}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{"".join(shapes)}</svg>'.encode()


def outlines_picture(job: Job, density: Array | None) -> bytes:
    """As PNG: the follow-up, the scan before it, and any forecast `density` in voxels."""
    tissue = job.problem.domain.tissue
    later = job.output.follow_up
    last = job.output.last_scan
    assert tissue and later and last
    brain = tissue.outline
    points = brain.centers(4 * np.argwhere(brain.data[::4, ::4, ::4]))
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, 0.54 * np.ptp(points, axis=0)
    shown = next((scan.tumour for scan in (later, last) if not scan.is_empty), brain)
    steps = np.linspace(-1, 1, _PIXELS) * half[:2].max()
    x, y = np.meshgrid(middle[0] + steps, middle[1] - steps)
    plane = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, shown.middle()[2])])

    def cut(image: Image) -> Array:
        return image.at(plane).reshape(x.shape)

    greys = cut(backdrop(tissue)).clip(0)
    greys = 0.7 * (greys / max(np.quantile(greys, 0.99), 1e-9)).clip(max=1)
    pixels = np.repeat(greys[..., None], 3, axis=-1)
    parts = [(cut(last.tumour) > 0.5, (0.2, 0.55, 1)), (cut(later.tumour) > 0.5, (0.1, 0.9, 0.1))]
    if density is not None:
        level = next(iter(later.outlines().values()))[1]
        parts.insert(1, (cut(tissue.scan.with_data(density)) >= level, (1, 0.5, 0.1)))
    for inside, colour in parts:
        pixels[inside & ~binary_erosion(inside)] = colour
    file = io.BytesIO()
    imsave(file, pixels, format="png", metadata={"Software": None})  # type: ignore[dict-item]
    return file.getvalue()
