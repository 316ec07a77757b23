"""report.html for a comparison."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshes.parallel import Array, on_root

from ..model.frame import Frame
from ..results.comparison import Comparison, table_of
from ..results.labels import comparison_rows, headline, label, moment, unit
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure, png
from .sections import Section, center_of_mass, draw_sections, sections_through


def _profiles(comparison: Comparison, population: str = "") -> Any:
    figure = new_figure(8.5, 5.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    table = table_of(population, comparison.table) if population else comparison.table
    profile = comparison.automaton.profile()
    times = np.unique(table["time"][table["time"] > 0])
    times = times[curves.few(len(times), 6)]
    for time, color in zip(times, curves.time_colors(len(times)), strict=True):
        at = {name: column[table["time"] == time] for name, column in table.items()}
        x = at["position"]
        judged = at["judged"] == 1
        curves.draw_estimates(
            top, x, at["automaton"], at["error"], color, moment(time, profile.units)
        )
        top.plot(x, at["fem"], color=color, linewidth=1.2)
        curves.draw_estimates(
            bottom, x[judged], at["difference"][judged], at["error"][judged], color
        )
        if "mean_field" in at:
            top.plot(x, at["mean_field"], ":", color=color, linewidth=1.2)
            bottom.plot(x[judged], (at["mean_field"] - at["fem"])[judged], ":", color=color)
    styles = [("o", "automaton"), ("-", "equation"), (":", "lattice mean field")]
    for style, name in styles[: 2 + ("mean_field" in table)]:
        top.plot([], [], style, color="grey", markersize=3, label=name)
    agreement = comparison.summary["agreement"]
    bottom.axhspan(-agreement, agreement, color="#2e8b57", alpha=0.12, linewidth=0)
    reached = table["position"][np.maximum(table["fem"], table["automaton"]) > 1e-4]
    if comparison.automaton.averaged and len(reached) and np.ptp(reached):
        pad = 0.1 * np.ptp(reached)
        top.set_xlim(reached.min() - pad / 4, reached.max() + pad)
    curves.tidy(top, "", f"density {population or 'ρ'}")
    curves.tidy(bottom, label(profile.along, profile.units, 1), "difference from the equation")
    return figure


def _draw_difference(figure: Any, sections: list[Section], differences: list[Array]) -> None:
    limit = max(0.02, *(float(np.nan_to_num(np.abs(each)).max()) for each in differences))
    row = figure.subplots(1, len(sections), squeeze=False)[0]
    for ax, section, difference in zip(row, sections, differences, strict=True):
        scale = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        shades = ax.pcolormesh(section.x, section.y, difference, **scale)
        square = 0.1 < np.ptp(section.x) / np.ptp(section.y) < 10
        ax.set(aspect="equal" if square else "auto", facecolor="#bbb", title=section.title)
    figure.colorbar(shades, ax=row, label="difference in ρ", shrink=0.75)


def _maps(comparison: Comparison, alike: Callable[[float], Frame]) -> dict[str, bytes]:
    """Both densities and their difference, at a few times. Collective; rank 0 gets them."""
    fem = comparison.fem
    cells = comparison.automaton.averaged
    pictures = {}
    assert cells
    sections = sections_through(fem.domain, center_of_mass(fem.domain, fem.frame()))
    thresholds = list(map(float, fem.summary["volumes"]))
    units = fem.summary["units"]
    for time in [fem.times[k] for k in curves.few(len(fem.times), 6)] if sections else ():
        first, second = ([s(f) for s in sections] for f in (alike(time), cells.frame(time)))
        if fem.domain.comm.rank:
            continue
        solid = len(sections) > 1
        figure = new_figure(*((10, 9.6) if solid else (13, 4)))
        parts: Any = figure.subfigures(*((3, 1) if solid else (1, 3)))
        for part, planes in zip(parts, (first, second), strict=False):
            draw_sections(part, sections, planes, fem.series["max"].max(), thresholds, units)
        _draw_difference(parts[2], sections, [b - a for a, b in zip(first, second, strict=True)])
        for part, name in zip(
            parts, ("equation", "automaton", "automaton − equation"), strict=True
        ):
            part.suptitle(name)
        pictures[moment(time, units)] = png(figure)
    return pictures


def _write(title: str, comparison: Comparison, maps: dict[str, bytes]) -> None:
    summary = comparison.summary
    units = comparison.summary["units"]
    page = Page(f"{title}: {comparison.verdict}")
    for text in (summary["conclusion"], *summary["findings"]):
        page.text(text)
    page.warnings(summary["warnings"])
    page.table(comparison_rows(summary))
    if maps:
        page.slider(maps, "Both densities are averaged from the sites onto the mesh alike.")
    dotted = ""
    if "mean_field" in comparison.table:
        dotted = (
            "Dotted: the mean field on the lattice. From line to dotted is the error of the "
            "continuum limit, and from dotted to points that of neglecting correlations. "
        )
    page.figure(
        _profiles(comparison),
        f"Points: the automaton, with two standard errors. Lines: the equation. {dotted}The band "
        "counts as agreement.",
    )
    for name in summary.get("populations", ()):
        page.figure(_profiles(comparison, name), f"The same for {name}.")
    first, second = (dict(headline(run.summary)) for run in (comparison.fem, comparison.automaton))
    rows = ((name, first[name], second[name]) for name in second if name in first)
    page.table(rows, ["", "equation", "automaton"])
    sizes = [f"{key} {np.round(v, 4).tolist()}" for key, v in summary["effective_domain"].items()]
    solved = (
        f"The equation was solved on the lattice's effective domain: {', '.join(sizes)} "
        f"{unit(units, 1)}. "
    )
    page.note(f"{solved if sizes else ''}The folders fem and automaton hold the two runs.")
    page.provenance(summary)
    write_text(comparison.folder / "report.html", page.html())


def comparison_report(
    title: str, comparison: Comparison, alike: Callable[[float], Frame] | None
) -> None:
    """Collective. `alike` gives the equation's density at a time, averaged as the cells' is."""
    maps = _maps(comparison, alike) if alike else {}
    on_root(comparison.fem.domain.comm, lambda: _write(title, comparison, maps))
