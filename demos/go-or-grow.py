"""Cells that either go or grow invade a plane, as cells and by the equation, side by side."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

import femdiff
from femdiff.figures import Page, new_figure, tidy

SETTINGS = {"switching": [0.01, 0.1, 0.001], "replicas": [256, 32]}  # per step
OUTPUTS = ["go-or-grow.gif"]
CASE = """\
model = {{law = "hex", p = 0.95}}
domain = {{shape = "box", size = [64, 32], spacing = 0.5}}
time = {{end = 800, save = {saves}}}
automaton = {{replicas = {replicas}, periodic = ["y"]}}
population = [
    {{name = "go", initial = "0.3 * step(16 - x)"}},
    {{name = "grow", initial = "0.3 * step(16 - x)", diffusivity = 0, growth = 0.005}},
]
transition = [
    {{from = "go", to = "grow", rate = {switching}}},
    {{from = "grow", to = "go", rate = {switching}}},
]
"""
COLOURS = {"go": "#1f77b4", "grow": "#d95f02"}


def animate(found: femdiff.Comparison, path: Path) -> None:
    """The cells of one replica, above the profiles of all."""
    profiles = found.automaton.profile(), found.fem.profile()
    if found.fem.domain.comm.rank:
        return
    figure, points = new_figure(7, 6.4), found.automaton.points
    top, bottom = figure.subplots(2, sharex=True)
    assert points is not None

    def draw(k: int) -> list[Any]:
        top.clear()
        bottom.clear()
        for name, colour in COLOURS.items():
            ensemble = found.automaton.of(name).ensemble
            assert ensemble
            cells, equation = (profile.of(name) for profile in profiles)
            top.plot(*points[ensemble.snapshots[k], :2].T, ".", color=colour, markersize=5)
            bottom.plot(cells.position, cells.density[k], ".", color=colour, label=f"{name}: cells")
            bottom.plot(equation.position, equation.density[k], color=colour, label="equation")
        top.set(aspect="equal", xlim=(0, 64), ylim=(0, 32), title=f"step {found.fem.times[k]:g}")
        bottom.set_ylim(0, 0.6)
        tidy(bottom, "x (lattice steps)", "density")
        return []

    FuncAnimation(figure, draw, len(found.fem.times)).save(path, PillowWriter(fps=3), dpi=90)


def main(out: Path, switching: float, replicas: int, progress: bool, comm: Any) -> dict[str, Any]:
    case, saves = out / "plane.toml", np.arange(50, 800, 50).tolist()
    if comm.rank == 0:
        case.write_text(CASE.format(switching=switching, replicas=replicas, saves=saves), "utf-8")
    comm.barrier()
    found = femdiff.compare(case, out / "comparison", overwrite=True, progress=progress, comm=comm)
    animate(found, out / "go-or-grow.gif")
    gaps = {name: own["rms"] for name, own in found.summary["populations"].items()}
    conclusion = (
        f"The equation differs from the cells by {gaps['go']:.4f} rms in the density of those that "
        f"go, and by {gaps['grow']:.4f} in that of those that grow."
    )
    if comm.rank == 0:
        page = Page("Go or grow, as cells and by the equation")
        for text in (conclusion, *found.summary["findings"]):
            page.text(text)
        page.warnings(found.summary["warnings"])
        page.picture(out / "go-or-grow.gif", f"One replica, and the profiles of all {replicas}.")
        page.note("The folder comparison has the whole comparison of plane.toml.")
        (out / "report.html").write_text(page.html(), encoding="utf-8")
    return {"conclusion": conclusion, "rms": gaps, "warnings": found.summary["warnings"]}
