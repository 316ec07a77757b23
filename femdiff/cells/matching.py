"""The equation on the domain that a lattice stands for, and its density on the sites."""

from dataclasses import replace
from typing import Any

import numpy as np

import lattice
from lattice.sites import RESERVOIR
from meshes import InputError
from meshes.parallel import Array, Comm

from ..case.building import build_job
from ..model.frame import Frame
from ..model.starts.initial import Tabulated
from ..results.result import Result
from .automaton import AutomatonRun
from .filling import Filling
from .layout import Layout


def _varies(start: object, axis: str) -> bool:
    if isinstance(start, Tabulated):
        return start.along in (axis, "radius")
    return not isinstance(start, float)


def refuse_periodic_gradients(layout: Layout) -> None:
    """Refuse what varies along a periodic axis, where the finite elements have walls."""
    terms = []
    starts = [layout.initial]
    if isinstance(layout, Filling):
        problem = layout.problem
        terms = [*problem.terms(), *(problem.system.start_terms if problem.system else ())]
        starts = [start for start in problem.starts if start is not None]
    for axis in set(layout.case.automaton.periodic) & set("xyz"[: layout.dimension]):
        varying = [term.key for term in terms if term.uses(axis)]
        varying += ["the start" for start in starts if _varies(start, axis)]
        if varying:
            raise InputError(
                f"automaton.periodic: {varying[0]} varies along {axis}, where the finite elements "
                "have walls. Remove that axis, so that both have them."
            )


def _into(points: Array, geometry: dict[str, Any]) -> Array:
    """The nearest points of the continuum, beyond which a few sites stick out."""
    if "size" in geometry:
        return points.clip(0, geometry["size"])
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    within = radius.clip(geometry["core"], geometry["radius"])
    points = np.where(radius > 0, points, np.eye(points.shape[1])[0])
    return points * within / np.where(radius > 0, radius, 1)


class ShapeMatch:
    """For a plain box, disk or ball, whose `geometry` holds the keys of [domain] that match."""

    def __init__(self, layout: Layout, comm: Comm) -> None:
        self._layout = layout
        sites = layout.sites
        case = layout.case
        self.geometry: dict[str, Any]
        if sites.size is not None:
            self.geometry = {"size": (layout.length * sites.size[: layout.dimension]).tolist()}
        else:
            core, radius = lattice.effective_radii(sites)
            self.geometry = {"core": layout.length * core, "radius": layout.length * radius}
        matched = case.model_copy(update={"domain": case.domain.model_copy(update=self.geometry)})
        job = build_job(matched, comm)
        probes = [layout.point("output.probes", point) for point in case.output.probes]
        probes = _into(np.reshape(probes, (-1, layout.dimension)), self.geometry).tolist()
        self.job = replace(job, output=replace(job.output, probes=probes))

    def on_sites(self, fem: Result, time: float) -> Array:
        """The equation's density at each site."""
        points = _into(self._layout.points, self.geometry)
        return self._layout.sites.with_reservoirs(fem.sample(points, time))

    def mean_field(self, cells: AutomatonRun) -> Array | None:
        """On the sites, at each time; None where the lattice has no such equations of its own."""
        layout = self._layout
        medium = cells.medium
        if medium.disordered or (medium.growth and not cells.steps):
            return None
        if not cells.steps:
            return lattice.steady_mean_field(layout.sites, layout.rule)[None]
        given: dict[str, Any] = {
            "initial": cells.density,
            "medium": medium if medium.growth else None,
        }
        return lattice.mean_field(layout.sites, layout.rule, cells.steps, **given)


class MeshMatch:
    """The same for sites that fill a mesh, which is then the equation's own."""

    def __init__(self, layout: Filling) -> None:
        self._layout = layout
        self.job = layout.job
        self.geometry: dict[str, Any] = {}

    def on_sites(self, fem: Result, time: float) -> Array:
        layout = self._layout
        density = fem.frame(time).at(layout.sampler)
        if "field" not in fem.summary:
            return layout.sites.with_reservoirs(density)
        k = layout.problem.model.names.index(fem.summary["field"])
        levels = [0.0] * RESERVOIR + [layout.reservoirs[name][k] for name in layout.sites.fixed]
        return np.where(layout.sites.free, density, np.take(levels, layout.sites.kind))

    def mean_field(self, cells: AutomatonRun) -> None:
        return None

    def averaged_alike(self, fem: Result, time: float) -> Frame:
        """The equation's density, smoothed as the cells' is on its way to the nodes."""
        return self._layout.averaged(self.on_sites(fem, time), fem.frame(time).cavity)


type Match = ShapeMatch | MeshMatch


def match_of(layout: Layout, comm: Comm) -> Match:
    return MeshMatch(layout) if isinstance(layout, Filling) else ShapeMatch(layout, comm)
