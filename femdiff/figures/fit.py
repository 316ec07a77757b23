"""report.html for a fit."""

import numpy as np

from ..results.fit import Fit
from ..results.labels import label, moment
from ..results.profile import Profile
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure


def fit_report(title: str, fit: Fit, profile: Profile) -> None:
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
