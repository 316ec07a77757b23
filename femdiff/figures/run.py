"""report.html for a finite-element run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from meshes import Image
from meshes.notices import code_of
from meshes.parallel import Array, on_root, shared_out

from ..model.equation import Model
from ..model.job import Job
from ..notices import warnings_in
from ..results.labels import LARGE_ERROR, dated, headline, percent
from ..results.measures import column_of
from ..results.profile import Profile
from ..results.result import Result, fields_in
from ..storage.files import write_text
from . import curves, mechanics, patient, populations
from .page import Page, new_figure, png
from .sections import center_of_mass, draw_sections, is_curved, sections_through
from .solids import draw_shell, draw_tumour, whole_mesh

_MOST_FRAMES = 16


def _checks(result: Result) -> Iterator[tuple[str, str, str]]:
    def verdict(good: bool) -> str:
        return "✓\N{NO-BREAK SPACE}passed" if good else "✗ look into this"

    summary = result.summary
    series = result.series
    low, high = series["min"].min(), series["max"].max()
    cut = "out-of-bounds" in map(code_of, warnings_in(summary))
    text = "only by cutting off a source" if cut else f"from {low:.3g} to {high:.6g}"
    yield "0 ≤ ρ ≤ 1 at every step", text, verdict(0 <= low <= high <= 1 + 1e-12 and not cut)
    if budget := summary["budget"]:
        sources = ", ".join(f"{k} {v:.5g}" for k, v in budget.items() if k != "error")
        text = f"{sources}; closes to {budget['error']:.1e}"
        yield "Mass budget", text, verdict(budget["error"] < 1e-8)
        moved = summary["mass_moved"] / (series["mass"].max() or 1)
        yield "Mass moved to keep the bounds", f"{moved:.1e} of the total", verdict(moved < 0.05)
    for name, own in fields_in(summary).items():
        least = series[column_of(name, "min")].min()
        error = own["budget"]["error"]
        text = f"at least {least:.3g}; its budget closes to {error:.1e}"
        yield f"The bound and the budget of {name}", text, verdict(least >= 0 and error < 1e-8)
    if errors := summary["errors"]:
        worst = max([errors["mass"], *errors["volumes"].values()])
        text = f"{percent(errors['mass'])} in the mass, and at most {percent(worst)} in any figure"
        yield "Error, measured on a coarser mesh", text, verdict(worst <= LARGE_ERROR)
    else:
        coarse = "coarse-front" in map(code_of, warnings_in(summary))
        text = "see the warning" if coarse else "judged by its width; the error was not measured"
        yield "The mesh resolves the front", text, verdict(not coarse)
    work = (
        f"{summary['steps']} steps, {summary['rejected_steps']} retried; "
        f"{summary['newton_iterations']} Newton and "
        f"{summary['linear_iterations']} linear iterations"
    )
    yield "The run reached its end", work, verdict(summary["finished"])


def _equation(model: Model) -> str:
    """The law alone, unless the model has formulas or a reaction of its own."""
    own = (
        model.reaction is not None
        or model.motility_term
        or model.growth_term
        or model.names
        or model.mechanics
    )
    return repr(model if own else model.law)


def _focus(result: Result, shown: Sequence[float]) -> Array:
    """The centre of mass of the last state shown that has any."""
    times = [
        time for time in shown if np.interp(time, result.series["time"], result.series["mass"])
    ]
    return center_of_mass(result.domain, result.frame(times[-1] if times else None))


def _sizes(job: Job, result: Result) -> bytes:
    series = result.series
    units = job.provenance.units
    thresholds = job.output.thresholds
    figure = new_figure(10, 3.5)
    events = result.summary["events"]
    axes = figure.subplots(1, 2 if thresholds else 1, squeeze=False)[0]
    curves.draw_volumes(axes[0], series, thresholds, result.domain.dimension, units, events)
    if thresholds:
        curves.draw_diameters(axes[1], series, thresholds, units, events)
    return png(figure)


def _profile(job: Job, profile: Profile) -> bytes:
    figure = new_figure(10, 3.2)
    left, right = figure.subplots(1, 2)
    curves.draw_profile(left, profile)
    curves.draw_law(right, job.problem.model.law, job.provenance.units)
    return png(figure)


def _shell(points: Array, cells: Array, density: Array) -> bytes:
    figure = new_figure(9, 4)
    draw_shell(figure, points, cells, density)
    return png(figure)


def _solid(scan: Image, volume: Array, thresholds: Sequence[float]) -> bytes:
    figure = new_figure(9, 3.6)
    level = draw_tumour(figure, scan, volume, min(thresholds, default=1))
    faint = "" if level in thresholds else ", half of its peak and below every threshold"
    figure.suptitle(f"ρ ≥ {level:.2g}{faint}")
    return png(figure)


def write_report(
    job: Job,
    result: Result,
    profile: Profile,
    volume: Array | None,
    plans: Mapping[str, Array],
) -> None:
    """`volume` is the last density on the grid of the scan, as are any `plans`."""
    domain = result.domain
    summary = result.summary
    units = job.provenance.units
    thresholds = job.output.thresholds
    last = result.frame()
    scored = summary.get("follow_up_time")
    seen = job.output.follow_up
    chosen = curves.few(len(result.times), _MOST_FRAMES)
    shown = [time for k, time in enumerate(result.times) if k in chosen or time == scored]
    sections = sections_through(domain, _focus(result, shown), last)
    cuts = {}
    planes = {}
    for time in shown:
        frame = last if time == result.times[-1] else result.frame(time)
        cuts[time] = [section.following(frame) for section in sections]
        planes[time] = [section(frame) for section in cuts[time]]

    def picture(time: float) -> bytes:
        figure = new_figure(*((10, 3.4) if len(sections) > 1 else (5.5, 4.4)))
        peak = result.series["max"].max()
        outline = seen.tumour if seen and time == scored else None
        draw_sections(figure, cuts[time], planes[time], peak, thresholds, units, outline)
        return png(figure)

    jobs: dict[str | float, Callable[[], bytes]] = {
        t: partial(picture, t) for t in shown if sections
    }
    if is_curved(domain):
        jobs["shell"] = partial(_shell, *whole_mesh(domain, last.density))
    if domain.tissue and domain.dimension == 3 and volume is not None:
        jobs["solid"] = partial(_solid, domain.tissue.scan, volume, thresholds)
    if not job.problem.steady:
        jobs["sizes"] = partial(_sizes, job, result)
    jobs["profile"] = partial(_profile, job, profile)
    if names := job.problem.model.names:
        jobs["fields"] = partial(populations.curves, result.series, profile, summary)
    if names and sections:
        axial = cuts[shown[-1]][-1]
        jobs["maps"] = partial(
            populations.maps, axial, {n: axial(last.of(n)) for n in names}, summary
        )
    if last.deformation:
        plane = cuts[shown[-1]][-1] if sections else None
        jobs["mechanics"] = mechanics.picture(result, last.deformation, plane)
    if domain.tissue and domain.tissue.registration:
        jobs["overlay"] = partial(patient.overlay, job.problem)
    if plans:
        jobs["plans"] = partial(patient.plans_picture, job, plans)
    if "solid" in jobs:  # the longest, so the rank that has the fewest jobs takes it
        order = [name for name in jobs if name != "solid"]
        order.insert(min(domain.comm.size, len(jobs)) - 1, "solid")
        jobs = {name: jobs[name] for name in order}
    drawn = dict(zip(jobs, shared_out(domain.comm, list(jobs.values())), strict=True))

    def write() -> None:
        page = Page(job.provenance.title)
        if job.output.note:
            page.text(job.output.note)
        page.note(
            f"{_equation(job.problem.model)} on {domain.nodes:,} nodes and {summary['ranks']} "
            + ("ranks." if summary["ranks"] > 1 else "rank.")
        )
        page.warnings(result.warnings)
        if sections:
            cavity = "" if last.cavity is None else " The cavity is blue."
            later = " The tumour at follow-up is outlined in green." if seen else ""
            pictures = {dated(time, summary): drawn[time] for time in shown}
            page.slider(
                pictures, f"The density, with the outline of each threshold.{cavity}{later}"
            )
        page.heading(f"At the end: {dated(result.times[-1], summary)}")
        if "shell" in drawn:
            page.drawn(drawn["shell"], "The density on the surface, from two opposite sides.")
        if "solid" in drawn:
            page.drawn(drawn["solid"], "The tumour inside the brain.")
        page.table(headline(summary))
        if "plans" in drawn:
            page.drawn(drawn["plans"], patient.PLANS)
        if "overlay" in drawn:
            page.heading("Registration")
            page.drawn(drawn["overlay"], patient.OVERLAY)
        if names:
            page.heading("Populations and substances")
            if "maps" in drawn:
                page.drawn(drawn["maps"], "Each of them at the end, with a scale of its own.")
            page.drawn(drawn["fields"], "Their masses over time, and their last profiles.")
        if "mechanics" in drawn:
            page.heading("Mass effect")
            page.drawn(drawn["mechanics"], mechanics.CAPTION)
        page.heading("Curves")
        if "sizes" in drawn:
            caption = "The size above each threshold, and the diameter of a ball of that size."
            page.drawn(drawn["sizes"], caption)
        page.drawn(drawn["profile"], "The profile of the density, and the diffusion law.")
        page.heading("Checks")
        page.table(_checks(result))
        page.provenance(summary)
        assert result.folder
        write_text(result.folder / "report.html", page.html())

    on_root(domain.comm, write)
