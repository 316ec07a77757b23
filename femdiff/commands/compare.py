"""Run a case both ways, overlay them and give a verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

import lattice
from meshes import InputError
from meshes.parallel import Array, on_root

from ..case.building import build_problem
from ..case.layout import Layout, lay_out
from ..case.schema import Case
from ..errors import SolverError
from ..model.initial import Seed, Tabulated
from ..results.comparison import Comparison, judge
from ..results.profile import Profile
from ..results.result import Result
from ..runs.automaton import AutomatonRun
from ..runs.cases import checkpoints_of
from ..runs.execution import Execution
from ..storage.folder import FORMAT, Folder
from ._shared import case_command


def _effective_geometry(layout: Layout) -> dict[str, Any]:
    """The keys of [domain] for the continuum that the sites stand for."""
    sites = layout.sites
    if sites.size is not None:
        return {"size": (layout.length * sites.size[: layout.dimension]).tolist()}
    core, radius = lattice.effective_radii(sites)
    return {"core": layout.length * core, "radius": layout.length * radius}


def _refuse_periodic_gradients(layout: Layout) -> None:
    """Refuse a start that varies along a periodic axis, where the finite elements have walls."""
    start = layout.initial
    for axis in set(layout.case.automaton.periodic) & set("xyz"[: layout.dimension]):
        if isinstance(start, Seed) or (
            isinstance(start, Tabulated) and start.along in (axis, "radius")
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


def _table(
    cells: AutomatonRun, fem: Result, measured: Profile, geometry: dict[str, Any]
) -> dict[str, Array]:
    """The columns of comparison.csv: each model's density, averaged over the very same sites."""
    layout, layers, sites = cells.layout, cells.layers, cells.layout.sites
    points = _into(layout.points, geometry)
    continuum = [layers.mean(sites.with_reservoirs(fem.sample(points, t))) for t in fem.times]
    if cells.steps:
        discrete = lattice.mean_field(sites, layout.rule, cells.steps, initial=cells.density)
    else:
        discrete = lattice.steady_mean_field(sites, layout.rule)[None]
    table = measured.table()
    table["automaton"], table["fem"] = table.pop("density"), np.ravel(continuum)
    table["mean_field"] = np.ravel([layers.mean(density) for density in discrete])
    table["difference"] = table["automaton"] - table["fem"]
    # Within one step of a staircase, the density depends on its steps more than on the radius.
    beside_core = sites.core > 0 and layers.along == "radius"
    nearest = layout.length * (sites.core + 1) if beside_core else -np.inf
    table["judged"] = ((table["time"] > 0) & (table["position"] >= nearest)).astype(int)
    return table


@case_command
def compare(case: Case, folder: Folder, progress: bool) -> Comparison:
    """Run a case both ways, in `out`/fem and `out`/automaton, and judge the profiles.

    The finite elements get the size of the lattice as it was laid out, and the effective radius of
    its core.
    """
    with folder.inside("fem") as fem, folder.inside("automaton") as automaton:
        return _compare(case, [folder, fem, automaton], progress)


def _compare(case: Case, folders: list[Folder], progress: bool) -> Comparison:
    (top, *parts), comm = folders, folders[0].comm
    if top.restart and on_root(comm, lambda: bool(top.existing(["series.csv", "checkpoints"]))):
        raise InputError(f"{top.path} holds a single run, not a comparison. Choose another --out.")
    layout = lay_out(case, comm)
    _refuse_periodic_gradients(layout)
    cells, geometry = AutomatonRun(layout), _effective_geometry(layout)
    matched = case.model_copy(update={"domain": case.domain.model_copy(update=geometry)})
    problem = build_problem(matched, comm)
    probes = [layout.point("output.probes", point) for point in case.output.probes]
    probes = _into(np.reshape(probes, (-1, layout.dimension)), geometry).tolist()
    problem = replace(problem, output=replace(problem.output, probes=probes))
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

        on_root(comm, lambda: comparison_report(case.path.stem, comparison))
    return comparison
