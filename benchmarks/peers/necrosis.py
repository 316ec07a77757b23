"""necrosis.toml by explicit finite volumes in plain NumPy, on femdiff's nodes: give the steps."""

import itertools
import json
import sys
import time
from typing import Any

import numpy as np

import meshes

DIFFUSIVITY, GROWTH, DEATH, THRESHOLD, SUPPLY, UPTAKE = 0.9, 0.14, 0.35, 0.5, 1.3, 0.05
SPACING, END, SEED = 2.0, 100, (28, 10, 30)
ALPHA = (1 - 0.781) / (1 + 0.781)


def _mean_around(cells: Any, axes: list[int]) -> Any:
    """Of the cells that meet at each node, or along the edge that leaves it."""
    shifts = itertools.product((0, 1), repeat=len(axes))
    return sum(np.roll(cells, shift, axes) for shift in shifts) / 2 ** len(axes)


def setup() -> tuple[Any, Any, list[Any], list[Any]]:
    """On the brain's bounding box: the start, the nodes' volumes, and each axis's conductances."""
    brain = meshes.brain(atlas="mni152", spacing=SPACING, dura=False)
    assert brain.tissue
    low = brain.points.min(axis=0)
    index = np.floor((brain.midpoints() - low) / SPACING).astype(int)
    tissue, kappa = np.zeros((2, *(index.max(axis=0) + 2)))
    tissue[tuple(index.T)] = 1
    white, grey = (brain.cell_values(each) for each in (brain.tissue.white, brain.tissue.grey))
    kappa[tuple(index.T)] = white + grey / 10
    volume = SPACING**3 * _mean_around(tissue, [0, 1, 2])
    across = [[1, 2], [0, 2], [0, 1]]
    of_cells = [SPACING * DIFFUSIVITY * _mean_around(kappa, axes) for axes in across]
    of_oxygen = [SPACING * SUPPLY * _mean_around(tissue, axes) for axes in across]
    axes = np.ix_(*(x + SPACING * np.arange(n) for x, n in zip(low, volume.shape, strict=True)))
    squared = sum((x - c) ** 2 for x, c in zip(axes, SEED, strict=True))
    return 0.5 * np.exp(-squared / 18) * (volume > 0), volume, of_cells, of_oxygen


def march(viable: Any, volume: Any, of_cells: list[Any], of_oxygen: list[Any], steps: int) -> Any:
    necrotic, oxygen, dt = np.zeros_like(viable), np.ones_like(viable), END / steps
    lightness = (volume > 0) / np.maximum(volume, 1e-30)
    for _ in range(steps):
        rho = viable + necrotic
        room = 1 - rho
        arriving = supplied = 0.0
        for axis in range(3):
            next_viable, next_rho = np.roll(viable, -1, axis), np.roll(rho, -1, axis)
            next_room, middle = 1 - next_rho, (rho + next_rho) / 2
            lost = 4 * ALPHA * middle / (2 - 2 * ALPHA + (3 * ALPHA - 1) * middle)
            mixing = room * next_room / (rho * next_room + next_rho * room + 1e-12)
            mixing *= lost * (viable * next_rho - next_viable * rho)
            flow = of_cells[axis] * (viable * next_room - next_viable * room - mixing)
            arriving = arriving + np.roll(flow, 1, axis) - flow
            flow = of_oxygen[axis] * (oxygen - np.roll(oxygen, -1, axis))
            supplied = supplied + np.roll(flow, 1, axis) - flow
        dying = DEATH / (1 + np.exp(50 * (oxygen - THRESHOLD))) * viable
        fed = oxygen * viable
        viable = viable + dt * (lightness * arriving + GROWTH * fed * room - dying)
        necrotic = necrotic + dt * dying
        oxygen = oxygen + dt * (lightness * supplied - UPTAKE * fed)
    return [(volume * each).sum() for each in (viable, necrotic)]


if __name__ == "__main__":
    given = setup()
    began = time.perf_counter()
    masses = march(*given, int(sys.argv[1]))
    print(json.dumps({"masses": masses, "warm": time.perf_counter() - began}))
