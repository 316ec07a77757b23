"""report.html for the automaton and for a comparison or a fit, and the figure of a sweep."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context

from ..case.building import unit_names
from ..case.schema import Case
from ..results import cells, curves
from ..results.folder import write_text
from ..results.labels import headline, label, moment, unit
from ..results.page import Page, new_figure, png
from ..results.profile import Profile
from ..results.result import AutomatonResult
from .layout import Layout

if TYPE_CHECKING:
    from .comparing import Comparison
    from .fitting import Fit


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


def _draw_comparison(top: Any, bottom: Any, comparison: "Comparison") -> None:
    table, profile = comparison.table, comparison.automaton.profile()
    times = np.unique(table["time"][table["time"] > 0])
    times = times[curves.few(len(times), 6)]
    for time, color in zip(times, curves.time_colors(len(times)), strict=True):
        at = {name: column[table["time"] == time] for name, column in table.items()}
        x, judged = at["position"], at["judged"] == 1
        curves.draw_estimates(
            top, x, at["automaton"], at["error"], color, moment(time, profile.units)
        )
        top.plot(x, at["fem"], color=color, linewidth=1.2)
        top.plot(x, at["mean_field"], ":", color=color, linewidth=1.2)
        curves.draw_estimates(
            bottom, x[judged], at["difference"][judged], at["error"][judged], color
        )
        bottom.plot(x[judged], (at["mean_field"] - at["fem"])[judged], ":", color=color)
    for style, name in (("o", "automaton"), ("-", "equation"), (":", "lattice mean field")):
        top.plot([], [], style, color="grey", markersize=3, label=name)
    agreement = comparison.summary["agreement"]
    bottom.axhspan(-agreement, agreement, color="#2e8b57", alpha=0.12, linewidth=0)
    curves.tidy(top, "", "density ρ")
    curves.tidy(bottom, label(profile.along, profile.units, 1), "difference from the equation")


def comparison_report(title: str, comparison: "Comparison") -> None:
    summary, units = comparison.summary, comparison.summary["units"]
    page = Page(f"{title}: {comparison.verdict}")
    page.text(summary["conclusion"])
    page.warnings(summary["warnings"])
    figure = new_figure(8.5, 5.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    _draw_comparison(top, bottom, comparison)
    page.figure(
        figure,
        "Points: the automaton, with two standard errors. Lines: the equation. Dotted: the mean "
        "field on the lattice. From line to dotted is the error of the continuum limit, and from "
        "dotted to points that of neglecting correlations. The band counts as agreement.",
    )
    first, second = (dict(headline(run.summary)) for run in (comparison.fem, comparison.automaton))
    page.table(((k, first[k], value) for k, value in second.items()), ["", "equation", "automaton"])
    sizes = (f"{key} {np.round(v, 4).tolist()}" for key, v in summary["effective_domain"].items())
    page.note(
        f"The equation was solved on the lattice's effective domain: {', '.join(sizes)} "
        f"{unit(units, 1)}. The folders fem and automaton hold the two runs."
    )
    page.provenance(summary)
    write_text(comparison.folder / "report.html", page.html())


def sweep_figure(keys: list[str], rows: list[dict[str, Any]], case: Case) -> bytes:
    """Outcomes against the first key, with a line for each combination of the others."""
    rows = [row for row in rows if not row["error"]]
    shared = [name for name in rows[0] if all(row.get(name) is not None for row in rows)]
    kinds = "volume_", "dice_", "hausdorff95_", "flux_"
    names = ["mass", *(n for n in shared if n.startswith(kinds) and any(r[n] for r in rows))][:9]
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(f"{key} = {row[key]}" for key in keys[1:]), []).append(row)
    numeric = all(isinstance(row[keys[0]], int | float) for row in rows)
    with rc_context({"text.parse_math": False}):
        figure = new_figure(3.6 * min(len(names), 3), 3.2 * math.ceil(len(names) / 3))
        for k, name in enumerate(names, 1):
            ax = figure.add_subplot(math.ceil(len(names) / 3), min(len(names), 3), k)
            for title, line in lines.items():
                line = sorted(line, key=lambda row: row[keys[0]]) if numeric else line
                x = [row[keys[0]] if numeric else str(row[keys[0]]) for row in line]
                ax.plot(x, [row[name] for row in line], "o-", label=title if k == 1 else "")
            curves.tidy(ax, keys[0], name)
        figure.suptitle("{}, in {length} and {time}".format(case.path.stem, **unit_names(case)))
        return png(figure)


def fit_report(title: str, fit: "Fit", profile: Profile) -> None:
    page, table, units = Page(f"{title}: a fit"), fit.table, profile.units
    for line in fit.summary["conclusion"].splitlines():
        page.text(line)
    page.warnings(fit.summary["warnings"])
    figure = new_figure(8.5, 5.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    times = np.unique(table["time"])
    top.plot(profile.position, profile.density[0], color="grey", linewidth=1, label="the start")
    shown = curves.few(len(times), 8)
    for k, color in zip(shown, curves.time_colors(len(shown)), strict=True):
        rows = table["time"] == times[k]
        top.plot(
            profile.position, profile.density[k + 1], color=color, label=moment(times[k], units)
        )
        top.plot(table["position"][rows], table["density"][rows], ".", color=color)
        bottom.plot(table["position"][rows], table["residual"][rows], ".", color=color)
    bottom.axhline(0, color="k", linewidth=0.8)
    curves.tidy(top, "", "density ρ")
    curves.tidy(bottom, label(profile.along, units, 1), "measured less model")
    page.figure(
        figure,
        "The measurements, the fit and the residuals. The intervals hold for independent errors: "
        "if neighbouring residuals are alike, they are too narrow.",
    )
    page.provenance(fit.summary)
    write_text(fit.folder / "report.html", page.html())
