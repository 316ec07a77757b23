"""Tabulate D(ρ) for a lattice and a rule."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from lattice import Medium, Rule, measure_diffusivity, variational_bound
from lattice.derivation import free_diffusivity, mean_field_diffusivity
from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Array, Comm, on_root

from ..case.layout import lattice_input
from ..runs.progress import Progress
from ..storage.files import table_text, write_bytes, write_text

METHODS = ("mean-field", "variational", "measured")


def _prepare(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the table's name must end in .csv.")
    for file in (path, path.with_suffix(".png")):
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists. Choose another name with --out, or use --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


def _write(path: Path, table: dict[str, Array], title: str, method: str) -> None:
    from ..figures.curves import draw_estimates, tidy
    from ..figures.page import new_figure, png

    write_text(path, table_text(table))
    figure = new_figure(6, 4)
    ax = figure.subplots()
    ax.plot(table["density"], table["mean_field"], "k", linewidth=1, label="mean field")
    if method != "mean-field":
        draw_estimates(ax, table["density"], table["relative"], table["error"], "#b5367a", method)
    ax.set(title=title, ylim=(0, 1.1 * table["mean_field"].max()))
    tidy(ax, "density ρ", "D / D*")
    write_bytes(path.with_suffix(".png"), png(figure))


def diffusivity(
    lattice: str = "hex",
    p: float | None = None,
    method: str = "mean-field",
    out: str | Path | None = None,
    *,
    rates: Sequence[float] | None = None,
    cluster: int | None = None,
    effort: float | None = None,
    seed: int | None = None,
    astrocytes: float | None = None,
    astrocyte_weight: float | None = None,
    deformation: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> dict[str, Array]:
    """Tabulate D/D* for a rule. The columns are density, relative, error and mean_field.

    Args:
        method: "mean-field", the paper's; "variational", an upper bound on the true D, over a
            `cluster` of so many sites; or "measured" in the automaton, with some `effort` (1).
        out: a CSV file for the table, which `law = "table"` reads. A plot goes beside it.
        astrocytes, astrocyte_weight, deformation: as for `lattice.Medium`.
    """
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. {choices(method, METHODS)}")
    for name, value in (("cluster", cluster), ("effort", effort), ("seed", seed)):
        owner = "variational" if name == "cluster" else "measured"
        if value is not None and method != owner:
            raise InputError(f"{name} applies only to the method {owner}. Remove it.")
    if (astrocytes is None) != (astrocyte_weight is None):
        raise InputError("astrocytes and astrocyte_weight go together. Give both or neither.")
    given = {
        "astrocytes": astrocytes,
        "astrocyte_weight": astrocyte_weight,
        "deformation": deformation,
    }
    disorder: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if disorder and method == "variational":
        raise InputError("The variational bound holds for an even lattice. Use another method.")
    densities = np.linspace(0, 1, 101 if method == "mean-field" else 21).round(12).tolist()
    with lattice_input(), Progress(progress and comm.rank == 0) as display:
        rule, medium = Rule(p, rates), Medium(**disorder)
        values = paper = np.array(mean_field_diffusivity(lattice, rule, densities, medium))
        if out is not None:
            on_root(comm, lambda: _prepare(Path(out), overwrite))
        error = np.zeros(len(densities))
        if method == "variational":
            values = variational_bound(lattice, rule, densities, cluster)
        elif method == "measured":
            options: dict[str, Any] = {
                "effort": 1.0 if effort is None else effort,
                "seed": seed or 0,
                "medium": medium,
            }
            found = measure_diffusivity(
                lattice, rule, densities, comm=comm, progress=display.update, **options
            )
            values, error = found.mean, found.error
    relative, error, paper = np.array([values, error, paper]) / free_diffusivity(lattice)
    table = {
        "density": np.array(densities),
        "relative": relative,
        "error": error,
        "mean_field": paper,
    }
    if out is not None:
        title = f"{lattice}, " + (f"p = {p:g}" if rates is None else f"rates {list(rates)}")
        title += "".join(
            f", {name.replace('_', ' ')} {value:g}" for name, value in disorder.items()
        )
        on_root(comm, lambda: _write(Path(out), table, title, method))
    return table
