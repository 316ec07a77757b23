"""Pictures of each population and substance, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshes.parallel import Array

from ..results.labels import label, moment
from ..results.measures import column_of
from ..results.profile import Profile
from .curves import draw_estimates, mark_treatments, tidy, with_jumps
from .page import new_figure, png
from .sections import Section, draw_sections

_COLUMNS = 3


def label_of(name: str, summary: Mapping[str, Any]) -> str:
    """Of that field's values. The empty name stands for all cells."""
    return name if name in summary.get("substances", ()) else f"density {name or 'ρ'}"


def maps(section: Section, planes: Mapping[str, Array], summary: Mapping[str, Any]) -> bytes:
    """Each field on one section, with a scale of its own."""
    columns = min(len(planes), _COLUMNS)
    rows = -(-len(planes) // columns)
    figure = new_figure(3.5 * columns, 3.1 * rows)
    panels = figure.subfigures(rows, columns, squeeze=False).ravel()
    for panel, (name, plane) in zip(panels, planes.items(), strict=False):
        peak = np.nan_to_num(plane).max()
        draw_sections(
            panel, [section], [plane], peak, (), summary["units"], None, label_of(name, summary)
        )
    return png(figure)


def draw_last_profiles(ax: Any, profile: Profile, names: Sequence[str], what: str) -> None:
    for k, name in enumerate(names):
        own = profile.of(name)
        if own.error is None:
            ax.plot(own.position, own.density[-1], color=f"C{k}", label=name)
        else:
            draw_estimates(ax, own.position, own.density[-1], own.error[-1], f"C{k}", name)
    ax.set_ylim(bottom=0)
    ax.set_title(moment(profile.times[-1], profile.units), fontsize="medium")
    tidy(ax, label(profile.along, profile.units, 1), what)


def curves(series: Mapping[str, Array], profile: Profile, summary: Mapping[str, Any]) -> bytes:
    """The populations' masses over time, and the last profiles of those and of the substances."""
    units = summary["units"]
    dimension = summary["dimension"]
    events = summary.get("events", ())
    populations, substances = (list(summary.get(key, ())) for key in ("populations", "substances"))
    figure = new_figure(10, 3.4)
    count = (2 if populations else 0) + (1 if substances else 0)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    if populations:
        for name in populations:
            axes[0].plot(*with_jumps(series, events, column_of(name, "mass")), label=name)
        mark_treatments(axes[0], events)
        axes[0].set_ylim(bottom=0)
        mass = label("mass", units, dimension)
        tidy(axes[0], label("time", units, time=1), mass)
        draw_last_profiles(axes[1], profile, populations, "mean density")
    if substances:
        draw_last_profiles(axes[-1], profile, substances, "mean concentration")
    return png(figure)
