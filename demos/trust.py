"""Where the paper's mean-field D(ρ) can be trusted: a map of its error against p and ρ."""

from pathlib import Path
from typing import Any

import numpy as np

import lattice
from femdiff import ContactLaw
from femdiff.figures import new_figure, png

SETTINGS = {"cluster": [None, 4, 7]}
OUTPUTS = ["trust.png"]
P = [0.01, 0.02, 0.035, 0.05, 0.08, 0.12, 0.2, 0.3, 0.5, 0.7, 0.85, 1]
DENSITIES = np.linspace(0, 1, 16)


def main(out: Path, cluster: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    figure, worst = new_figure(9, 3.6), {}
    row = figure.subplots(1, 2, sharey=True)
    for ax, name in zip(row, ("hex", "fcc"), strict=True):
        ratios = []
        for p in P:
            bound = lattice.variational_bound(name, lattice.Rule(p), DENSITIES.tolist(), cluster)
            ratios.append((bound + 1e-12) / (ContactLaw(p, name)(DENSITIES) + 1e-12))
        shortfall = 100 * (1 - np.array(ratios)).clip(0)
        bands = ax.contourf(
            DENSITIES, P, shortfall, [0, 1, 2, 5, 10, 20, 40, 70], cmap="YlOrRd", norm="symlog"
        )
        ax.contour(DENSITIES, P, shortfall, [10], colors="k", linewidths=1)
        ax.set(title=name, xlabel="density ρ", yscale="log")
        worst[name] = dict(zip(map(str, P), shortfall.max(axis=1).round(1).tolist(), strict=True))
    ticks = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1]
    row[0].set_yticks(ticks, map(str, ticks))
    row[0].set_ylabel("p")
    figure.colorbar(bands, ax=row, label="bound below the mean field (%)", format="%g")
    if comm.rank == 0:
        (out / "trust.png").write_bytes(png(figure))
    return {"largest shortfall (%)": worst}
