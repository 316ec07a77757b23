"""What a calibration returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from meshes import Image, InputError
from meshes.parallel import Array

from ..storage.nifti import as_nifti
from .posterior import Posterior
from .result import Result


@dataclass(frozen=True, eq=False)
class Forecast:
    """The tumour's size and place, with their uncertainty.

    Attributes:
        volumes: for the tumour and the core, rows of the low end, the middle and the high end of
            a 95% band at the `times`.
        probability: that a voxel of the results' grid lies in the tumour at the last of them. With
            sizes alone, it is that for each point along the radius.
    """

    times: Array
    volumes: dict[str, Array] = field(repr=False)
    probability: Array = field(repr=False)
    _grid: Image | None = field(default=None, repr=False)

    def image(self) -> Any:
        """The probability as a nibabel image."""
        if self._grid is None:
            raise InputError("Sizes alone give no image. Give each scan as a segmentation.")
        return as_nifti(self._grid, self.probability)

    def table(self) -> dict[str, Array]:
        """The columns of forecast.csv."""
        ends = "_low", "", "_high"
        bands = {
            name + end: band[k] for name, band in self.volumes.items() for k, end in enumerate(ends)
        }
        return {"time": self.times, **bands}


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` has found. `load` opens the best run from its folder.

    Attributes:
        parameters: the estimate of each free parameter by its name, in the case's units. With one
            scan, those are `front_width` and `growth_times_age`.
        intervals: the two ends of each one's 95% interval.
        forecast: its `times`; its `volumes`, as rows of the low end, the middle and the high end of
            each part's band; and its `probability`, which `image()` gives as nibabel's image.
        posterior: the `Posterior` of the parameters.
        result: the run of `calibrated.toml`, as a `Result`.
        summary: the content of `summary.json`. Besides the keys of the best run, it has the
            `parameters` in the case's units, their 95% `intervals`, the names of those that are
            `undetermined`, the scores of the fitted `scans`, and the last row of the `forecast`.
        folder: the path of the results.

    Example:
        >>> # The tumour's radius was 10 mm on day 0, and 14 mm on day 50.
        >>> case = femdiff.read_case("patient.toml", {"calibrate.prior": "none"})
        >>> forecast = femdiff.calibrate(case).summary["forecast"]
        >>> low, middle, high = forecast["tumour"]  # its volume in mm³, within a 95% band
        >>> print(f"{(3 * middle / (4 * np.pi)) ** (1 / 3):.0f} mm on day {forecast['time']:.0f}")
        15 mm on day 60
    """

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    forecast: Forecast = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path

    @property
    def posterior(self) -> Posterior:
        assert self.result.posterior
        return self.result.posterior
