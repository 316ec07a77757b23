"""Round holes that close in a layer of cells: from finite volumes, and as an automaton's labels."""

from functools import cache
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import lattice

CASE = """
units = {length = "um", time = "h"}
model = {p = 0.6, diffusivity = 800, growth = 0.02, capacity = 1}
domain = {shape = "box", size = [1000, 1000], spacing = 20}
fit = {free = ["diffusivity", "growth", "p"], axes = ["x", "y"]}
output.report = false
"""
TRUTH = 500, 0.03, 0.85
TIMES, MIDDLES = np.arange(0, 37, 12.0), np.arange(25, 1000, 50.0)
STEP = 10.0  # µm, of the lattice
CAPACITY = 1 / (STEP**2 * 0.75**0.5)


def hole(x, y):
    """Off the centre, so that no symmetry hides swapped axes."""
    return 0.7 / (1 + np.exp((240 - np.hypot(x - 450, (y - 560) * 0.85)) / 30))


@cache
def fields(diffusivity, growth, p):
    """ρ by [time, x, y] at the `MIDDLES`, by Heun's method on squares of 10 µm."""
    x = np.arange(5, 1000, 10.0)

    def rate(rho):
        phi = 2 * diffusivity * (p * rho - (1 - 2 * p) * (1 - rho) ** 3 / 3)
        return ndimage.laplace(phi, mode="nearest") / 100 + growth * rho * (1 - rho)

    found, dt = [hole(x[:, None], x)], 12 / 600
    for _ in TIMES[1:]:
        rho = found[-1]
        for _ in range(600):
            rho = rho + dt / 2 * (rate(rho) + rate(rho + dt * rate(rho)))
        found.append(rho)
    return np.array(found)[:, 2::5, 2::5]


def save_grid(name, seed, heading="time,x,y,density"):
    """With noise of 0.04, which for odd seeds is correlated at 0.6 along both axes."""
    noise = np.random.default_rng(seed).normal(0, 0.04, fields(*TRUTH).shape)
    for errors in (noise, noise.transpose(0, 2, 1)) if seed % 2 else ():
        for k in range(1, len(MIDDLES)):
            errors[:, k] = 0.6 * errors[:, k - 1] + 0.8 * errors[:, k]
    columns = [*np.meshgrid(TIMES, MIDDLES, MIDDLES, indexing="ij"), fields(*TRUTH) + noise]
    rows = np.reshape(columns, (4, -1)).T
    np.savetxt(name, rows, "%.5g", ",", header=heading, comments="")
    return Path(name)


def cells(seed):
    """Their positions in µm at each time, from one run."""
    sites, hour = lattice.box("hex", [1000 / STEP] * 2), 8 * TRUTH[0] / STEP**2
    run = lattice.simulate(
        sites,
        lattice.Rule(TRUTH[2]),
        hour * TIMES,
        initial=lambda x: hole(*STEP * x),
        medium=lattice.Medium(TRUTH[1] / hour),
        replicas=1,
        seed=seed,
        threads=1,
    )
    return [STEP * sites.points[flags > 0] for flags in run.snapshots]


def save_labels(name, seed):
    """An OME-TIFF with pixels of 2 µm, in which each cell is a square of 3 × 3."""
    frames = np.zeros((len(TIMES), 500, 500), np.uint16)
    for frame, points in zip(frames, cells(seed), strict=True):
        columns, rows = (points // 2).astype(int).T
        frame[rows, columns] = np.arange(len(points)) + 1
        frame[:] = ndimage.maximum_filter(frame, 3, mode="constant")
    scales = {"PhysicalSizeX": 2, "PhysicalSizeY": 2, "TimeIncrement": 12, "TimeIncrementUnit": "h"}
    tifffile.imwrite(
        name, frames, ome=True, photometric="minisblack", metadata={"axes": "TYX"} | scales
    )
    return Path(name)
