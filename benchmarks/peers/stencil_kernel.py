"""One explicit step of the linear law with logistic growth."""

from typing import Any

from numba import njit


@njit(cache=True, fastmath=True)
def step(u: Any, new: Any, x: Any, y: Any, z: Any, dt: float, growth: float) -> None:
    for i in range(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            for k in range(1, u.shape[2] - 1):
                c = u[i, j, k]
                gain = x[i, j, k] * (u[i + 1, j, k] - c) + x[i - 1, j, k] * (u[i - 1, j, k] - c)
                gain += y[i, j, k] * (u[i, j + 1, k] - c) + y[i, j - 1, k] * (u[i, j - 1, k] - c)
                gain += z[i, j, k] * (u[i, j, k + 1] - c) + z[i, j, k - 1] * (u[i, j, k - 1] - c)
                new[i, j, k] = c + dt * (gain + growth * c * (1 - c))
