"""The content of summary.json."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array

from .. import __version__
from ..model.job import Job
from ..results.measures import column, columns_of, growth_speed
from ..results.summary import Event, FieldSummary, Summary
from ..storage.files import finite
from ..storage.folder import format_for
from ..units import millimetres_a_year
from .budget import budget_of


@dataclass
class Record:
    """All that has been measured, in plain numbers.

    A row of the probes or the profiles has those of ρ, and then those of each named field.
    """

    totals: dict[str, float]
    rows: list[dict[str, float]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    probes: list[list[float]] = field(default_factory=list)
    profiles: list[list[float]] = field(default_factory=list)
    cut: float = 0.0  # the mass that sources have driven beyond the bounds


@cache
def versions(*libraries: str) -> dict[str, str]:
    """Our version, Python's, MPI's, and those of the named packages."""
    mpi, release = MPI.get_vendor()
    found = {"femdiff": __version__, "python": platform.python_version()}
    found["mpi"] = f"{mpi} {'.'.join(map(str, release))}"
    for name in libraries:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # installed by other means than pip
            found[name] = "unknown"
    return found


def _field(
    job: Job, series: Mapping[str, Array], name: str, thresholds: Sequence[float]
) -> FieldSummary:
    own = columns_of(name, series)
    last = {key: values[-1].item() for key, values in own.items()}
    return {
        "mass": last["mass"],
        "min": last["min"],
        "max": last["max"],
        "volumes": {str(float(t)): last[column("volume", t)] for t in thresholds},
        "flux": {str(name): last[f"flux_{name}"] for name in job.problem.boundary_names},
        "budget": budget_of(own),
        "errors": None,
    }


def summarize(job: Job, series: Mapping[str, Array], record: Record) -> Summary:
    """The state at the last row of `series`, and the run's checks of itself."""
    import dolfinx
    from petsc4py import PETSc

    problem = job.problem
    provenance = job.provenance
    domain = problem.domain
    thresholds = job.output.thresholds
    last = {name: values[-1].item() for name, values in series.items()}
    speed = millimetres_a_year(provenance.units)
    since = max((event["time"] for event in record.events if event["mass"]), default=0.0)
    smooth = series
    if len(times := problem.updates.up_to_date):  # In between, the sizes are a sawtooth.
        times = np.append(times[(since < times) & (times < last["time"])], last["time"])
        smooth = {name: np.interp(times, series["time"], each) for name, each in series.items()}
        since = times[0]
    slopes = {str(float(t)): growth_speed(smooth, t, since) for t in thresholds} if speed else {}

    def by_threshold(quantity: str) -> dict[str, float]:
        return {str(float(t)): last[column(quantity, t)] for t in thresholds}

    extras: Summary = {}
    if populations := problem.model.populations:
        extras["populations"] = {
            p.name: _field(job, series, p.name, thresholds) for p in populations
        }
    if substances := problem.model.substances:
        extras["substances"] = {s.name: _field(job, series, s.name, ()) for s in substances}
    if problem.model.mechanics:
        extras["mechanics"] = {
            k: x for k, x in columns_of("mechanics", last).items() if k != "time"
        }
    if job.output.note:
        extras["note"] = job.output.note
    if dated := [time for time in [*record.times, last["time"]] if time in provenance.dates]:
        extras["dates"] = {f"{time:.12g}": provenance.dates[time] for time in dated}
    if domain.tissue and domain.tissue.registration:
        extras["registration"] = dict(domain.tissue.registration.figures)
    return {
        "format": format_for(problem.model.names or problem.model.mechanics),
        "engine": "fem",
        "finished": False,  # until the last file is written
        "stopped": False,
        "steady": problem.steady,
        "time": finite(last["time"]),
        "mass": last["mass"],
        "min": last["min"],
        "max": last["max"],
        "measure": domain.measure,
        "flux": {str(name): last[f"flux_{name}"] for name in problem.boundary_names},
        "volumes": by_threshold("volume"),
        "errors": None,  # unless they are estimated, at the end
        "diameters": by_threshold("diameter"),
        "beyond": by_threshold("beyond"),
        "growth_speeds": {t: slope and slope * (speed or 0) for t, slope in slopes.items()},
        "cells": last.get("cells"),
        "mass_moved": last["mass_moved"],
        "budget": None if problem.steady else budget_of(series),
        "steps": len(series["time"]) - 1,
        "rejected_steps": int(series["rejected_steps"].sum()),
        "newton_iterations": int(series["newton_iterations"].sum()),
        "linear_iterations": int(series["linear_iterations"].sum()),
        "times": [finite(time) for time in record.times],
        "dimension": domain.dimension,
        "nodes": domain.nodes,
        "ranks": domain.comm.size,
        "units": dict(provenance.units),
        "outside": job.placement.shares(),
        "events": list(record.events),
        **extras,
        "case": provenance.case,
        "versions": {
            **versions("numpy", "gmsh"),
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
    }
