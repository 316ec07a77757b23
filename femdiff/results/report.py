"""report.html for a finite-element run."""

from collections.abc import Iterator

from meshes.parallel import on_root

from ..problem import Problem
from . import curves
from .folder import write_text
from .labels import headline, moment
from .page import Page, new_figure
from .profile import Profile
from .result import Result
from .sections import center_of_mass, draw_sections, is_curved, sections_through
from .solids import draw_shell, whole_mesh


def _checks(result: Result) -> Iterator[tuple[str, str, str]]:
    def verdict(good: bool) -> str:
        return "✓ passed" if good else "✗ look into this"

    summary, series = result.summary, result.series
    low, high = series["min"].min(), series["max"].max()
    yield "0 ≤ ρ ≤ 1 at every step", f"from {low:.3g} to {high:.6g}", verdict(0 <= low <= high <= 1)
    if budget := summary["budget"]:
        sources = ", ".join(f"{k} {v:.5g}" for k, v in budget.items() if k != "error")
        text = f"{sources}; closes to {budget['error']:.1e}"
        yield "Mass budget", text, verdict(budget["error"] < 1e-8)
        moved = summary["mass_moved"] / (series["mass"].max() or 1)
        yield "Mass moved to keep the bounds", f"{moved:.1e} of the total", verdict(moved < 0.05)
    coarse = any(text.startswith("The mesh is too coarse") for text in result.warnings)
    yield "The mesh resolves the front", "see the warning" if coarse else "", verdict(not coarse)
    work = (
        f"{summary['steps']} steps, {summary['rejected_steps']} retried; "
        f"{summary['newton_iterations']} Newton and "
        f"{summary['linear_iterations']} linear iterations"
    )
    yield "The run reached its end", work, verdict(summary["finished"])


def write_report(problem: Problem, result: Result, profile: Profile) -> None:
    domain, summary, units = result.domain, result.summary, problem.units
    thresholds, when = problem.output.thresholds, moment(result.times[-1], problem.units)
    density = result.local_density()
    sections = sections_through(domain, center_of_mass(domain, density))
    pixels = [section(density) for section in sections]

    shell = whole_mesh(domain, density) if is_curved(domain) else None

    def write() -> None:
        page = Page(problem.title)
        page.note(
            f"{problem.model.law!r} on {domain.node_count:,} nodes and {summary['ranks']} "
            f"rank{'s' * (summary['ranks'] > 1)}."
        )
        page.warnings(result.warnings)
        page.heading(f"Density, {when}")
        if sections:
            figure = new_figure(10 if len(sections) > 1 else 5.5, 3.4 if len(sections) > 1 else 4.4)
            draw_sections(figure, sections, pixels, summary["max"], thresholds, units)
            page.figure(figure, "The density, with the outline of each threshold.")
        if shell:
            figure = new_figure(9, 4)
            draw_shell(figure, *shell)
            page.figure(figure, "The density on the surface, from two opposite sides.")
        page.table(headline(summary))
        page.heading("Curves")
        figure = new_figure(10, 3.2)
        axes = iter(figure.subplots(1, 2 if problem.steady else 3))
        if not problem.steady:
            curves.draw_volumes(next(axes), result.series, thresholds, domain.dim, units)
        curves.draw_profile(next(axes), profile)
        curves.draw_law(next(axes), problem.model.law, units)
        size = "" if problem.steady else "Size against time. "
        page.figure(figure, f"{size}The profile of the density. The diffusion law.")
        page.heading("Checks")
        page.table(_checks(result))
        page.provenance(summary)
        assert result.folder
        write_text(result.folder / "report.html", page.html())

    on_root(domain.comm, write)
