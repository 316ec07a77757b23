"""Fit D* and p to synthetic data: spheroid profiles that the automaton makes at p = 0.95."""

from pathlib import Path
from typing import Any

import femdiff
import lattice

SETTINGS = {"core": ["effective", "nominal"]}
OUTPUTS = ["case.toml", "synthetic.csv", "synthetic-fit/summary.json"]
TRUTH = {"diffusivity": 1240.0, "p": 0.95}
STEP, CORE, RADIUS = 35.2, 150, 1000  # µm
CASE = """\
# Fits synthetic.csv, which the automaton made. Run: femdiff fit case.toml --data synthetic.csv
units = {{length = "um", time = "h"}}
model = {{p = 0.6, diffusivity = 800, capacity = 1}}  # the first guess; the table holds fractions
domain = {{shape = "disk", radius = {radius}, core = {core:.1f}, spacing = 8}}
boundary.core = 1
initial.value = 0
fit.free = ["diffusivity", "p"]
"""


def main(out: Path, core: str, progress: bool, comm: Any) -> dict[str, Any]:
    sites, hours = lattice.disk(RADIUS / STEP, core=CORE / STEP, fixed={"core": 1}), [12, 24, 36]
    steps = [8 * TRUTH["diffusivity"] * time / STEP**2 for time in hours]
    run = lattice.simulate(sites, lattice.Rule(TRUTH["p"]), steps, replicas=200, seed=1, comm=comm)
    lines = ["# Synthetic data, from the automaton: no experiment", "time,position,density"]
    for time, profile in zip(hours, run.profile.mean[1:], strict=True):
        shells = zip(STEP * run.layers.position[1:], profile[1:], strict=True)
        lines += [f"{time},{radius:.1f},{density:.5f}" for radius, density in shells]
    # The staircase of sites acts as a smaller core than the 150 µm that it was cut from.
    radius = STEP * lattice.effective_radii(sites)[0] if core == "effective" else CORE
    if comm.rank == 0:
        (out / "synthetic.csv").write_text("\n".join(lines) + "\n")
        (out / "case.toml").write_text(CASE.format(radius=RADIUS, core=radius))
    comm.barrier()
    files = out / "case.toml", out / "synthetic.csv", out / "synthetic-fit"
    found = femdiff.fit(*files, overwrite=True, progress=progress, comm=comm).summary
    conclusion = f"The data are synthetic, made with {TRUTH}. The fit gives:\n{found['conclusion']}"
    return {"conclusion": conclusion, "truth": TRUTH, "parameters": found["parameters"]}
