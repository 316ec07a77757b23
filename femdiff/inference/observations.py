"""A table of measured densities, made ready for a fit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..case import units
from ..case.reading import about
from ..case.schema import Case
from ..case.tables import Table, read_table


@dataclass(frozen=True)
class Observations:
    """A row a measurement, in the case's units. Densities are as measured, not yet fractions."""

    time: Array
    position: Array
    density: Array
    weight: Array  # 1/sd, scaled to a mean square of 1

    def rows(self, chosen: Array) -> "Observations":
        return Observations(*(column[chosen] for column in vars(self).values()))

    def mean_profile(self) -> tuple[Array, Array]:
        """Positions, and the mean of the replicates at each."""
        positions, which = np.unique(self.position, return_inverse=True)
        return positions, np.bincount(which, self.density) / np.bincount(which)


def _weights(table: Table, usable: Array, weighted: bool, warnings: list[str]) -> Array:
    name = next((name for name in ("sd", "std", "error") if name in table.columns), None)
    if not weighted:
        if name:
            warnings.append(f"The fit is unweighted. To use the column {name}, set fit.weighted.")
        return np.ones(usable.sum())
    if name is None:
        raise InputError(
            f"fit.weighted needs a column sd in {table.path}. Add it, or drop the key."
        )
    spread = table.columns[name][usable]
    if not (known := spread > 0).any():
        raise InputError(f"{table.path}: no {name} is above zero. Drop fit.weighted.")
    # An sd of zero, as where every replicate was empty, would outweigh all else.
    floor = np.quantile(spread[known], 0.05)
    if not known.all():
        warnings.append(
            f"{(~known).sum()} values of {name} were replaced: zeros by {floor:.3g}, the 5th "
            "percentile of the rest, and blanks by their median. Such rows can dominate the fit."
        )
    weight = 1 / np.where(
        known, spread, np.where(np.isnan(spread), np.median(spread[known]), floor)
    )
    return weight / np.sqrt(np.mean(weight**2))


def _factor(table: Table, name: str, kind: units.Kind, case: Case) -> float:
    """From the unit in a column's heading to the case's."""
    unit = table.units[name]
    if unit in ("", "-", "1") or (unit == "%" and name == "density"):
        return 0.01 if unit == "%" else 1.0
    with about(table.path, name):
        return case.scale.factor(unit, kind)


def read_observations(path: Path, case: Case, dim: int) -> tuple[Observations, list[str]]:
    """The rows that have a density, and what was done to them."""
    table, warnings = read_table(path, ["time", "position", "density"], ["sd", "std", "error"]), []
    usable = np.isfinite([table.columns[k] for k in ("time", "position", "density")]).all(axis=0)
    if not usable.all():
        warnings.append(
            f"{(~usable).sum()} rows of {path.name} have a blank cell and were left out, the first "
            f"on line {table.lines[~usable][0]}."
        )
    if not usable.any():
        raise InputError(f"{path}: no row has a time, a position and a density. Fill them in.")
    kinds = {"time": units.TIME, "position": units.LENGTH, "density": units.concentration(dim)}
    columns = []
    for name, kind in kinds.items():
        factor = _factor(table, name, kind, case)
        columns.append(np.array([float(f"{x * factor:.12g}") for x in table.columns[name][usable]]))
    weight = _weights(table, usable, case.fit.weighted, warnings)
    return Observations(*columns, weight), warnings  # type: ignore[call-arg]
