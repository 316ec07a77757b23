"""report.html for a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import binned_statistic_2d

from meshes.parallel import Array
from meshes.text import significant

from ..results.fit import Band, Evidence, Fit, table_rows
from ..results.labels import fitted_unit, label, moment
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure

_COLORS = "#b5367a", "#3d7fd0", "#2e8b57", "#e09b00", "#566170", "#7b4fc9"


def _draw_band(top: Any, bottom: Any, band: Band, summary: Mapping[str, Any]) -> None:
    units = summary["units"]
    visits = np.unique(band.visit)
    series = summary["measured"] != "density"
    groups = (
        [band.visit > 0]
        if series
        else [band.visit == visits[k] for k in curves.few(len(visits), 6)]
    )
    for own, color in zip(groups, curves.time_colors(len(groups)), strict=True):
        x = (band.time if series else band.position)[own]
        middle = band.middle[own]
        reach = band.reach[own]
        name = "" if series else moment(significant(band.time[own].mean(), 4), units)
        top.plot(x, middle, color=color, linewidth=1.2, label=name)
        top.fill_between(x, middle - reach, middle + reach, color=color, alpha=0.25, linewidth=0)
        top.plot(x, band.seen[own], ".", color=color, markersize=4)
        bottom.plot(x, band.seen[own] - middle, ".-", color=color, markersize=3, linewidth=0.5)
    pad = 0.15 * np.ptp(band.seen)
    top.set_ylim(band.seen.min() - pad, band.seen.max() + pad + 1e-12)
    bottom.axhline(0, color="k", linewidth=0.8)
    curves.tidy(
        top,
        "",
        label(summary["measured"], units, 1) if series else f"density {band.population[0] or 'ρ'}",
    )
    across = label("time", units, time=1) if series else label(summary["profile"], units, 1)
    curves.tidy(bottom, across, "measured less model")


def _show_laws(page: Page, found: Evidence, summary: Mapping[str, Any], population: str) -> None:
    figure = new_figure(10.5, 5.4)
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2, 1])
    for (top, bottom), band, title in zip(
        axes.T, found.bands, ("this law", "the linear law"), strict=True
    ):
        own = Band(*(column[band.population == population] for column in band))
        _draw_band(top, bottom, own, summary)
        top.set_title(f"{population}: {title}" if population else title)
    page.figure(
        figure,
        "The measurements, averaged over replicates, and each law at the optimum of the "
        "likelihood. Bands are the 95% ranges that follow from the parameters.",
    )


def _edges(x: Array) -> Array:
    """Of bins that have the points of an even grid in their middles."""
    count = min(len(np.unique(x)), 40)
    half = np.ptp(x) / max(count - 1, 1) / 2 or 0.5
    return np.linspace(x.min() - half, x.max() + half, count + 1)


def _show_fields(
    page: Page, table: Mapping[str, Any], condition: str, units: Mapping[str, str]
) -> None:
    own = np.equal(table["condition"], condition) if condition else slice(None)
    rows = {key: np.asarray(column)[own] for key, column in table.items()}
    times = np.unique(rows["time"])
    times = times[curves.few(len(times), 5)]
    figure = new_figure(2.2 * len(times) + 1.8, 6.6)
    axes = figure.subplots(3, len(times), sharex=True, sharey=True, squeeze=False)
    highest = rows["model"].max()
    worst = np.abs(rows["residual"]).max()
    shown = {"density": "measured ρ", "model": "the model's ρ", "residual": "measured less model"}
    for line, (key, name) in zip(axes, shown.items(), strict=True):
        limits, colours = (
            ((-worst, worst), "RdBu_r") if key == "residual" else ((0, highest), "magma")
        )
        for ax, time in zip(line, times, strict=True):
            now = rows["time"] == time
            x, y = rows["x"][now], rows["y"][now]
            means = binned_statistic_2d(x, y, rows[key][now], bins=[_edges(x), _edges(y)])
            drawn = ax.pcolormesh(means.x_edge, means.y_edge, means.statistic.T, cmap=colours)
            drawn.set_clim(limits)
            ax.set_aspect("equal")
            if key == "density":
                ax.set_title(moment(significant(time, 4), units))
        figure.colorbar(drawn, ax=line, label=name, shrink=0.8)
    figure.supxlabel(label("x", units, 1))
    figure.supylabel(label("y", units, 1))
    page.figure(figure, "The measured field after the start, and the stored run of the model.")


def _show_correlations(page: Page, drawn: Mapping[str, Evidence]) -> None:
    figure = new_figure(6.5, 3)
    ax = figure.subplots()
    for k, found in enumerate(drawn.values()):
        for lagged, style, name in zip(
            found.correlations, ("o-", "x:"), ("residuals", "whitened"), strict=True
        ):
            own: dict[str, Any] = {"color": _COLORS[k % len(_COLORS)], "label": "" if k else name}
            ax.plot(np.arange(len(lagged)) + 1, lagged, style, markersize=4, **own)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set_ylim(-1, 1)
    curves.tidy(ax, "bins apart", "correlation")
    page.figure(
        figure,
        "How alike the residuals of neighbouring bins are. The intervals allow for that: with the "
        "estimated noise taken out, the correlation should scatter about zero.",
    )


def _show_regions(
    page: Page, drawn: Mapping[str, Evidence], units: Mapping[str, str], dim: int
) -> None:
    if not (pairs := list(next(iter(drawn.values())).regions)):
        return
    across = min(len(pairs), 3)
    down = -(-len(pairs) // across)
    figure = new_figure(3.5 * across + 0.5, 3.2 * down)
    for place, pair in enumerate(pairs, 1):
        ax = figure.add_subplot(down, across, place)
        for k, (name, found) in enumerate(drawn.items()):
            color = _COLORS[k % len(_COLORS)]
            shown = name.replace("$", r"\$").lstrip("_") if place == 1 else ""
            ax.fill(*found.regions[pair].T, color=color, alpha=0.3, label=shown)
            ax.plot(*(found.estimates[key] for key in pair), "+", color=color)
        curves.tidy(
            ax,
            *(f"{key} ({own})" if (own := fitted_unit(key, units, dim)) else key for key in pair),
        )
    page.figure(
        figure,
        "The joint 95% region of each pair of parameters, from the curvature of the likelihood. "
        "Crosses are its optimum. In a long, slanted region one can stand in for the other.",
    )


def fit_report(title: str, fit: Fit, drawn: Mapping[str, Evidence], dim: int) -> None:
    page = Page(f"{title}: a fit")
    summary = fit.summary
    for line in summary["conclusion"].splitlines():
        page.text(line)
    page.warnings(summary["warnings"])
    for name, found in drawn.items():
        page.heading(name or "The measurements")
        if not found.bands:
            _show_fields(page, fit.table, name, summary["units"])
        for population in summary.get("fitted_populations", [""]) if found.bands else ():
            _show_laws(page, found, summary, population)
    page.heading("Uncertainty")
    _show_correlations(page, drawn)
    _show_regions(page, drawn, summary["units"], dim)
    for table in summary["tables"]:
        page.heading(f"What was read from {table['table']}")
        page.table(table_rows(table))
    page.provenance(summary)
    write_text(fit.folder / "report.html", page.html())
