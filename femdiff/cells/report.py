"""report.html for a run of the automaton."""

from collections.abc import Mapping

import numpy as np

from lattice.tiled_sites import TiledSites
from meshes.parallel import Array, on_root

from ..figures import cells, curves, populations
from ..figures.page import Page, new_figure, png
from ..figures.sections import center_of_mass, draw_sections, sections_through
from ..results.labels import headline, label, moment
from ..results.result import AutomatonResult
from ..storage.files import write_text
from .filling import Filling
from .layout import Layout

_MOST_FRAMES = 12


def _show_cells(page: Page, layout: Layout, result: AutomatonResult) -> None:
    ensemble = result.ensemble
    sites = layout.sites
    units = result.profile().units
    assert ensemble
    filled = isinstance(layout, Filling)
    axes = [0, 1]
    shown = cells.around(sites, ensemble.density[-1]) if filled else cells.visible(sites)
    points = layout.places[shown]
    if layout.dimension == 1:
        points = layout.length * sites.points[shown]
    elif filled:
        axes = sorted(np.argsort(np.ptp(points, axis=0))[-2:].tolist())
    points = points[:, axes]
    figure = new_figure(10, 4.2)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    cells.draw_cells(left, points, ensemble.snapshots[-1, shown], sites.free[shown], layout.length)
    size = layout.length * (1 if len(shown) < 10_000 else 2)  # gaps below a pixel make stripes
    disks = cells.draw_sites(right, points, ensemble.density[-1, shown], size)
    figure.colorbar(disks, ax=right, label="density ρ", shrink=0.8)
    across, up = (label("xyz"[axis], units, 1) for axis in axes)
    left.set(xlabel=across, ylabel=up)
    right.set(xlabel=across)
    cut = ", in a slab across z" if sites.structure.dimension == 3 else ""
    page.figure(figure, f"One replica, and the mean of all{cut}.")


def automaton_report(
    layout: Layout, result: AutomatonResult, maps: Mapping[str, bytes] | None = None
) -> None:
    summary = result.summary
    units = result.profile().units
    tiled = isinstance(layout.sites, TiledSites)
    page = Page(f"{layout.case.path.stem}: the automaton")
    count, error = summary["replicas"], summary["precision"]
    page.note(
        f"{count:,} {'replicas' if count > 1 else 'replica'} of {summary['steps']:,.0f} steps on "
        f"{summary['sites']:,} {'tiled ' if tiled else ''}sites of {layout.law.lattice}."
        + ("" if error is None else f" The profile's standard error is at most {error:.2g}.")
    )
    page.warnings(summary["warnings"])
    if maps:
        page.slider(maps, "The mean density of the cells, with the outline of each threshold.")
    page.heading(f"Cells, {moment(result.times[-1], units)}")
    if not tiled:
        _show_cells(page, layout, result)
    page.table(headline(summary))
    if "populations" in summary:
        page.heading("Populations")
        drawn = populations.curves(result.series, result.profile(), summary)
        page.drawn(drawn, "Their masses over time, and their last profiles.")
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


def filled_report(layout: Filling, result: AutomatonResult) -> None:
    """With sections through the averaged density. Collective."""
    averaged = result.averaged
    job = layout.job
    assert averaged
    domain = averaged.domain
    units = job.provenance.units
    sections = sections_through(domain, center_of_mass(domain, averaged.frame()))
    times = [result.times[k] for k in curves.few(len(result.times), _MOST_FRAMES)]
    planes = {t: [s(averaged.frame(t)) for s in sections] for t in times if sections}

    def picture(densities: list[Array]) -> bytes:
        peak = max(np.nan_to_num(plane).max() for each in planes.values() for plane in each)
        figure = new_figure(*((10, 3.4) if len(sections) > 1 else (5.5, 4.4)))
        draw_sections(figure, sections, densities, max(peak, 0), job.output.thresholds, units)
        return png(figure)

    def write() -> None:
        automaton_report(layout, result, {moment(t, units): picture(planes[t]) for t in planes})

    on_root(domain.comm, write)
