"""What a fit returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from meshes.parallel import Array

from .result import Result

Values = dict[str, float]


class Band(NamedTuple):
    """For each bin of the data: the number of its time, and a fit with its 95% `reach`."""

    population: Array
    visit: Array
    time: Array
    position: Array
    seen: Array
    middle: Array
    reach: Array


class Evidence(NamedTuple):
    """What the report draws of one condition."""

    bands: list[Band]  # of the case's law, and of the linear one; none for a field
    correlations: tuple[Array, Array]  # of the residuals, before and after whitening
    regions: dict[tuple[str, str], Array]  # the outline of each pair of parameters
    estimates: Values


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` has found. `load` opens the best run from its folder.

    Attributes:
        parameters: the estimate of each free parameter by its name, in the case's units.
        intervals: the two ends of each one's 95% interval.
        conditions: with conditions, the `parameters` and `intervals` of each by its name.
        table: the columns of `fit.csv` by name.
        result: the best run as a `Result`; with conditions, that of the first.
        summary: the content of `summary.json`. Besides the keys of the best run, it has the
            `parameters` in the case's units, their 95% `intervals`, the names of those that are
            `undetermined`, the misfit as `rms`, and the `verdict` against linear diffusion. With
            conditions, `parameters` and `intervals` hold only the shared parameters, and
            `conditions` holds those of each condition by its name.
        folder: the path of the results.

    Example:
        >>> found = femdiff.fit("assay.toml", "assay.csv")
        >>> low, high = found.intervals["diffusivity"]
        >>> print(low < 500 < high, found.folder)
        True results/assay-fit
    """

    parameters: Values
    intervals: dict[str, tuple[float, float]]
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    result: Result = field(repr=False)
    folder: Path
    conditions: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)


def left_out(table: Mapping[str, Any]) -> str:
    """Of one of the summary's `tables`."""
    return "; ".join(f"{count:,} in {where}" for where, count in table["left_out"].items())


def table_rows(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """What was understood of one of the summary's `tables`, as names and values."""
    header = f"under the header in line {table['header']}" if table["header"] else "with no header"
    if "population" in table:
        yield "population", table["population"]
    yield "layout", table["layout"] + ("" if "pixel" in table["columns"] else f", {header}")
    for role, own in table["columns"].items():
        remark = " (assumed)" if own["assumed"] else ""
        yield role, f"{own['place']}, in {own['unit']}{remark}"
    yield "measurements", f"{table['rows']:,}"
    if table["conditions"]:
        yield "conditions", ", ".join(table["conditions"])
    split = f", told apart by {', '.join(table['split_by'])}" if table["split_by"] else ""
    yield "wells in all", f"{table['replicates']:,}{split}"
    yield "numbers left out", left_out(table) or "none"
