"""Line plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from meshes.parallel import Array

from ..model.laws import Law
from ..results.labels import MEASURES, label, moment
from ..results.measures import column
from ..results.profile import Profile

Events = Sequence[Mapping[str, Any]]


def few(count: int, most: int) -> list[int]:
    """At most `most` evenly spread indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round()).astype(int).tolist()


def time_colors(count: int) -> Array:
    return colormaps["viridis"](np.linspace(0.85, 0, count) if count > 1 else [0.25])


def tidy(ax: Any, xlabel: str, ylabel: str) -> None:
    """Give matplotlib axes their labels, a faint grid, and a legend if any curve has a label.

    The top and the right side of the frame are removed.

    Example:
        >>> ax = figures.new_figure(4, 3).subplots()
        >>> lines = ax.plot([0, 1], [1, 0], label="p = 0.5")
        >>> figures.tidy(ax, "x (mm)", "density ρ")
        >>> ax.get_xlabel(), ax.get_legend().get_texts()[0].get_text()
        ('x (mm)', 'p = 0.5')
    """
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def draw_estimates(
    ax: Any, x: Array, mean: Array, error: Array, color: Any, name: str = ""
) -> None:
    """Draw points with error bars that reach two standard errors to either side.

    Args:
        ax: the matplotlib axes to draw on.
        x, mean: the coordinates of the points.
        error: one standard error of each mean.
        color: any matplotlib colour.
        name: the label in the legend.

    Example:
        >>> ax = figures.new_figure(4, 3).subplots()
        >>> x, mean, error = np.array([1, 2]), np.array([0.5, 0.5]), np.array([0.1, 0.05])
        >>> figures.draw_estimates(ax, x, mean, error, "black", "automaton")
        >>> print(ax.dataLim.intervaly.round(2))  # the reach of the longer bar
        [0.3 0.7]
    """
    ax.errorbar(x, mean, 2 * error, fmt="o", markersize=2.5, linewidth=0.8, color=color, label=name)


def draw_profile(ax: Any, profile: Profile) -> None:
    shown = few(len(profile.times), 8)
    for k, color in zip(shown, time_colors(len(shown)), strict=True):
        name = moment(profile.times[k], profile.units)
        if profile.error is None:
            ax.plot(profile.position, profile.density[k], color=color, label=name)
        else:
            draw_estimates(ax, profile.position, profile.density[k], profile.error[k], color, name)
    ax.set_ylim(bottom=0)
    tidy(ax, label(profile.along, profile.units, 1), "mean density ρ")


def with_jumps(series: Mapping[str, Array], events: Events, name: str) -> tuple[Array, Array]:
    """A column against time, with the value just before each treatment."""
    time = np.append([event["time"] for event in events], series["time"])
    order = np.argsort(time, kind="stable")
    return time[order], np.append([event["before"][name] for event in events], series[name])[order]


def mark_treatments(ax: Any, events: Events) -> None:
    styles = {
        "resection": ("v", "#c1272d"),
        "radiation": ("|", "#7b3294"),
        "chemotherapy": (".", "#1b7837"),
    }
    for event in events:  # a user's own kinds
        styles.setdefault(event["kind"], ("x", f"C{len(styles)}"))
    for row, (kind, (marker, color)) in enumerate(styles.items()):
        if times := [event["time"] for event in events if event["kind"] == kind]:
            place = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(
                times, [1.0 + 0.035 * row] * len(times), marker, color=color, label=kind, **place
            )


def draw_diameters(
    ax: Any,
    series: Mapping[str, Array],
    thresholds: Sequence[float],
    units: Mapping[str, str],
    events: Events,
) -> None:
    for threshold in thresholds:
        ax.plot(
            *with_jumps(series, events, column("diameter", threshold)), label=f"ρ ≥ {threshold:g}"
        )
    ax.set_ylim(bottom=0)
    tidy(ax, label("time", units, time=1), label("equivalent diameter", units, 1))


def draw_volumes(
    ax: Any,
    series: Mapping[str, Array],
    thresholds: Sequence[float],
    dim: int,
    units: Mapping[str, str],
    events: Events = (),
) -> None:
    for threshold in thresholds:
        ax.plot(
            *with_jumps(series, events, column("volume", threshold)), label=f"ρ ≥ {threshold:g}"
        )
    ax.plot(*with_jumps(series, events, "mass"), "k--", linewidth=1, label="mass ∫ρ")
    mark_treatments(ax, events)
    ax.set_ylim(bottom=0)
    tidy(ax, label("time", units, time=1), label(MEASURES[dim], units, dim))


def draw_law(ax: Any, law: Law, units: Mapping[str, str]) -> None:
    density = np.linspace(0, 1, 201)
    ax.plot(density, law(density), color="#b5367a", label="D(ρ)")
    if reference := getattr(law, "diffusivity", None):
        ax.axhline(reference, color="grey", linestyle=":", label="D*")
    ax.set_ylim(0, 1.1 * max(law.peak, reference or 0))
    tidy(ax, "density ρ", label("diffusivity", units, 2, -1))
