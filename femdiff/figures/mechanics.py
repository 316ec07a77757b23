"""The picture of a run's mass effect."""

from collections.abc import Callable

import numpy as np

from meshes.parallel import Array

from ..model.deformation import Deformation
from ..results.labels import MECHANICAL, label
from ..results.measures import column_of
from ..results.result import Result
from .curves import tidy
from .page import new_figure, png
from .sections import Section

CAPTION = (
    "How far the tissue has moved, at each update, and its displacement and pressure at the end."
)
_ARROWS = 16  # pixels apart


def _updates(result: Result) -> tuple[Array, Array]:
    """The first row of each deformation, and the time that it was foreseen for."""
    times = result.series["time"]
    rows = np.flatnonzero(
        np.diff(result.series[column_of("mechanics", "displacement")], prepend=-1)
    )
    lasts = np.append(rows[1:], len(times)) - 1
    is_exact = (rows == lasts) & np.isin(times[rows], result.times)
    ends = times[lasts + np.append(is_exact[1:], False)]
    middles = (times[np.maximum(rows - 1, 0)] + ends) / 2
    return rows, np.where(is_exact, times[rows], middles)


def picture(result: Result, moved: Deformation, section: Section | None) -> Callable[[], bytes]:
    """Collective, unlike the function that it returns."""
    series = result.series
    units = result.summary["units"]
    shown = [key for key in ("displacement", "midline_shift") if key in result.summary["mechanics"]]
    rows, time = _updates(result)
    planes = []
    if section:
        nodal = *moved.on_nodes["displacement"].T, moved.on_nodes["pressure"]
        planes = [section.sampler(each).reshape(len(section.y), -1) for each in nodal]

    def draw() -> bytes:
        ventricles = series.get(column_of("mechanics", "ventricles"))
        figure = new_figure(10, 6.8 if section else 3.2)
        parts = figure.subfigures(1 + bool(section), squeeze=False).ravel()
        axes = parts[0].subplots(1, 1 + (ventricles is not None), squeeze=False)[0]
        for key in shown:
            axes[0].plot(
                time, series[column_of("mechanics", key)][rows], ".-", label=MECHANICAL[key][0]
            )
        tidy(axes[0], label("time", units, time=1), label("length", units, 1))
        if ventricles is not None:
            axes[1].plot(time, ventricles[rows], ".-")
            axes[1].set_ylim(bottom=0)
            tidy(axes[1], label("time", units, time=1), label("ventricles", units, 3))
        if section:
            *vector, pressure = planes
            names = label("displacement", units, 1), "pressure (Pa)"
            left, right = parts[1].subplots(1, 2)
            for ax, values, name in zip(
                (left, right), (np.linalg.norm(vector, axis=0), pressure), names, strict=True
            ):
                parts[1].colorbar(
                    ax.pcolormesh(section.x, section.y, values), label=name, shrink=0.8
                )
                ax.set(aspect="equal", title=section.title)
            if len(vector) > 1:
                every = slice(_ARROWS // 2, None, _ARROWS)
                across, up = (vector[k][every, every] for k in section.axes)
                left.quiver(
                    section.x[every],
                    section.y[every],
                    across,
                    up,
                    color="w",
                    angles="xy",
                    scale_units="xy",
                    scale=1,
                )
        return png(figure)

    return draw
