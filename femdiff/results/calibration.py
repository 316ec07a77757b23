"""What a calibration returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from meshes.parallel import Array

from .result import Result


@dataclass(frozen=True, eq=False)
class Forecast:
    """The tumour's size and place, with their uncertainty.

    Attributes:
        volumes: for the tumour and the core, rows of the low end, the middle and the high end of
            a 95% band at the `times`.
        probability: that a voxel of the results' grid lies in the tumour at the last of them.
    """

    times: Array
    volumes: dict[str, Array]
    probability: Array

    def table(self) -> dict[str, Array]:
        """The columns of forecast.csv."""
        ends = "_low", "", "_high"
        bands = {
            name + end: band[k] for name, band in self.volumes.items() for k, end in enumerate(ends)
        }
        return {"time": self.times, **bands}


@dataclass(frozen=True, eq=False)
class Calibration:
    """The best parameters, their 95% intervals, the run of calibrated.toml, and the forecast."""

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    forecast: Forecast = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path
