"""The paper's automaton on its cylinder, as a literal numba loop."""

from typing import Any

import numpy as np
from numba import njit

# For even and odd rings, the six neighbours in turn. Those beside one are common to both ends.
_AROUND = np.array(
    [
        [(0, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0)],
        [(0, 1), (1, 1), (1, 0), (0, -1), (-1, 0), (-1, 1)],
    ]
)


@njit(cache=True)
def profiles(side: int, p: float, steps: int, replicas: int, seed: int) -> Any:
    """Each replica's density on each ring. `side` is a power of two."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    found, wrap = np.empty((replicas, side)), side - 1
    for replica in range(replicas):
        full = np.zeros((side, side), np.uint8)
        full[0] = 1
        for _ in range(steps * side * side):
            pick = int(np.random.random() * side * side * 6)  # noqa: NPY002
            i, j, way = pick // 6 // side, pick // 6 & wrap, pick % 6
            if not full[i, j]:
                continue
            around = _AROUND[i & 1]
            k, m = i + around[way, 0], (j + around[way, 1]) & wrap
            if k < 0 or full[k, m]:
                continue
            left, right = around[(way + 1) % 6], around[(way + 5) % 6]
            contact = (
                full[i + left[0], (j + left[1]) & wrap] | full[i + right[0], (j + right[1]) & wrap]
            )
            if np.random.random() < (p if contact else 1 - p):  # noqa: NPY002
                full[i, j], full[k, m] = i == 0, k < wrap
        found[replica] = full.sum(axis=1) / side
    return found
