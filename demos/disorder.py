"""What a substrate of astrocytes and a deformed lattice each do to D(ρ)."""

from pathlib import Path
from typing import Any

import femdiff
from femdiff.figures import Page, draw_estimates, new_figure, png, tidy

SETTINGS = {"effort": [0.1, 1, 0]}  # of the measurements; with 0, there is only the mean field
OUTPUTS = ["disorder.png"]
P = 0.8
PANELS: dict[str, dict[str, dict[str, Any]]] = {
    "astrocytes on 30% of the sites": {
        f"weight {g}": {"astrocytes": 0.3, "astrocyte_weight": g} for g in (0.25, 4)
    },
    "a deformed lattice": {f"by up to {d} steps": {"deformation": d} for d in (0.25, 0.5)},
}


def main(out: Path, effort: float, progress: bool, comm: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"progress": progress, "comm": comm}
    options.update({"method": "measured", "effort": effort} if effort else {})
    figure, found = new_figure(10, 3.8), {}
    even = femdiff.diffusivity("hex", P, **options)
    for ax, (title, kinds) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        tables = {"neither": even}
        for name, disorder in kinds.items():
            tables[name] = femdiff.diffusivity("hex", P, **disorder, **options)
        for (name, table), color in zip(tables.items(), ("k", "#3d7fd0", "#b5367a"), strict=True):
            ax.plot(table["density"], table["mean_field"], color=color, linewidth=1)
            draw_estimates(ax, table["density"], table["relative"], table["error"], color, name)
            found[name] = float(table["relative"].mean() / even["relative"].mean())
        ax.set(title=title, ylim=(0, None))
        tidy(ax, "density ρ", "D / D*")
    changes = ", ".join(
        f"{ratio:.2f} ({name})" for name, ratio in found.items() if name != "neither"
    )
    conclusion = f"The mean of D over all densities changes by a factor of {changes}."
    if comm.rank == 0:
        (out / "disorder.png").write_bytes(png(figure))
        page = Page("Astrocytes and deformation")
        page.text(conclusion)
        caption = f"On hex at p = {P}. Points are measured, and lines are the mean field."
        page.picture(out / "disorder.png", caption)
        (out / "report.html").write_text(page.html(), encoding="utf-8")
    return {"conclusion": conclusion, "ratios": found, "warnings": []}
