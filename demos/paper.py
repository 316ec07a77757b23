"""The paper's figures from our own runs, and the 3D ones that it lacks (--set sizes=paper)."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

import femdiff
import lattice
import meshes
from femdiff.figures import (
    Page,
    cell_shades,
    draw_cells,
    draw_estimates,
    draw_sites,
    new_figure,
    png,
    tidy,
)

SETTINGS = {"sizes": ["quick", "paper", "tiny"]}
FIGURES = "snapshot profiles finite_size current correlations spheroid three_dimensions".split()
OUTPUTS = [*(f"{name}.png" for name in FIGURES), "cells.gif"]
# Rings of the cylinder for each figure, the radius of a spheroid's dish, and the standard error.
SIZES: dict[str, dict[str, Any]] = {
    "quick": {"rings": 64, "jammed": 32, "finite": [8, 16, 32], "current": [16, 32], "dish": 30},
    "paper": {
        "rings": 64,
        "jammed": 512,
        "finite": [16, 32, 64, 128, 256, 512],
        "current": [16, 64, 256],
        "dish": 60,
    },
    "tiny": {"rings": 8, "jammed": 6, "finite": [5, 6], "current": [5], "dish": 8},
}
PRECISION = {"quick": 0.002, "paper": 0.001, "tiny": 0.02}
CORE = 150 / 35.2


def colors(count: int) -> Any:
    return colormaps["plasma"](np.linspace(0, 0.85, count))


class Figures:
    """Each public method draws one figure, and its docstring is the caption."""

    def __init__(self, sizes: str, comm: Any) -> None:
        self.size, self.comm = SIZES[sizes], comm
        self.options = {"precision": PRECISION[sizes], "seed": 1, "comm": comm}
        self.runs: dict[tuple[int, float], lattice.Ensemble] = {}
        self.warnings: list[str] = []

    def _cylinder(self, rings: int, p: float) -> lattice.Ensemble:
        if (rings, p) not in self.runs:
            sites = lattice.cylinder(rings, rings)
            ring = sites.plane(0)[sites.bonds[:, :2]]
            along = (ring[:, 0] == ring[:, 1]) & sites.free[sites.bonds[:, 0]]
            run = lattice.steady_state(
                sites, lattice.Rule(p), pairs=sites.bonds[along, :2], **self.options
            )
            self.warnings += [f"{rings} rings, p = {p}: {text}" for text in run.warnings]
            self.runs[rings, p] = run
        return self.runs[rings, p]

    def _slab(self, p: float, name: str = "hex") -> femdiff.Result:
        model, line = femdiff.Model(femdiff.ContactLaw(p, name)), meshes.box(1, 0.002, self.comm)
        return femdiff.solve(model, line, fixed={"xmin": 1, "xmax": 0}, steady=True)

    def _overlay(self, ax: Any, run: lattice.Ensemble, color: Any, name: str) -> None:
        x = run.layers.position
        draw_estimates(ax, x / x[-1], run.profile.mean[0], run.profile.error[0], color, name)

    def _source(self, name: str, p: float, times: Any) -> tuple[lattice.Sites, femdiff.Profile]:
        """The sites around a full core, and the equation's profile about its effective radius."""
        radius, fixed = self.size["dish"] * (1 if name == "hex" else 0.75), {"core": 1}
        flat = name == "hex"
        sites = lattice.disk_or_ball(name, radius, CORE, fixed)
        core, radius = lattice.effective_radii(sites)
        domain = (meshes.disk if flat else meshes.ball)(
            radius, 0.05, core=core, radial=True, comm=self.comm
        )
        model = femdiff.Model(femdiff.ContactLaw(p, name))
        return sites, femdiff.solve(model, domain, fixed=fixed, times=times).profile("radius")

    def _spheroids(self, ax: Any, name: str) -> None:
        steps = self.size["dish"] ** 2 // 3
        for p, color in zip((1, 0.5, 0.05), colors(3), strict=True):
            sites, equation = self._source(name, p, steps)
            run = lattice.simulate(sites, lattice.Rule(p), steps, **self.options)
            found = run.profile[-1]
            draw_estimates(ax, run.layers.position, found.mean, found.error, color, f"p = {p}")
            ax.plot(equation.position, equation.density[-1], color=color, linewidth=1)
        ax.set_title(f"{name}, {steps} steps", fontsize="medium")
        tidy(ax, "radius (a)", "density ρ")

    def snapshot(self) -> Figure:
        """The cylinder of 16 × 16 sites at p = 0.8, unrolled, in its steady state."""
        run, figure = self._cylinder(16, 0.8), new_figure(4.2, 4.2)
        ax = figure.subplots()
        draw_cells(ax, run.sites.points, run.snapshots[0], run.sites.free, 1)
        ax.set(xlabel="x (a), from the full to the empty reservoir", ylabel="y (a), periodic")
        return figure

    def profiles(self) -> Figure:
        """Steady profiles on the cylinder. Points: the automaton. Lines: the equation."""
        figure = new_figure(6.5, 4.4)
        ax = figure.subplots()
        for p, color in zip((1, 0.7, 0.4, 0.2, 0.05, 0.01), colors(6), strict=True):
            rings = self.size["jammed" if p < 0.1 else "rings"]
            self._overlay(ax, self._cylinder(rings, p), color, f"p = {p}, {rings} rings")
            equation = self._slab(p).profile()
            ax.plot(equation.position, equation.density[0], color=color, linewidth=1)
        tidy(ax, "x / L", "density ρ")
        return figure

    def finite_size(self) -> Figure:
        """The effect of the cylinder's size. Lines: the equation."""
        figure = new_figure(9.5, 3.8)
        for ax, p in zip(figure.subplots(1, 2), (0.01, 1), strict=True):
            sizes = self.size["finite"][: 3 if p == 1 else None]
            for rings, color in zip(sizes, colors(len(sizes)), strict=True):
                self._overlay(ax, self._cylinder(rings, p), color, f"{rings} rings")
            equation = self._slab(p).profile()
            ax.plot(equation.position, equation.density[0], "k", linewidth=1)
            ax.set_title(f"p = {p}", fontsize="medium")
            tidy(ax, "x / L", "density ρ")
        return figure

    def current(self) -> Figure:
        """The steady current j of cells per unit circumference, times the cylinder's length."""
        figure, ps = new_figure(6, 4), np.array([0.01, 0.05, 0.1, 0.2, 0.4, 0.5, 0.7, 0.9, 1])
        ax = figure.subplots()
        for rings, color in zip(self.size["current"], colors(3), strict=False):
            flows = [self._cylinder(rings, p).current["xmin"][0] for p in ps.tolist()]
            mean, error = (
                np.array([(f.mean, f.error) for f in flows]).T * (1 - 1 / rings) * 0.75**0.5
            )
            draw_estimates(ax, ps, mean, error, color, f"{rings} rings")
        equation = [self._slab(p).flux["xmin"] / 0.75**0.5 for p in (0, 0.5, 1)]
        ax.plot([0, 0.5, 1], equation, "k", linewidth=1, label="the equation")
        tidy(ax, "p", "j · L (cells/step)")
        return figure

    def correlations(self) -> Figure:
        """The connected correlation of neighbours within a ring."""
        figure, rings = new_figure(6, 4), self.size["jammed"]
        ax = figure.subplots()
        for p, color in zip((1, 0.5, 0.05, 0.01), colors(4), strict=True):
            found = self._cylinder(rings, p).correlation(np.repeat(np.arange(rings - 2), rings))[0]
            draw_estimates(ax, np.arange(1, rings - 1), found.mean, found.error, color, f"p = {p}")
            ax.plot(np.arange(1, rings - 1), found.mean, color=color, linewidth=0.6)
        tidy(ax, "ring, from the full reservoir", "⟨n n'⟩ − ⟨n⟩⟨n'⟩")
        return figure

    def spheroid(self) -> Figure:
        """Cells leaving a full core. Points: the automaton. Lines: the equation."""
        figure = new_figure(6, 4)
        self._spheroids(figure.subplots(), "hex")
        return figure

    def three_dimensions(self) -> Figure:
        """The steady slab and the spheroid on fcc and hcp, against the 3D law."""
        figure, length = new_figure(9.5, 7), self.size["dish"] * 0.6
        for (top, bottom), name in zip(figure.subplots(2, 2).T, ("fcc", "hcp"), strict=True):
            sites = lattice.box(name, [length, 7, 7], {"xmin": 1, "xmax": 0}, ["y", "z"])
            for p, color in zip((1, 0.7, 0.2, 0.05), colors(4), strict=True):
                run = lattice.steady_state(sites, lattice.Rule(p), **self.options)
                self.warnings += [f"{name}, p = {p}: {text}" for text in run.warnings]
                self._overlay(top, run, color, f"p = {p}")
                equation = self._slab(p, name).profile()
                top.plot(equation.position, equation.density[0], color=color, linewidth=1)
            top.set_title(f"{name}, {len(run.layers.position)} planes", fontsize="medium")
            tidy(top, "x / L", "density ρ")
            self._spheroids(bottom, name)
        return figure

    def animate(self, path: Path) -> None:
        """One replica's cells beside the equation's density, at p = 0.95."""
        times = np.linspace(0, self.size["dish"] ** 2 // 2, min(31, self.size["dish"])).round()
        sites, equation = self._source("hex", 0.95, times)
        run = lattice.simulate(sites, lattice.Rule(0.95), times.tolist(), replicas=1, seed=1)
        figure, radius = new_figure(6.4, 3.2), sites.distance()
        left, right = figure.subplots(1, 2)
        disks = draw_cells(left, sites.points, run.snapshots[0], sites.free, 1)
        field = draw_sites(right, sites.points, 0 * radius, 1.2, "Blues")
        figure.colorbar(field, label="density ρ", shrink=0.8)
        for ax in (left, right):
            ax.set_axis_off()

        def draw(k: int) -> list[Any]:
            disks.set_array(cell_shades(run.snapshots[k], sites.free))
            field.set_array(np.interp(radius, equation.position, equation.density[k]))
            figure.suptitle(f"step {times[k]:.0f}")
            return []

        if self.comm.rank == 0:
            FuncAnimation(figure, draw, len(times)).save(path, PillowWriter(fps=8), dpi=90)


def main(out: Path, sizes: str, progress: bool, comm: Any) -> dict[str, Any]:
    figures, page = Figures(sizes, comm), Page("The paper, redrawn")
    page.note(f"Sizes: {sizes}. Bars are two standard errors, of at most {PRECISION[sizes]} in ρ.")
    for name in FIGURES:
        if progress and comm.rank == 0:
            print(f"drawing {name}.png", file=sys.stderr, flush=True)
        draw = getattr(figures, name)
        figure = draw()
        if comm.rank == 0:
            (out / f"{name}.png").write_bytes(png(figure))
            page.picture(out / f"{name}.png", draw.__doc__)
    figures.animate(out / "cells.gif")
    if comm.rank == 0:
        page.picture(out / "cells.gif", str(figures.animate.__doc__))
        page.warnings(figures.warnings)
        (out / "report.html").write_text(page.html(), encoding="utf-8")
    return {"warnings": figures.warnings}
