"""What a fit returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from meshes.parallel import Array

from .result import Result

Values = dict[str, float]


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters, their 95% intervals, and the run that they give.

    Attributes:
        table: the columns of fit.csv, a row a measurement.
    """

    parameters: Values
    intervals: dict[str, tuple[float, float]]
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path
