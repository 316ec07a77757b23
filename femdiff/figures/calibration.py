"""report.html for a calibration."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from meshes.parallel import on_root, shared_out

from ..model.assimilation import Scan
from ..model.events import Treatment
from ..model.starts.segmentation import Segmentation
from ..results.calibration import Calibration
from ..results.labels import calibration_groups, dated, label, match, parameter_name
from ..storage.files import write_text
from . import curves
from .page import Page, new_figure, png
from .patient import Outline, backdrop, outlined

Pictures = dict[str, Callable[[], bytes]]  # by their captions
_VOLUMES = "The scans as points, the forecast with its 95% band, and what no change would give."
_SHAPE = "No forecast of shape has been checked on real patients."
_TRUSTING = (
    "Without a prior, the bands allow only for errors in the outlines. They are far too narrow for "
    "real patients, who do not obey the equation."
)
_ONE_SCAN = "A close fit to one scan is not a forecast: it does not tell how fast the tumour grows."
_COLOURS = {"tumour": ("#20c020", "#ff8020"), "core": ("#3090ff", "#f02060")}


def _spread(found: Calibration) -> bytes:
    draws = found.posterior.draws(400)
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
        for name, set_scale in ((x, ax.set_xscale), (y, ax.set_yscale)):
            if draws[name].max() > 30 * draws[name].min() > 0:
                set_scale("log")
        curves.tidy(ax, labels[x], labels[y])
    if not pairs:
        [(name, values)] = draws.items()
        ax = figure.subplots()
        ax.hist(values, 20)
        curves.tidy(ax, labels[name], "draws")
    return png(figure)


def _volumes(found: Calibration, treatments: Sequence[Treatment]) -> bytes:
    figure = new_figure(8.5, 4.2)
    forecast = found.forecast
    units = found.summary["units"]
    scans = found.summary["observed"]
    ax = figure.subplots()
    ahead = forecast.times >= scans[-1]["time"]
    times = forecast.times[ahead]
    for name, colour in zip(_COLOURS, ("C0", "C1"), strict=True):
        seen = np.array([(scan["time"], scan[name]) for scan in scans if name in scan])
        if len(seen):
            ax.plot(*seen.T, "o-", color=colour, linewidth=0.6, markeredgecolor="k", label=name)
        if name in scans[-1]:
            low, middle, high = forecast.volumes[name][:, ahead]
            ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(times, middle, color=colour, linewidth=2)
            ax.plot(times[[0, -1]], [scans[-1][name]] * 2, ":", color="k", linewidth=1)
    ax.plot([], [], ":", color="k", linewidth=1, label="nothing changes")
    events = [
        {"kind": given.kind, "time": scans[0]["time"] + time}
        for given in treatments
        for time in given.times
        if scans[0]["time"] + time <= times[-1]
    ]
    curves.mark_treatments(ax, events)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter("{x:,.9g}")
    curves.tidy(ax, label("time", units, time=1), label("volume", units, 3))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return png(figure)


def _maps(found: Calibration, scans: Sequence[Segmentation]) -> tuple[Pictures, Pictures]:
    """Of the forecast, and of each scan that was fitted."""
    result = found.result
    summary = found.summary
    tissue = found.result.domain.tissue
    assert tissue
    grid = tissue.scan
    chance = found.forecast.probability
    shown = [scan.lesion for scan in scans if scan.lesion.data.any()]
    draw = partial(outlined, backdrop(tissue), tissue.outline, [np.array(shown[-1].middle())])
    chances = [
        Outline(f"{share:.0%}", grid.with_data(chance * (0.5 / share)), colour)
        for share, colour in ((0.05, "#3090ff"), (0.5, "#ff8020"), (0.95, "#f02060"))
    ]
    chances.append(Outline("the last scan", scans[-1].tumour, "#20c020"))
    end = dated(result.times[-1], summary)
    caption = f"The chance of lying within the tumour's outline at {end}. {_SHAPE}"
    fits: Pictures = {}
    for scored, scan in zip(summary["scans"][::-1], scans[::-1], strict=False):
        density = result.voxels(scored["time"])
        lines = []
        for name, (part, _) in scan.outlines().items():
            model = grid.with_data(density >= scored["scores"][name]["threshold"])
            lines.append(Outline(f"{name}, scan", part, _COLOURS[name][0]))
            lines.append(Outline(f"{name}, model", model, _COLOURS[name][1]))
        when = dated(scored["time"], summary)
        fits = {
            f"The scan at {when}, and the best run just before it.": partial(draw, lines),
            **fits,
        }
    return {caption: partial(draw, chances)}, fits


def calibration_report(
    title: str,
    found: Calibration,
    scans: Sequence[Scan],
    treatments: Sequence[Treatment],
    discreet: Callable[[str], str],
) -> None:
    """The treatments' times count from the first scan. `discreet` takes folders out of a text."""
    summary = found.summary
    comm = found.result.domain.comm
    drawn = [scan for scan in scans if isinstance(scan, Segmentation)]
    chances, fits = _maps(found, drawn) if drawn else ({}, {})
    volumes: Pictures = {_VOLUMES: partial(_volumes, found, treatments)}
    spread: Pictures = {"Draws of the parameters, and the best run's.": partial(_spread, found)}
    jobs = volumes | chances | fits | spread
    pictures = dict(zip(jobs, shared_out(comm, list(jobs.values())), strict=True))
    groups = calibration_groups(summary)

    def write() -> None:
        page = Page(f"{title}: a forecast")

        def show(captions: Pictures) -> None:
            for caption in captions:
                page.drawn(pictures[caption], caption)

        if note := summary.get("note"):
            page.text(note)
        show(volumes)
        page.table([*groups.pop("Forecast"), *groups.pop("What it rests on")])
        if summary["prior"] == "none":
            page.note(_TRUSTING)
        if len(scans) == 1:
            page.note(_ONE_SCAN)
        show(chances)
        page.warnings(summary["warnings"])
        figures = {"Parameters": spread, "Fit to the scans": fits}
        for heading in sorted(groups, key=lambda heading: heading == "Parameters"):
            page.heading(heading)
            show(figures.get(heading, {}))
            page.table(groups[heading])
        if registration := summary.get("registration"):
            page.note(f"Registration: {match(registration)}.")
        page.provenance({**summary, "case": _discreetly(summary["case"], discreet)})
        write_text(found.folder / "report.html", page.html())

    on_root(comm, write)


def _discreetly(value: object, discreet: Callable[[str], str]) -> object:
    if isinstance(value, dict):
        return {key: _discreetly(each, discreet) for key, each in value.items()}
    if isinstance(value, list):
        return [_discreetly(each, discreet) for each in value]
    return discreet(value) if isinstance(value, str) else value
