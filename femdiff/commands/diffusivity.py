"""Tabulate D(ρ) for a lattice and a rule."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from lattice import Medium, Rule, measure_diffusivity, variational_bound
from lattice.theory.derivation import free_diffusivity, mean_field_diffusivity
from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Array, Comm, on_root

from ..cells.layout import lattice_input
from ..errors import argument
from ..runs.progress import Progress
from ..storage.files import table_text, write_bytes, write_text

METHODS = ("mean-field", "variational", "measured")


def _prepare(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the table's name must end in .csv.")
    for file in (path, path.with_suffix(".png")):
        if file.exists() and not overwrite:
            raise InputError(
                f"{file} exists. Choose another name with {argument('out')}, or use "
                f"{argument('overwrite')}."
            )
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
    """Tabulate D(ρ) for a lattice and a rule, as the command `femdiff diffusivity` does.

    The table gives D over D*, which is the diffusivity of the plain lattice at p = 1/2.

    Args:
        lattice: "hex" in 2D, or "fcc" or "hcp" in 3D.
        p, rates: the rule, as for `lattice.Rule`. Give one of the two.
        method: "mean-field" for the paper's law, "variational" for an upper bound on the true D,
            or "measured" for a measurement in the automaton.
        out: a CSV file for the table, which a case with `law = "table"` reads. A plot goes beside
            it. Without a file, nothing is written.
        cluster: for "variational", the number of sites, as for `lattice.variational_bound`.
        effort: for "measured", the relative amount of work; by default 1. Four times the effort
            halves the errors.
        seed: for "measured", the seed of the random numbers; by default 0.
        astrocytes, astrocyte_weight, deformation: as for `lattice.Medium`. The variational bound
            takes none of them.
        overwrite: whether to replace the table and the plot if they exist.
        progress, comm: as for `run`.

    Returns:
        The table's columns by name: `density`, `relative` for D/D*, its standard `error`, and
        `mean_field` for the mean field's D/D*. There are 101 rows for the method "mean-field", and
        21 for the others.

    Example:
        >>> table = femdiff.diffusivity("hex", p=0.8)
        >>> print(table["density"][::50], table["relative"][::50])  # from 2 (1 − p) to 2 p
        [0.  0.5 1. ] [0.4 1.3 1.6]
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
        rule = Rule(p, rates)
        medium = Medium(**disorder)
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
            values = found.mean
            error = found.error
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
