"""report.html for a calibration."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from meshes.parallel import Array, on_root, shared_out

from ..model.starts.segmentation import Segmentation
from ..results.calibration import Calibration
from ..results.images import rasterize
from ..results.labels import calibration_groups, dated, label, match, parameter_name
from ..results.measures import column
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure, png
from .patient import Outline, backdrop, outlined

_CAUTION = "No forecast of femdiff has been checked on real patients."
_ONE_SCAN = (
    "A close fit to one scan is not a forecast. The scan does not tell how fast the tumour grows, "
    "so the bands assume only that the case's growth is right within a factor of 3."
)


def _spread(draws: Mapping[str, Array], found: Calibration) -> bytes:
    pairs = list(itertools.combinations(draws, 2))[:15]
    columns = min(len(pairs), 3) or 1
    rows = -(-len(pairs) // columns) or 1
    figure = new_figure(3.4 * columns + 0.6, 3 * rows)
    names = {name: parameter_name(name, found.summary["units"]) for name in draws}
    labels = {k: f"{shown} ({unit})" if unit else shown for k, (shown, unit) in names.items()}
    for k, (x, y) in enumerate(pairs, 1):
        ax = figure.add_subplot(rows, columns, k)
        ax.plot(draws[x], draws[y], ".", markersize=3, alpha=0.5)
        ax.plot(found.parameters[x], found.parameters[y], "k+", markersize=12)
        curves.tidy(ax, labels[x], labels[y])
    if not pairs:
        [(name, values)] = draws.items()
        ax = figure.subplots()
        ax.hist(values, 20)
        curves.tidy(ax, labels[name], "draws")
    return png(figure)


def _volumes(found: Calibration, scans: Sequence[tuple[float, Segmentation]]) -> bytes:
    figure = new_figure(8, 3.8)
    forecast = found.forecast
    units = found.summary["units"]
    ax = figure.subplots()
    series = found.result.series
    for name, colour in zip(found.summary["scans"][-1]["scores"], ("C0", "C1"), strict=False):
        low, _, high = forecast.volumes[name]
        level = found.summary["scans"][-1]["scores"][name]["threshold"]
        ax.fill_between(forecast.times, low, high, color=colour, alpha=0.25, linewidth=0.5)
        ax.plot(series["time"], series[column("volume", level)], colour, label=name)
        for time, seen in scans:
            if part := seen.outlines().get(name):
                size = part[0].volume()
                ax.plot(time, size, "o", color=colour, markeredgecolor="k")
    curves.tidy(ax, label("time", units, time=1), label("volume", units, 3))
    return png(figure)


def calibration_report(
    title: str,
    found: Calibration,
    scans: Sequence[tuple[float, Segmentation]],
    draws: Mapping[str, Array],
) -> None:
    """`scans` have their times in the calibrated run."""
    result, summary, tissue = found.result, found.summary, found.result.domain.tissue
    assert tissue
    scan = tissue.scan
    center = [np.array(scans[0][1].center)]
    draw = partial(outlined, backdrop(tissue), tissue.outline, center)
    levels = dict(zip(("tumour", "core"), summary["case"]["output"]["thresholds"], strict=True))
    colours = {"tumour": ("#20c020", "#ff8020"), "core": ("#3090ff", "#f02060")}
    jobs: dict[str, Callable[[], bytes]] = {}
    for time, seen in scans:
        density = rasterize(result.domain, scan, result.frame(time))
        lines = []
        for name, (part, _) in seen.outlines().items():
            model = scan.with_data(density >= levels[name])
            lines.append(Outline(f"{name}, scan", part, colours[name][0]))
            lines.append(Outline(f"{name}, model", model, colours[name][1]))
        jobs[f"The scan and the model at {dated(time, summary)}."] = partial(draw, lines)
    chances = [
        Outline(f"{share:.0%}", scan.with_data(found.forecast.probability * (0.5 / share)), colour)
        for share, colour in ((0.05, "#3090ff"), (0.5, "#ff8020"), (0.95, "#f02060"))
    ]
    end = dated(result.times[-1], summary)
    later: dict[str, Callable[[], bytes]] = {
        "Draws of the parameters, and the best fit.": partial(_spread, draws, found),
        "The calibrated run, the scans as points, and 95% bands.": partial(_volumes, found, scans),
        f"The chance of lying within the tumour's outline at {end}.": partial(draw, chances),
    }
    headings = ["The fit", *[""] * (len(jobs) - 1), "The parameters", "The forecast", ""]
    pictures = shared_out(result.domain.comm, [*jobs.values(), *later.values()])

    def write() -> None:
        page = Page(f"{title}: a calibration")
        for text in (summary.get("note"), _ONE_SCAN * (len(scans) == 1), _CAUTION):
            if text:
                page.text(text)
        page.warnings(summary["warnings"])
        page.table(row for rows in calibration_groups(summary).values() for row in rows)
        for heading, picture, caption in zip(headings, pictures, [*jobs, *later], strict=True):
            if heading:
                page.heading(heading)
            page.drawn(picture, caption)
        if figures := summary.get("registration"):
            page.note(f"Registration: {match(figures)}.")
        page.provenance(summary)
        write_text(found.folder / "report.html", page.html())

    on_root(result.domain.comm, write)
