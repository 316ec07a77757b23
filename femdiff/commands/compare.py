"""Run a case both ways, overlay them and give a verdict."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import lattice
from meshes import InputError
from meshes.parallel import Array, Comm, on_root

from ..case.building import build_problem
from ..case.filling import Filling, lay_out
from ..case.layout import Layout
from ..case.schema import Case
from ..errors import SolverError
from ..model.frame import Frame
from ..model.initial import Tabulated
from ..model.problem import Problem
from ..results import findings
from ..results.comparison import Comparison, judge
from ..results.profile import Profile
from ..results.result import AutomatonResult, Result
from ..runs.automaton import AutomatonRun
from ..runs.cases import checkpoints_of
from ..runs.execution import Execution
from ..runs.filled import run_on
from ..storage.folder import FORMAT, Folder
from ._shared import case_command

_DISORDER = (
    "The equation knows nothing of the astrocytes or the deformation. To give it their D(ρ), make "
    'a table with `femdiff diffusivity`, and use it with law = "table".'
)


def _effective_geometry(layout: Layout) -> dict[str, Any]:
    """The keys of [domain] for the continuum that the sites stand for."""
    sites = layout.sites
    if isinstance(layout, Filling):
        return {}
    if sites.size is not None:
        return {"size": (layout.length * sites.size[: layout.dimension]).tolist()}
    core, radius = lattice.effective_radii(sites)
    return {"core": layout.length * core, "radius": layout.length * radius}


def _refuse_periodic_gradients(layout: Layout) -> None:
    """Refuse a start that varies along a periodic axis, where the finite elements have walls."""
    start = layout.initial
    for axis in set(layout.case.automaton.periodic) & set("xyz"[: layout.dimension]):
        if (
            start.along in (axis, "radius")
            if isinstance(start, Tabulated)
            else not isinstance(start, float)
        ):
            raise InputError(
                f"automaton.periodic: the start varies along {axis}, where the finite elements "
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


def _matched(layout: Layout, geometry: dict[str, Any], comm: Comm) -> Problem:
    """The equation on the domain that the sites stand for."""
    if isinstance(layout, Filling):
        return layout.problem
    case = layout.case
    matched = case.model_copy(update={"domain": case.domain.model_copy(update=geometry)})
    problem = build_problem(matched, comm)
    probes = [layout.point("output.probes", point) for point in case.output.probes]
    probes = _into(np.reshape(probes, (-1, layout.dimension)), geometry).tolist()
    return replace(problem, output=replace(problem.output, probes=probes))


def _on_sites(layout: Layout, fem: Result, geometry: dict[str, Any], time: float) -> Array:
    """The equation's density at each site."""
    if isinstance(layout, Filling):
        return layout.sites.with_reservoirs(fem.frame(time).at(layout.sampler))
    return layout.sites.with_reservoirs(fem.sample(_into(layout.points, geometry), time))


def _mean_field(cells: AutomatonRun) -> Array | None:
    """On the sites, at each time; None where the lattice has no such equations of its own."""
    layout, medium = cells.layout, cells.medium
    if isinstance(layout, Filling) or medium.disordered or (medium.growth and not cells.steps):
        return None
    if not cells.steps:
        return lattice.steady_mean_field(layout.sites, layout.rule)[None]
    given: dict[str, Any] = {"initial": cells.density, "medium": medium if medium.growth else None}
    return lattice.mean_field(layout.sites, layout.rule, cells.steps, **given)


def _table(
    cells: AutomatonRun, fem: Result, measured: Profile, geometry: dict[str, Any]
) -> dict[str, Array]:
    """The columns of comparison.csv: each model's density, averaged over the very same sites."""
    layout, layers, sites = cells.layout, cells.layers, cells.layout.sites
    continuum = [layers.mean(_on_sites(layout, fem, geometry, time)) for time in fem.times]
    table = measured.table()
    table["automaton"], table["fem"] = table.pop("density"), np.ravel(continuum)
    if (discrete := _mean_field(cells)) is not None:
        table["mean_field"] = np.ravel([layers.mean(density) for density in discrete])
    table["difference"] = table["automaton"] - table["fem"]
    # Within one step of a staircase, the density depends on its steps more than on the radius.
    beside_core = sites.core > 0 and layers.along == "radius"
    nearest = layout.length * (sites.core + 1) if beside_core else -np.inf
    table["judged"] = ((table["time"] > 0) & (table["position"] >= nearest)).astype(int)
    return table


def _findings(
    cells: AutomatonRun, problem: Problem, fem: Result, measured: AutomatonResult
) -> dict[str, Any]:
    layout, growing = cells.layout, cells.steps and cells.medium.on(cells.layout.sites)[1].any()
    uniform = isinstance(problem.initial, float) and not problem.fixed
    front = findings.front(fem, measured, problem.model.law) if growing and not uniform else None
    found: dict[str, Any] = {"masses": findings.masses(fem, measured), "front": front}
    found["findings"] = findings.front_finding(front) or findings.mass_finding(found["masses"])
    if cells.medium.disordered and not layout.case.model.file:
        found["findings"] = [_DISORDER]
    if isinstance(layout, Filling) and measured.averaged:
        frames = _averaged_alike(layout, fem, fem.times[-1]), measured.averaged.frame()
        found["dice"] = findings.overlaps(problem.domain, *frames, problem.output.thresholds)
    return found


def _averaged_alike(layout: Filling, fem: Result, time: float) -> Frame:
    """The equation's density, smoothed as the cells' is on its way from the sites to the nodes."""
    return layout.averaged(_on_sites(layout, fem, {}, time), fem.frame(time).cavity)


@case_command
def compare(case: Case, folder: Folder, progress: bool) -> Comparison:
    """Run a case by finite elements and on the lattice, as the command `femdiff compare` does.

    The two profiles of the density are averaged over the same sites, and judged to agree or not
    within the case's `automaton.agreement`. In a plain box, disk or ball, the finite elements get
    the size of the lattice as it was laid out, and the effective radius of its core.

    Args:
        case, overwrite, restart, progress, comm: as for `run`.
        out: the folder for the results; by default `results/NAME-compare`. The two runs go in its
            folders `fem` and `automaton`.

    Example:
        >>> femdiff.compare("case.toml").summary["verdict"]
        'agree'
    """
    with folder.inside("fem") as fem, folder.inside("automaton") as automaton:
        return _compare(case, [folder, fem, automaton], progress)


def _compare(case: Case, folders: list[Folder], progress: bool) -> Comparison:
    (top, *parts), comm = folders, folders[0].comm
    if top.restart and on_root(comm, lambda: bool(top.existing(["series.csv", "checkpoints"]))):
        raise InputError(f"{top.path} holds a single run, not a comparison. Choose another --out.")
    layout = lay_out(case, comm)
    _refuse_periodic_gradients(layout)
    cells, geometry = run_on(layout), _effective_geometry(layout)
    problem = _matched(layout, geometry, comm)
    checkpoints_of(case, parts[1], "automaton")  # refuses a changed case before any work is done
    fem = Execution(problem, parts[0], progress, checkpoints_of(case, parts[0], "fem")).run()
    if fem.summary["stopped"]:
        raise SolverError("Stopped before the automaton began. Continue with --restart.")
    top.open()
    measured = cells.run(parts[1], progress)
    table = _table(cells, fem, measured.profile(), geometry)
    judgement = judge(table, measured, case.automaton.agreement)
    summary = {
        "format": FORMAT,
        "engine": "compare",
        **judgement,
        **_findings(cells, problem, fem, measured),
        "effective_domain": geometry,
        **{key: measured.summary[key] for key in ("finished", "ranks", "units", "case")},
        "warnings": list(dict.fromkeys(fem.warnings + measured.summary["warnings"])),
        "versions": fem.summary["versions"] | measured.summary["versions"],
    }
    top.table("comparison.csv", table)
    top.json("summary.json", summary)
    comparison = Comparison(summary["verdict"], table, summary, fem, measured, top.path)
    if case.output.report:
        from ..figures.comparison import comparison_report

        alike = partial(_averaged_alike, layout, fem) if isinstance(layout, Filling) else None
        comparison_report(case.path.stem, comparison, alike)
    return comparison
