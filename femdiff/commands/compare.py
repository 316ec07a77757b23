"""Run a case both ways, overlay them and give a verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from meshes import InputError
from meshes.parallel import Array, on_root

from ..case.schema import Case
from ..cells.automaton import AutomatonRun
from ..cells.filled import run_on
from ..cells.filling import lay_out
from ..cells.matching import Match, MeshMatch, match_of, refuse_periodic_gradients
from ..errors import SolverError, argument
from ..model.frame import Frame
from ..model.job import Job
from ..notices import WarningLog, warnings_in
from ..results import findings
from ..results.comparison import Comparison, judge
from ..results.measures import column_of
from ..results.profile import Profile
from ..results.result import AutomatonResult, Result
from ..runs.cases import checkpoints_of
from ..runs.execution import Execution
from ..storage.folder import Folder
from ._shared import case_command

_OF_EACH = "automaton", "error", "fem", "difference"
_DISORDER = (
    "The equation knows nothing of the astrocytes or the deformation. To give it their D(ρ), make "
    'a table with `femdiff diffusivity`, and name it as model.file with law = "table".'
)


def _table(cells: AutomatonRun, fem: Result, measured: Profile, match: Match) -> dict[str, Array]:
    """The columns of comparison.csv: each model's density, averaged over the very same sites."""
    layout = cells.layout
    layers = cells.layers
    sites = cells.layout.sites

    def beside(fem: Result, measured: Profile) -> dict[str, Array]:
        continuum = np.ravel([layers.mean(match.on_sites(fem, time)) for time in fem.times])
        own = replace(measured, fields={}).table()
        own["automaton"] = own.pop("density")
        own["fem"] = continuum
        if (discrete := match.mean_field(cells)) is not None:
            own["mean_field"] = np.ravel([layers.mean(density) for density in discrete])
        return own | {"difference": own["automaton"] - continuum}

    table = beside(fem, measured)
    # Within one step of a staircase, the density depends on its steps more than on the radius.
    beside_core = sites.core > 0 and layers.along == "radius"
    nearest = layout.length * (sites.core + 1) if beside_core else -np.inf
    table["judged"] = ((table["time"] > 0) & (table["position"] >= nearest)).astype(int)
    for name, profile in measured.fields.items():
        own = beside(fem.of(name), profile)
        table |= {column_of(name, key): own[key] for key in _OF_EACH}
    return table


def _findings(
    cells: AutomatonRun,
    job: Job,
    fem: Result,
    measured: AutomatonResult,
    alike: Callable[[float], Frame] | None,
) -> dict[str, Any]:
    layout = cells.layout
    problem = job.problem
    growing = cells.steps and (
        problem.kinetics.fastest if problem.system else cells.medium.on(layout.sites)[1].any()
    )
    uniform = np.ptp(fem.density(fem.times[0])) == 0 and not problem.boundary_names
    front = findings.front(fem, measured, problem.model.law) if growing and not uniform else None
    found: dict[str, Any] = {"masses": findings.masses(fem, measured), "front": front}
    found["findings"] = []
    cell = layout.sites.structure.site_volume * layout.measure
    if fem.mass >= cell:  # or else no number of cells could be near it
        differences = findings.front_finding(front) or findings.mass_finding(found["masses"])
        found["findings"] = differences and (findings.fraction_finding(fem, cell) or differences)
    if cells.medium.disordered and not layout.case.model.file:
        found["findings"] = [_DISORDER]
    if alike and measured.averaged:
        frames = alike(fem.times[-1]), measured.averaged.frame()
        found["dice"] = findings.overlaps(problem.domain, *frames, job.output.thresholds)
    return found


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
    (top, *parts) = folders
    comm = folders[0].comm
    if top.restart and on_root(comm, lambda: bool(top.existing(["series.csv", "checkpoints"]))):
        raise InputError(
            f"{top.path} holds a single run, not a comparison. Choose another {argument('out')}."
        )
    layout = lay_out(case, comm)
    refuse_periodic_gradients(layout)
    cells = run_on(layout)
    match = match_of(layout, comm)
    checkpoints_of(case, parts[1], "automaton")  # refuses a changed case before any work is done
    fem = Execution(match.job, parts[0], progress, checkpoints_of(case, parts[0], "fem")).run()
    if fem.summary["stopped"]:
        raise SolverError(
            f"Stopped before the automaton began. Continue with {argument('restart')}."
        )
    top.open()
    measured = cells.run(parts[1], progress)
    table = _table(cells, fem, measured.profile(), match)
    alike = partial(match.averaged_alike, fem) if isinstance(match, MeshMatch) else None
    judgement = judge(table, measured, case.automaton.agreement)
    log = WarningLog(comm, case.output.silence, quiet=True)
    log.add(warnings_in(fem.summary) + warnings_in(measured.summary))
    found = _findings(cells, match.job, fem, measured, alike)
    for name, own in judgement.get("populations", {}).items():
        own["masses"] = findings.masses(fem.of(name), measured.of(name))
    if system := match.job.problem.system:
        blocking = findings.blocking_finding(table, system, case.automaton.agreement)
        found["findings"] = [*blocking, *found["findings"]]
    summary = {
        "format": fem.summary["format"],
        "engine": "compare",
        **judgement,
        **found,
        "effective_domain": match.geometry,
        **{key: measured.summary[key] for key in ("finished", "ranks", "units", "case")},
        **log.summary(),
        "versions": fem.summary["versions"] | measured.summary["versions"],
    }
    top.table("comparison.csv", table)
    comparison = Comparison(summary["verdict"], table, summary, fem, measured, top.path)
    if case.output.report:
        from ..figures.comparison import comparison_report

        comparison_report(case.path.stem, comparison, alike)
    top.json("summary.json", summary)
    return comparison
