"""The names of a series' columns, and the speed that is read from them."""

import math
from collections.abc import Mapping

import numpy as np

from meshes.parallel import Array


def column(quantity: str, threshold: float) -> str:
    return f"{quantity}_{float(threshold)}"


def column_of(name: str, column: str) -> str:
    """The same column for one population or substance."""
    return f"{name}.{column}"


def columns_of[T](name: str, table: Mapping[str, T]) -> dict[str, T]:
    """The times, and that population's or substance's columns, under their plain names."""
    prefix = column_of(name, "")
    return {
        k.removeprefix(prefix): v for k, v in table.items() if k == "time" or k.startswith(prefix)
    }


def growth_speed(series: Mapping[str, Array], threshold: float, since: float) -> float | None:
    """The slope of the equivalent diameter in the last tenth of the run, from `since` on."""
    time = series["time"]
    diameter = series[column("diameter", threshold)]
    start = max(since, 0.9 * time[-1])
    if not start < time[-1] < math.inf:
        return None
    if diameter[-1] and not diameter[time >= start].all():
        return None  # it has only just reached the threshold, which is no speed of a front
    return float((diameter[-1] - np.interp(start, time, diameter)) / (time[-1] - start))
