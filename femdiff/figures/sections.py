"""Pictures of the density in planes through the tumour, over the anatomy if there is one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import cm, colors

from meshes import Domain, Image
from meshes.domain import Sampler
from meshes.parallel import Array, allreduce

from ..model.deformation import Deformation
from ..model.frame import Frame
from ..results.labels import label

_PIXELS = 320
# Each plane's anatomical name, its horizontal and vertical axes, and the sides left and right.
PLANES = {0: ("sagittal", 1, 2, "PA"), 1: ("coronal", 0, 2, "LR"), 2: ("axial", 0, 1, "LR")}


@dataclass(frozen=True)
class Section:
    """A plane of pixels across a domain. Get one from `sections_through`.

    Its images have a row for each `y` and a column for each `x`, as matplotlib's `pcolormesh` and
    `contourf` take them.

    Attributes:
        x: the horizontal coordinate of each column of pixels, as a length.
        y: the vertical coordinate of each row of pixels, as a length.
        anatomy: in a brain, an image of the tissue that is 1 in white matter and 0.55 in grey;
            otherwise `None`.

    Methods:
        __call__: the image of the density in a `Frame`.

    Example:
        >>> model, square = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box([2, 2], 0.5)
        >>> result = femdiff.solve(model, square, fixed={"xmin": 1, "xmax": 0}, steady=True)
        >>> (plane,) = figures.sections_through(square, np.array([1.0, 1.0]))
        >>> image = plane(result.frame())
        >>> print(image.shape, np.allclose(image, 1 - plane.x / 2, atol=1e-4))
        (320, 320) True
    """

    title: str
    axes: tuple[int, int]
    x: Array
    y: Array
    points: Array
    sampler: Sampler
    anatomy: Array | None
    sides: str
    _moved: Deformation | None = None

    def __call__(self, frame: Frame) -> Array:
        """The density at each pixel: NaN outside the domain, and −1 in a cavity."""
        sampler = self.following(frame).sampler
        pixels = sampler(frame.density)
        if frame.cavity is not None:
            pixels[sampler.in_cells(frame.cavity)] = -1
        return pixels.reshape(len(self.y), len(self.x))

    def following(self, frame: Frame) -> "Section":
        """The same plane, through the tissue as that frame has moved it. Collective."""
        moved = frame.deformation
        if not (moved and moved.reach) or moved is self._moved:
            return self
        origins = moved.origins(self.points)
        anatomy = _anatomy(moved.domain, origins, (len(self.y), len(self.x)))
        return replace(self, sampler=Sampler(moved.domain, origins), anatomy=anatomy, _moved=moved)


def _anatomy(domain: Domain, points: Array, shape: tuple[int, int]) -> Array | None:
    tissue = domain.tissue
    if tissue is None:
        return None
    return (tissue.white.at(points) + 0.55 * tissue.grey.at(points)).reshape(shape)


def center_of_mass(domain: Domain, frame: Frame) -> Array:
    """∫ x ρ / ∫ρ, or the middle of the domain if it is empty."""
    weighted = frame.masses(domain)
    mass, *moments = allreduce(domain.comm, [weighted.sum(), *(weighted @ frame.places(domain))])
    return np.array(moments) / mass if mass > 0 else domain.extent.mean(axis=0)


def is_curved(domain: Domain) -> bool:
    """Whether it is a surface that no plane of the axes holds."""
    sides = np.ptp(domain.extent, axis=0)
    return domain.dimension == 2 and domain.axes == 3 and bool(sides.min() > 1e-6 * sides.max())


def sections_through(domain: Domain, center: Array, frame: Frame | None = None) -> list[Section]:
    """The planes of pixels through a point of a domain, on which to draw its density.

    Args:
        center: the point, as an array of floats.
        frame: one whose tissue has moved, so that the planes are wide enough for it.

    Returns:
        A list with a `Section` for each plane. A solid has three: across x, y and z, which in a
        brain are the sagittal, the coronal and the axial plane. A flat domain has one, and so has a
        disk or ball that is solved along its radius. A line or a curved surface has none.

    Example:
        >>> block = meshes.box([4, 6, 8], spacing=1)
        >>> for plane in figures.sections_through(block, np.array([2.0, 3.0, 4.0])):
        ...     print(round(plane.x[-1]), "by", round(plane.y[-1]))
        6 by 8
        4 by 8
        4 by 6
    """
    if domain.dimension == 1 or is_curved(domain):
        return []
    low, high = frame.deformation.extent if frame and frame.deformation else domain.extent
    if domain.radial:
        low, high = np.full(domain.radial, -high[0]), np.full(domain.radial, high[0])
        center = np.zeros(domain.radial)
    normals = [0, 1, 2] if domain.dimension == 3 and not domain.radial else [2]
    if domain.dimension == 2 and domain.axes == 3:
        normals = [int(np.argmin(high - low))]
    sections = []
    for normal in normals:
        name, across, up, sides = PLANES[normal]
        x, y = (np.linspace(low[k], high[k], 2 * _PIXELS + 1)[1::2] for k in (across, up))
        points = np.tile(center, (len(x) * len(y), 1))
        points[:, across], points[:, up] = (grid.ravel() for grid in np.meshgrid(x, y))
        height = round(float(center[normal]) / domain.spacing, 1) if len(center) == 3 else None
        title = "" if height is None else f"{'xyz'[normal]} = {height * domain.spacing + 0:.3g}"
        title = f"{name}, {title}" if domain.tissue else title
        anatomy = _anatomy(domain, points, (len(y), len(x)))
        sampler = Sampler(domain, points)
        sections.append(Section(title, (across, up), x, y, points, sampler, anatomy, sides))
    return sections


def draw_sections(
    figure: Any,
    sections: Sequence[Section],
    densities: Sequence[Array],
    peak: float,
    thresholds: Sequence[float],
    units: Mapping[str, str],
    seen: Image | None = None,
    what: str = "density ρ",
) -> None:
    """Draw each section's density, with the outlines of the thresholds and of a tumour `seen`."""
    scale = cm.ScalarMappable(colors.Normalize(0, peak or 1), "inferno")
    ratios = [float(np.clip(np.ptp(s.x) / np.ptp(s.y), 0.2, 5)) for s in sections]
    row = figure.subplots(1, len(sections), squeeze=False, width_ratios=ratios)[0]
    styles = dict(zip(sorted(thresholds), ["-", "--", ":", "-."], strict=False))
    for ax, section, density in zip(row, sections, densities, strict=True):
        x, y = section.x, section.y
        dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        place = {"extent": (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy), "origin": "lower"}
        pixels = scale.to_rgba(density)
        if section.anatomy is not None:
            ax.imshow(section.anatomy, cmap="gray", vmin=0, vmax=1.15, **place)
            pixels[..., 3] = np.clip(np.nan_to_num(density) / (0.12 * (peak or 1)), 0, 1)
            for side, at in zip(section.sides, (0.04, 0.96), strict=True):
                ax.text(at, 0.94, side, color="w", ha="center", transform=ax.transAxes)
        pixels[density < 0] = colors.to_rgba("#3d7fd0")
        ax.imshow(pixels, **place)
        for threshold, style in styles.items():
            if (density < threshold).any() and (density > threshold).any():
                ax.contour(
                    x,
                    y,
                    np.where(density < 0, np.nan, density),
                    [threshold],
                    colors="c",
                    linestyles=style,
                    linewidths=1,
                )
        if seen and (inside := seen.at(section.points).reshape(density.shape)).max() > 0.5:
            ax.contour(x, y, inside, [0.5], colors="#3f3", linewidths=1)
        if not 0.1 < np.ptp(x) / np.ptp(y) < 10:
            ax.set_aspect("auto")
        ax.set_title(section.title, fontsize="medium")
        ax.set_xlabel(label("xyz"[section.axes[0]], units, 1))
        ax.set_ylabel(label("xyz"[section.axes[1]], units, 1))
    bar = figure.colorbar(scale, ax=row, label=what, shrink=0.75)
    for threshold, style in styles.items():
        if threshold < peak:
            bar.ax.axhline(threshold, color="c", linestyle=style)
