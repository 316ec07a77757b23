"""Pictures of meshes and of surfaces in 3D."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors
from matplotlib.collections import PolyCollection, TriMesh
from matplotlib.tri import Triangulation

from meshes import Domain, Image
from meshes.cells import DIMENSION, VTK_ORDER
from meshes.parallel import Array, gather
from meshes.topology import faces_of

VIEW = np.array([0.6, -0.62, 0.5])  # towards the viewer


def whole_mesh(domain: Domain, values: Array) -> tuple[Array, Array, Array]:
    """All points, cells in VTK's order, and `values`, on every rank."""
    cells = domain.connectivity()[:, VTK_ORDER[domain.cell_type]]
    points, cells, values = (gather(domain.comm, a) for a in (domain.points, cells, values))
    return points, cells, values


def projected(points: Array, view: Array) -> Array:
    """Coordinates to the right, upwards and towards a viewer in the direction `view`."""
    towards = view / np.linalg.norm(view)
    right = np.cross([0, 0, 1], towards)
    right /= np.linalg.norm(right)
    return points @ np.array([right, np.cross(towards, right), towards]).T


def draw_faces(ax: Any, faces: Array, rgba: Array, view: Array = VIEW, edges: float = 0) -> None:
    """Shaded polygons in 3D, from the back to the front."""
    faces = projected(faces, view)
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    normals *= np.sign(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    shaded = np.array(np.broadcast_to(rgba, (len(faces), 4)))
    shaded[:, :3] *= (0.45 + 0.55 * np.clip(normals @ [-0.35, 0.45, 0.82], 0, 1))[:, None]
    order = np.argsort(faces[..., 2].mean(axis=1))
    flat = faces[order, :, :2]
    shaded = shaded[order]
    if edges or flat.shape[1] > 3:
        style: dict[str, Any] = {"edgecolors": "#223" if edges else "none", "linewidths": edges}
        ax.add_collection(
            PolyCollection(list(flat), facecolors=shaded, antialiased=bool(edges), **style)
        )
    else:  # drawn in one call, where polygons take a Python object each
        corners = flat.reshape(-1, 2)
        triangles = Triangulation(
            corners[:, 0], corners[:, 1], np.arange(len(corners)).reshape(-1, 3)
        )
        ax.add_collection(TriMesh(triangles, facecolors=shaded.repeat(3, axis=0)), autolim=False)
        ax.update_datalim(corners)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def draw_shell(figure: Any, points: Array, cells: Array, density: Array) -> None:
    scale = cm.ScalarMappable(colors.Normalize(0, density.max() or 1), "viridis")
    row = figure.subplots(1, 2)
    for ax, view in zip(row, (VIEW, -VIEW), strict=True):
        draw_faces(ax, points[cells], scale.to_rgba(density[cells].mean(axis=1)), view)
    figure.colorbar(scale, ax=row, label="density ρ", shrink=0.75)


def _level_surface(scan: Image, values: Array, level: float, stride: int) -> Array:
    """Of `values` on blocks of `stride` voxels each way."""
    from skimage.measure import marching_cubes

    above = values > level
    if not above.any():
        return np.zeros((0, 3, 3))
    spans = [np.flatnonzero(above.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    first = np.array([max(span[0] - 1, 0) for span in spans])
    crop = tuple(slice(low, span[-1] + 2) for low, span in zip(first, spans, strict=True))
    vertices, triangles, *_ = marching_cubes(np.pad(values[crop], 1).astype(np.float32), level)
    return scan.centers(stride * (vertices + first - 0.5) - 0.5)[triangles]


def draw_tumour(figure: Any, scan: Image, density: Array, threshold: float) -> float:
    """A surface of the density in a glassy brain, from its own side. Returns the level drawn."""
    from scipy.ndimage import binary_erosion, binary_fill_holes

    level = threshold if density.max() > threshold else density.max() / 2
    stride = max(1, max(scan.shape) // 90)
    blocks = scan.with_data(scan.data.astype(np.float32)).resampled(stride * scan.voxel_size).data
    outline = np.maximum(blocks, binary_erosion(binary_fill_holes(blocks >= 0.5)))
    brain = _level_surface(scan, outline, 0.5, stride)
    tumour = _level_surface(scan, density, level, 1)
    rgba = np.repeat(
        [(0.55, 0.6, 0.68, 0.09), (0.93, 0.25, 0.2, 1)], [len(brain), len(tumour)], axis=0
    )
    left = len(tumour) and tumour[..., 0].mean() < brain[..., 0].mean()
    views = {
        f"from the {'left' if left else 'right'}": [-1 if left else 1, 0, 0.15],
        "from the front": [0, 1, 0.15],
        "from above": [0, -0.01, 1],
    }
    for ax, (title, view) in zip(figure.subplots(1, 3), views.items(), strict=True):
        draw_faces(ax, np.concatenate([brain, tumour]), rgba, np.array(view))
        ax.set_title(title, fontsize="medium")
    return float(level)


def draw_mesh(
    ax: Any,
    cell_type: str,
    points: Array,
    cells: Array,
    region: Array,
    boundaries: Mapping[str, Array],
    regions: list[str],
    cut: float,
) -> None:
    """Cells coloured by region, and the nodes of boundaries. A solid is cut open at z = `cut`."""
    palette = colormaps["Pastel1"]
    dim = DIMENSION[cell_type]
    shown = np.ones(len(points), dtype=bool)
    if dim == 3:
        below = np.flatnonzero(points[:, 2][cells].min(axis=1) <= cut)
        faces, owner, count = faces_of(cell_type, cells[below])
        cells = faces[count == 1]
        region = region[below][owner[count == 1]]
        shown = np.isin(np.arange(len(points)), cells)
    rgba = palette((region + 1) % 9)
    width = float(np.clip(20 / len(cells) ** 0.5, 0.03, 0.6))
    if dim > 1 and points.shape[1] == 3:
        draw_faces(ax, points[cells], rgba, edges=width)
        points = projected(points, VIEW)
    else:
        points = np.pad(points, ((0, 0), (0, 1)))
        ax.add_collection(
            PolyCollection(
                list(points[cells, :2]), facecolors=rgba, edgecolors="#223", linewidths=width
            )
        )
        ax.plot(*points[:, :2].T, "k", marker="|" if dim == 1 else "", linestyle="")
        ax.set_aspect("equal" if dim == 2 else "auto")
    for k, name in enumerate(regions[:9]):
        ax.fill([], [], color=palette((k + 1) % 9), label=f"region {name}")
    for name, nodes in list(boundaries.items())[:10]:
        if dim < 3 or len(boundaries) > 1 or name != "outer":
            nodes = nodes[shown[nodes]]
            ax.plot(
                *points[nodes[:: len(nodes) // 3000 + 1], :2].T,
                ".",
                markersize=8 * width + 1,
                label=f"boundary {name}",
            )
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).get_texts():
            text.set_parse_math(False)
