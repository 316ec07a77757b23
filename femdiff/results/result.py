"""A run's results in Python."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, InputError
from meshes.parallel import Array, gather, largest

from ..model.frame import Frame, extended
from ..storage.nifti import as_nifti
from .images import rasterize
from .measures import columns_of
from .posterior import Posterior
from .profile import Bins, Profile, known_field, time_index
from .summary import FieldSummary, Summary

if TYPE_CHECKING:
    from lattice import Ensemble


class _Run:
    """The times, mass, fluxes and warnings that both engines keep in their summary."""

    summary: Summary

    @property
    def times(self) -> list[float]:
        """The saved times. A steady state has the one time infinity."""
        return saved_times(self.summary)

    @property
    def mass(self) -> float:
        """∫ρ at the last time."""
        return float(self.summary["mass"])

    @property
    def flux(self) -> dict[str, float]:
        """The net inflow of ∫ρ per unit time through each fixed boundary, at the last time."""
        return dict(self.summary["flux"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])


def fields_in(summary: Mapping[str, Any]) -> dict[str, FieldSummary]:
    """Those of the populations, and then of the substances."""
    return {**summary.get("populations", {}), **summary.get("substances", {})}


def _summary_of(name: str, summary: Summary) -> Summary:
    own = fields_in(summary)[known_field(name, fields_in(summary))]
    of_all = "populations", "substances", "cells", "diameters", "beyond", "growth_speeds"
    kept: Any = {key: value for key, value in summary.items() if key not in of_all}
    return kept | own | {"field": name}


def saved_times(summary: Summary) -> list[float]:
    return [math.inf if time is None else time for time in summary["times"]]


@dataclass(frozen=True, eq=False)
class Result(_Run):
    """A run by finite elements: the density at the saved times, and the record of the run.

    Get one from `solve`, `run` or `load`. Everything is in the units of the run. Under MPI every
    rank must make the same calls, and each gets the whole answer, except from `frame`.

    Attributes:
        times: the saved times, with the start. A steady state has the one time infinity.
        mass: the integral of ρ over the domain at the last time, as a length, area or volume.
        flux: for each boundary that is not closed, the net inflow of mass per unit time, at the
            last time.
        series: the columns of `series.csv` by name, with a row for each step.
        summary: the content of `summary.json`.
        warnings: the text of each warning of the run.
        domain: the `meshes.Domain` of the run.
        points: the coordinates of all nodes, one node in a row, in the same order on any ranks.
            Only a DOLFINx mesh keeps its own order, which depends on them.
        posterior: for the best run of a calibration, its `Posterior`; otherwise `None`.

    Methods:
        of: the same run, as one population or substance has it.
        density: ρ at all nodes.
        sample: ρ at any points.
        profile: the mean of ρ along one direction.
        function: ρ as a DOLFINx `Function`.
        plot: a picture of ρ.
        frame: this rank's part of a saved state.
        image: the density in a brain, or a calibration's probability, as a nibabel image.

    Example:
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5, diffusivity=2))
        >>> ends = {"xmin": 1, "xmax": 0}
        >>> result = femdiff.solve(model, meshes.box(4, 1), fixed=ends, steady=True)
        >>> print(result.density().round(3))
        [1.   0.75 0.5  0.25 0.  ]
        >>> print(round(result.mass, 3), round(result.flux["xmin"], 3))  # the flux is D / length
        2.0 0.5
    """

    domain: Domain
    series: dict[str, Array] = field(repr=False)
    summary: Summary = field(repr=False)
    _frame: Callable[[int], Frame] = field(repr=False)
    folder: Path | None = None
    posterior: Posterior | None = field(default=None, repr=False)
    _detail: Callable[[float, Frame, Array], Array] | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        span = f"{len(self.times)} saved times to {self.times[-1]:g}"
        return f"Result({span}, mass={self.mass:.6g}, on {self.domain!r})"

    @property
    def points(self) -> Array:
        """The coordinates of all nodes, one row a node."""
        return gather(self.domain.comm, self.domain.points)

    def of(self, name: str) -> "Result":
        """The run of the population or the substance with that name.

        All that has ρ here has that field there: the frames, the series, the mass and the pictures.
        """
        summary, series = _summary_of(name, self.summary), columns_of(name, self.series)
        return Result(self.domain, series, summary, lambda k: self._frame(k).of(name), self.folder)

    def frame(self, time: float | None = None) -> Frame:
        """This rank's part of the state at a saved time, by default the last."""
        return self._frame(time_index(self.times, time))

    def density(self, time: float | None = None) -> Array:
        """ρ at all `points`, at a saved time, by default the last."""
        return gather(self.domain.comm, self.frame(time).density).copy()

    def sample(self, points: ArrayLike, time: float | None = None) -> Array:
        """ρ at any points, by interpolation; NaN outside the domain.

        Args:
            points: their coordinates, one point in a row.
            time: one of the saved times; by default the last.
        """
        frame = self.frame(time)
        return frame.at(frame.sampler(self.domain, points))

    def function(self, time: float | None = None) -> Any:
        """ρ at a saved time, by default the last, as a new first-order DOLFINx `Function`.

        It lives on your own mesh if you gave one, and otherwise on one that is made of the domain.
        That mesh has no cavity and does not deform, so with either its integral is not the mass.
        """
        from meshes.fenicsx import as_function

        return as_function(self.domain, self.frame(time).density, "density")

    def plot(self, time: float | None = None, *, path: str | Path | None = None) -> Any:
        """A matplotlib figure of ρ: curves along a line, a plane, or sections through a solid.

        Args:
            time: one of the saved times. By default it is the last, and on a line all.
            path: a file to save it in, as PNG, SVG or PDF.
        """
        from ..figures.density import plot

        return plot(self, time, path)

    def voxels(self, time: float | None = None) -> Array:
        """ρ on the grid of the tissue's maps, as its images have it."""
        assert self.domain.tissue
        time = self.times[time_index(self.times, time)]
        frame = self.frame(time)
        if (
            "field" in self.summary
        ):  # A substance may have any unit, in which nothing is negligible.
            peak = largest(self.domain.comm, frame.density) or 1.0
            scaled = extended(Frame(frame.density / peak, frame.cavity), {}, frame.deformation)
            return peak * rasterize(self.domain, self.domain.tissue.scan, scaled)
        image = rasterize(self.domain, self.domain.tissue.scan, frame)
        return self._detail(time, frame, image) if self._detail else image

    def image(self, name: str = "density", time: float | None = None) -> Any:
        """An image of the results as nibabel's, on the grid of the input.

        Args:
            name: "density"; the name of a population or a substance; or that of another image in
                the folder, such as "probability".
            time: one of the saved times; by default the last.
        """
        import nibabel

        time = self.times[time_index(self.times, time)]
        if name in fields_in(self.summary):
            return self.of(name).image(time=time)
        if name == "density" and (tissue := self.domain.tissue):
            return as_nifti(tissue.scan, self.voxels(time))
        ending = "" if time == self.times[-1] else f"-t{time:.12g}"
        if not (self.folder and (path := self.folder / f"{name}{ending}.nii.gz").is_file()):
            raise InputError(f"This run has no image '{name}' at that time. Only brains have any.")
        return nibabel.load(path)

    def profile(
        self,
        along: str | None = None,
        center: Sequence[float] | None = None,
        times: Sequence[float] | None = None,
    ) -> Profile:
        """The mean density in planes or shells that are one cell of the mesh apart.

        Args:
            along: "x", "y", "z" or "radius"; by default as in the run's `profile.csv`.
            center: the point from which the radius is measured; by default the run's own.
            times: some of the saved times; by default all.
        """
        along = along or self.summary["profile"]
        bins = Bins(self.domain, along, self.summary["center"] if center is None else center)
        times = self.times if times is None else times
        names = list(fields_in(self.summary))
        frames = ([frame, *map(frame.of, names)] for frame in map(self.frame, times))
        means = np.array([[bins.density(each) for each in row] for row in frames])
        return bins.profile(times, means, names, self.summary["units"])


@dataclass(frozen=True)
class Study:
    """The outcome of several runs, as `sweep`, `cohort` and the demos that are scripts return it.

    Attributes:
        summary: the content of `summary.json`. For a sweep, `runs` lists the varied values and the
            figures of each run.
        folder: the path of the results.

    Example:
        >>> study = femdiff.sweep("case.toml", {"model.p": [0.5, 1]})
        >>> print(study.folder, [row["folder"] for row in study.summary["runs"]])
        results/case-sweep ['model.p=0.5', 'model.p=1']
    """

    summary: dict[str, Any] = field(repr=False)
    folder: Path


@dataclass(frozen=True, eq=False)
class AutomatonResult(_Run):
    """A run of the automaton, averaged over its replicas, in the case's units.

    Get one from `automaton` or `load`.

    Attributes:
        times: the saved times, with the start. A steady state has the one time infinity.
        mass: the integral of ρ over the domain at the last time, as a length, area or volume.
        flux: for each fixed boundary, the net inflow of mass per unit time, at the last time.
        series: the columns of `series.csv` by name, thinned to about 100 rows.
        summary: the content of `summary.json`, with the standard errors `mass_error` and
            `flux_error`.
        warnings: the text of each warning of the run.
        ensemble: the whole run as a `lattice.Ensemble`, in lattice units; `None` after `load`.
        points: the position of each of the ensemble's sites, one in a row; `None` after `load`.
        averaged: if the sites fill a mesh, their mean density on it as a `Result`; otherwise
            `None`.

    Methods:
        of: the same run, as one population has it.
        profile: the mean density in planes or shells, with its standard error.

    Example:
        >>> profile = femdiff.automaton("case.toml").profile()
        >>> print(profile.at([0, 5]).round(1), profile.error.max() < 0.01)
        [1.  0.3] True
    """

    series: dict[str, Array] = field(repr=False)
    summary: Summary = field(repr=False)
    ensemble: "Ensemble | None" = field(repr=False)
    folder: Path
    _profile: Profile = field(repr=False)
    points: Array | None = field(default=None, repr=False)
    averaged: Result | None = field(default=None, repr=False)
    _ensembles: Mapping[str, "Ensemble"] = field(default_factory=dict, repr=False)

    def of(self, name: str) -> "AutomatonResult":
        """The run of the population with that name."""
        summary, series = _summary_of(name, self.summary), columns_of(name, self.series)
        own = self._ensembles.get(name), self.folder, self._profile.of(name), self.points
        return AutomatonResult(series, summary, *own, self.averaged and self.averaged.of(name))

    def profile(self) -> Profile:
        """The mean density and its error, in the planes or shells that the case asked for."""
        return self._profile
