"""report.html for a comparison."""

from typing import Any

import numpy as np

from ..results.comparison import Comparison
from ..results.labels import headline, label, moment, unit
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure


def _draw_comparison(top: Any, bottom: Any, comparison: Comparison) -> None:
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


def comparison_report(title: str, comparison: Comparison) -> None:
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
