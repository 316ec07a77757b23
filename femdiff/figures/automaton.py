"""report.html for a run of the automaton."""

from ..case.layout import Layout
from ..results.labels import headline, label, moment
from ..results.result import AutomatonResult
from ..storage.files import write_text
from . import cells, curves
from .page import Page, new_figure


def automaton_report(layout: Layout, result: AutomatonResult) -> None:
    summary, ensemble, sites, units = (
        result.summary,
        result.ensemble,
        layout.sites,
        result.profile().units,
    )
    assert ensemble
    page = Page(f"{layout.case.path.stem}: the automaton")
    page.note(
        f"{summary['replicas']:,} replicas of {summary['steps']:,.0f} steps on {len(sites):,} "
        f"sites of {layout.law.lattice}. The profile's standard error is at most "
        f"{ensemble.profile.error.max():.2g}."
    )
    page.warnings(summary["warnings"])
    page.heading(f"Cells, {moment(result.profile().times[-1], units)}")
    figure, shown = new_figure(10, 4.2), cells.visible(sites)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    points = layout.length * sites.points[shown]
    cells.draw_cells(left, points, ensemble.snapshots[-1, shown], sites.free[shown], layout.length)
    disks = cells.draw_sites(right, points, ensemble.density[-1, shown], layout.length)
    figure.colorbar(disks, ax=right, label="density ρ", shrink=0.8)
    left.set(xlabel=label("x", units, 1), ylabel=label("y", units, 1))
    right.set(xlabel=label("x", units, 1))
    cut = ", in a slab across the middle of z" if sites.structure.dimension == 3 else ""
    page.figure(figure, f"One replica, and the mean of all{cut}.")
    page.table(headline(summary))
    page.heading("Curves")
    figure = new_figure(10, 3.2)
    axes = iter(figure.subplots(1, 2 if summary["steady"] else 3))
    if not summary["steady"]:
        curves.draw_volumes(next(axes), result.series, [], layout.dimension, units)
    curves.draw_profile(next(axes), result.profile())
    curves.draw_law(next(axes), layout.law, units)
    page.figure(figure, "Bars are two standard errors. D(ρ) is the rule's mean-field law.")
    page.provenance(summary)
    write_text(result.folder / "report.html", page.html())
