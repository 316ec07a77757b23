"""One glioma in a slice of the atlas, grown as cells and by the equation, side by side."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import femdiff
from femdiff.figures import Page, new_figure, sections_through

SETTINGS = {"cell_size": [0.2, 0.1, 0.5], "replicas": [64, 8]}  # mm
OUTPUTS = ["cells.gif"]
CASE = """\
units = {{length = "mm", time = "day"}}
model = {{law = "hex", p = 0.95, diffusivity = 0.13, growth = 0.025, cell_size = {cell_size}}}
domain = {{atlas = "mni152", slice = {{z = 30}}}}
initial = {{shape = "gaussian", center = [28, 10, 30], width = 3, value = 0.5}}
time = {{end = 300, save = {days}}}
automaton.replicas = {replicas}
"""
WINDOW = {"xlim": (-5, 62), "ylim": (-22, 42)}


def animate(found: femdiff.Comparison, step: float, path: Path) -> None:
    """One replica, the mean of all, and the equation."""
    fem, cells = found.fem, found.automaton
    assert cells.averaged and cells.ensemble and cells.points is not None
    (plane,) = sections_through(fem.domain, np.array([28.0, 10, 30]))
    planes = [[plane(run.frame(day)) for run in (cells.averaged, fem)] for day in fem.times]
    if fem.domain.comm.rank:
        return
    figure, points, snapshots = new_figure(10.5, 3.7), cells.points, cells.ensemble.snapshots
    axes = figure.subplots(1, 3, sharey=True)
    for ax, title in zip(axes, ("the cells of one replica", "their mean", "equation"), strict=True):
        ax.pcolormesh(plane.x, plane.y, plane.anatomy, cmap="gray", vmax=1.15)
        ax.set(aspect="equal", title=title, xlabel="x (mm)", **WINDOW)
    axes[0].set_ylabel("y (mm)")
    (dots,) = axes[0].plot([], [], ".", color="#b5367a", markersize=5 * step, markeredgewidth=0)
    scale: dict[str, Any] = {"cmap": "inferno", "vmin": 0, "vmax": 1}
    fields = [ax.pcolormesh(plane.x, plane.y, planes[0][0], **scale) for ax in axes[1:]]
    figure.colorbar(fields[1], label="density ρ", shrink=0.8)

    def draw(k: int) -> list[Any]:
        dots.set_data(*points[snapshots[k], :2].T)
        for field, density in zip(fields, planes[k], strict=True):
            field.set_array(np.ma.masked_less(np.nan_to_num(density), 0.02))
        figure.suptitle(f"day {fem.times[k]:g}")
        return []

    FuncAnimation(figure, draw, len(planes)).save(path, PillowWriter(fps=4), dpi=90)


def main(out: Path, cell_size: float, replicas: int, progress: bool, comm: Any) -> dict[str, Any]:
    case, days = out / "slice.toml", list(range(20, 300, 20))
    if comm.rank == 0:
        case.write_text(CASE.format(cell_size=cell_size, replicas=replicas, days=days), "utf-8")
    comm.barrier()
    found = femdiff.compare(case, out / "comparison", overwrite=True, progress=progress, comm=comm)
    animate(found, cell_size, out / "cells.gif")
    masses, warnings = found.summary["masses"], found.summary["warnings"]
    conclusion = (
        f"After 300 days the cells have a mass of {masses['automaton']:.0f} ± "
        f"{masses['error']:.0f} mm², and the equation {masses['fem']:.0f} mm²."
    )
    if comm.rank == 0:
        page = Page("Cells and equation in a slice of the brain")
        for text in (conclusion, *found.summary["findings"]):
            page.text(text)
        page.warnings(warnings)
        page.picture(out / "cells.gif", f"{replicas} replicas, with sites {cell_size} mm apart.")
        page.note("The folder comparison has the whole comparison of slice.toml.")
        (out / "report.html").write_text(page.html(), encoding="utf-8")
    return {"conclusion": conclusion, "masses": masses, "warnings": warnings}
