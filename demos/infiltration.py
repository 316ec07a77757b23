"""How much tumour lies beyond the visible outline, at p = 0.5 and 0.95, for one visible volume?"""

from pathlib import Path
from typing import Any

import numpy as np

import femdiff
import meshes
from femdiff.figures import Page, new_figure, sections_through, tidy

SETTINGS = {"spacing": [1, 0.7, 2, 4]}  # mm
VISIBLE = 0.16  # the density on the outline that a scan shows
VOLUME = 30_000  # mm³ inside it
CAPACITY = 2**0.5 / 0.0352**3  # cells/mm³
SEED = femdiff.Gaussian([28, 10, 30], width=3, value=0.5)
LEVELS = [1e-4, 1e-3, 1e-2, VISIBLE]


def grow(brain: meshes.Domain, p: float, progress: bool) -> tuple[femdiff.Result, femdiff.Result]:
    """A long run, and one that stops when the visible volume reaches VOLUME."""
    model = femdiff.Model(femdiff.ContactLaw(p, "fcc", diffusivity=0.13), growth=0.025)
    options: dict[str, Any] = {"initial": SEED, "output": femdiff.Output(thresholds=LEVELS)}
    whole = femdiff.solve(model, brain, times=300, progress=progress, **options)
    day = np.interp(VOLUME, whole.series[f"volume_{VISIBLE}"], whole.series["time"])
    return whole, femdiff.solve(model, brain, times=float(day), progress=progress, **options)


def main(out: Path, spacing: float, progress: bool, comm: Any) -> dict[str, Any]:
    brain = meshes.brain(atlas="mni152", spacing=spacing, comm=comm)
    axial = sections_through(brain, np.array(SEED.center, float))[2]
    figure = new_figure(11, 4)
    *planes, curves = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])
    found, warnings = {}, []
    for ax, p in zip(planes, (0.5, 0.95), strict=True):
        whole, matched = grow(brain, p, progress)
        summary, series = matched.summary, whole.series
        hidden = summary["beyond"][str(VISIBLE)]
        found[str(p)] = {
            "day": summary["time"],
            "visible volume (mm³)": summary["volumes"][str(VISIBLE)],
            "cells beyond the outline": CAPACITY * hidden,
            "their share of all cells (%)": 100 * hidden / matched.mass,
            "depth of the rim down to ρ = 0.001 (mm)": (
                summary["diameters"]["0.001"] - summary["diameters"][str(VISIBLE)]
            )
            / 2,
        }
        warnings += [f"p = {p}: {text}" for text in matched.warnings]
        assert axial.anatomy is not None
        ax.pcolormesh(axial.x, axial.y, axial.anatomy, cmap="gray", vmax=1.15)
        shades = ["#fee08b", "#fdae61", "#f46d43", "#a50026"]
        bands = ax.contourf(axial.x, axial.y, axial(matched.frame()), [*LEVELS, 1], colors=shades)
        ax.set(aspect="equal", title=f"p = {p}, day {summary['time']:.0f}", xlabel="x (mm)")
        share = 100 * series[f"beyond_{VISIBLE}"] / series["mass"]
        curves.plot(series[f"volume_{VISIBLE}"] / 1000, share, label=f"p = {p}")
    planes[0].set_ylabel("y (mm)")
    figure.colorbar(bands, ax=planes, label="density ρ", format="%g", shrink=0.8)
    curves.axvline(VOLUME / 1000, color="grey", linestyle=":")
    curves.set_ylim(0, 60)
    tidy(curves, "visible volume (cm³)", "cells beyond the outline (%)")

    low, high = (found[p]["their share of all cells (%)"] for p in found)
    conclusion = (
        f"With {VOLUME / 1000:g} cm³ visible, {low:.1f}% of the cells lie beyond the outline at "
        f"p = 0.5, and {high:.1f}% at p = 0.95."
    )
    if comm.rank == 0:
        page = Page("Tumour beyond the visible outline")
        page.text(conclusion)
        page.figure(
            figure, f"The same seed, D* and growth rate. A scan shows ρ ≥ {VISIBLE}, in red."
        )
        rows = (
            [name, *(f"{float(f'{run[name]:.3g}'):,g}" for run in found.values())]
            for name in found["0.5"]
        )
        page.table(rows, ["", "p = 0.5", "p = 0.95"])
        page.warnings(warnings)
        (out / "report.html").write_text(page.html(), encoding="utf-8")
    return {"conclusion": conclusion, "runs": found, "warnings": warnings}
