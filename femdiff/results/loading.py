"""Reading a results folder back."""

import csv
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import Domain, InputError
from meshes.cells import VTK_ORDER
from meshes.domain import Mesh
from meshes.grid import Grid
from meshes.parallel import Array, Comm, Exchange, on_root

from ..storage.arrays import read_arrays
from ..storage.fields import MECHANICS, MESH, read_frame
from ..storage.folder import FORMAT, POSTERIOR, check_format, read_summary
from .measures import column_of
from .posterior import Posterior
from .profile import Profile
from .result import AutomatonResult, Result, Study, fields_in, saved_times


def _table(path: Path) -> dict[str, Array]:
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def _domain(path: Path, comm: Comm) -> Domain:
    arrays, about = read_arrays(path, comm)
    points = arrays["points"][:, : about["axes"]]
    cell_type = about["cell_type"]
    domain: Domain
    if "steps" in about:
        offsets = np.cumsum([0, *comm.allgather(len(points))])
        first = Exchange(comm, arrays["cells"][:, 0], offsets).pull(points)
        index = np.rint((first - about["origin"]) @ np.linalg.pinv(about["steps"])).astype(int)
        mask = np.zeros(about["shape"], dtype=bool)
        mask[tuple(index.T)] = True
        comm.Allreduce(MPI.IN_PLACE, mask, MPI.LOR)
        domain = Grid(
            comm,
            mask.shape,
            about["origin"],
            about["steps"],
            None if mask.all() else mask,
            about["thickness"],
        )
    else:
        domain = Mesh(comm, cell_type, points, arrays["cells"][:, VTK_ORDER[cell_type]])
    domain.radial = int(about["radial"])
    return domain


def _posterior(path: Path) -> Posterior | None:
    if not path.exists():
        return None
    stored = json.loads(path.read_text("utf-8"))
    check_format(path, stored["format"], FORMAT)
    return Posterior.from_stored(stored)


def _load(folder: Path, comm: Comm) -> Result | AutomatonResult | Study:
    summary: Any = on_root(comm, lambda: read_summary(folder))
    check_format(folder, summary["format"])
    if summary.get("engine") not in ("fem", "automaton"):
        return Study(summary, folder)
    times = saved_times(summary)
    series = on_root(comm, lambda: _table(folder / "series.csv"))

    def result(posterior: Posterior | None = None) -> Result:
        domain = _domain(folder / MESH, comm)
        body = domain if "mechanics" in summary else None
        if "ventricles" in summary.get("mechanics", ()):
            body = _domain(folder / f"fields/{MECHANICS}-cells.h5", comm)
        frame = partial(read_frame, folder.resolve(), domain, body)
        return Result(domain, series, summary, frame, folder, posterior)

    if summary["engine"] == "fem":
        # A kill can leave the series one save ahead of the summary.
        series = {name: values[: summary["steps"] + 1] for name, values in series.items()}
        return result(on_root(comm, lambda: _posterior(folder / POSTERIOR)))
    table = on_root(comm, lambda: _table(folder / "profile.csv"))
    table = {name: column.reshape(len(times), -1) for name, column in table.items()}

    def profile_of(density: str, error: str) -> Profile:
        place = summary["profile"], times, table["position"][0]
        return Profile(*place, table[density], summary["units"], table[error])

    parts = {name: profile_of(name, column_of(name, "error")) for name in fields_in(summary)}
    profile = replace(profile_of("density", "error"), fields=parts)
    averaged = result() if summary.get("averaged") else None
    return AutomatonResult(series, summary, None, folder, profile, None, averaged)


def load(folder: str | Path, comm: Comm = MPI.COMM_WORLD) -> Any:
    """Open the results in a folder, whether the run has finished or not.

    Args:
        folder: the path of the results.
        comm: the MPI ranks that make this call together. They need not be as many as the run had.

    Returns:
        A `Result` for finite elements, which for a fit or a calibration is its best run; an
        `AutomatonResult` for the automaton; and otherwise a `Study`.

    Example:
        >>> result = femdiff.run("case.toml", out="first")
        >>> stored = femdiff.load("first")
        >>> print(stored.times, stored.mass == result.mass)
        [0.0, 100.0] True
    """
    try:
        return _load(Path(folder), comm)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is not a whole results folder ({error}). Check the path."
        ) from None
