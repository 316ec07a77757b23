"""What a fit returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from meshes.parallel import Array

from .result import Result

Values = dict[str, float]


class Band(NamedTuple):
    """For each bin of the data: the number of its time, and a fit with its 95% `reach`."""

    visit: Array
    time: Array
    position: Array
    seen: Array
    middle: Array
    reach: Array


class Evidence(NamedTuple):
    """What the report draws of one condition."""

    bands: tuple[Band, Band]  # of the case's law, and of the linear one
    correlations: tuple[Array, Array]  # of the residuals, before and after whitening
    regions: dict[tuple[str, str], Array]  # the outline of each pair of parameters
    estimates: Values


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters, their 95% intervals, and the run that they give.

    With conditions, `parameters` and `intervals` hold the shared ones, and `result` is the run of
    the first condition.

    Attributes:
        conditions: for each by its name, its `parameters` and `intervals`.
        table: the columns of fit.csv, a row a measurement.
    """

    parameters: Values
    intervals: dict[str, tuple[float, float]]
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path
    conditions: dict[str, dict[str, Any]] = field(default_factory=dict)
