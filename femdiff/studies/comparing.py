"""What `femdiff compare` does."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import lattice
from meshes import InputError
from meshes.parallel import Array, Comm, on_root

from ..case.building import build_problem
from ..case.identity import files_of
from ..case.reading import about
from ..case.schema import Case
from ..commands import as_case, checkpoints_of, default_folder
from ..errors import SolverError
from ..execution import Execution
from ..model.initial import Seed, Tabulated
from ..results.folder import FORMAT, Folder
from ..results.labels import moment, unit
from ..results.profile import Profile
from ..results.result import AutomatonResult, Result
from ..results.summary import finite
from .layout import Layout, lay_out
from .sampling import Sampling


@dataclass(frozen=True, eq=False)
class Comparison:
    """The equation beside the automaton.

    Attributes:
        verdict: "agree", "disagree" or "inconclusive".
        table: the columns of comparison.csv.
    """

    verdict: str
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    fem: Result = field(repr=False)
    automaton: AutomatonResult = field(repr=False)
    folder: Path


def verdict_of(difference: Array, error: Array, agreement: float) -> str:
    """Whether two profiles are within `agreement` of each other, as far as the errors can tell."""
    if (np.abs(difference) - 3 * error > agreement).any():
        return "disagree"
    close = (np.abs(difference) <= agreement) & (2 * error <= agreement)
    return "agree" if close.all() else "inconclusive"


def _effective_geometry(layout: Layout) -> dict[str, Any]:
    """The keys of [domain] for the continuum that the sites stand for."""
    sites = layout.sites
    if sites.size is not None:
        return {"size": (layout.length * sites.size[: layout.dimension]).tolist()}
    core, radius = lattice.effective_radii(sites)
    return {"core": layout.length * core, "radius": layout.length * radius}


def _refuse_periodic_gradients(layout: Layout) -> None:
    """The finite elements have closed walls, which act as periodic ones only without a gradient."""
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
    sampling: Sampling, fem: Result, measured: Profile, geometry: dict[str, Any]
) -> dict[str, Array]:
    """Each model is averaged over the very same sites."""
    layout, layers, sites = sampling.layout, sampling.layers, sampling.layout.sites
    points = _into(layout.points, geometry)
    continuum = [layers.mean(sites.with_reservoirs(fem.sample(points, t))) for t in fem.times]
    if sampling.steps:
        discrete = lattice.mean_field(sites, layout.rule, sampling.steps, initial=sampling.density)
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


def _judge(table: dict[str, Array], result: AutomatonResult, agreement: float) -> dict[str, Any]:
    judged = {name: column[table["judged"] == 1] for name, column in table.items()}
    difference, error, units = judged["difference"], judged["error"], result.summary["units"]
    if not len(difference):
        raise InputError(
            "domain: no site lies over a lattice step from the core. Widen the radius."
        )
    settled = result.summary["finished"]
    verdict = verdict_of(difference, error, agreement) if settled else "inconclusive"
    k = np.argmax(np.abs(difference))
    opening = {
        "agree": f"The equation and the automaton agree within {agreement:g}",
        "disagree": f"The equation and the automaton disagree by more than {agreement:g}",
        "inconclusive": f"Inconclusive: the error bars cannot settle agreement within {agreement:g}"
        if settled
        else "Inconclusive: the automaton did not reach its steady state",
    }[verdict]
    advice = (
        " Ask for a finer automaton.precision." if settled and verdict == "inconclusive" else ""
    )
    if (
        verdict == "disagree"
        and judged["position"][k] in np.unique(table["position"])[[0, 1, -2, -1]]
    ):
        advice = " That is at the edge, where the sites beside a reservoir follow no smooth law."
    return {
        "verdict": verdict,
        "conclusion": f"{opening}. The largest difference in ρ is {difference[k]:+.4f} ± "
        f"{error[k]:.4f}, at {result.profile().along} = {judged['position'][k]:.4g} "
        f"{unit(units, 1)} ({moment(judged['time'][k], units)}).{advice}",
        "agreement": agreement,
        "max_difference": float(abs(difference[k])),
        "max_difference_error": finite(error[k]),
        "position": float(judged["position"][k]),
        "time": finite(judged["time"][k]),
        "rms": float(np.sqrt(np.mean(difference**2))),
    }


def compare(
    case: Case | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    restart: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Comparison:
    """Run a case both ways, in `out`/fem and `out`/automaton, and judge the profiles.

    The finite elements get the size of the lattice as it was laid out, and the effective radius of
    its core.
    """
    case = as_case(case, comm)
    path = Path(out or default_folder(f"{case.path.stem}-compare"))
    with ExitStack() as stack, about(case.path):
        names = "", "fem", "automaton"
        folders = [
            stack.enter_context(Folder(path / name, comm, overwrite, restart, reads=files_of(case)))
            for name in names
        ]
        return _compare(case, folders, progress)


def _compare(case: Case, folders: list[Folder], progress: bool) -> Comparison:
    (top, *parts), comm = folders, folders[0].comm
    if top.restart and on_root(comm, lambda: bool(top.existing(["series.csv", "checkpoints"]))):
        raise InputError(f"{top.path} holds a single run, not a comparison. Choose another --out.")
    layout = lay_out(case, comm)
    _refuse_periodic_gradients(layout)
    sampling, geometry = Sampling(layout), _effective_geometry(layout)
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
    measured = sampling.run(parts[1], progress)
    table = _table(sampling, fem, measured.profile(), geometry)
    judgement = _judge(table, measured, case.automaton.agreement)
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
        from .reports import comparison_report

        on_root(comm, lambda: comparison_report(case.path.stem, comparison))
    return comparison
