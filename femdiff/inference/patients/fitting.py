"""The search for the equation's best account of a patient, and how far it can be trusted."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from meshes.parallel import Array

from ...model.frame import Frame
from ...model.starts.front import unit_speed
from ...runs.progress import Progress
from ..controls import RATES, rates_of
from ..linearisation import Linearisation, gauss_newton
from .observations import PARTS
from .shooting import Patient, Shooting

Position = dict[str, Any]  # of a search: its x, its stage, and the iterations done in that
POOR = 3.0  # mm of misfit, beyond which outlines are no longer to blame
WIDTH_SPREAD = 0.5  # the deviation of the log of a √(D*/r) that nothing has measured
_ITERATIONS = 30
_NOISE_SCALES = 0.25, 0.5, 1.0, 1.4  # of a regular patient's errors, over the stated ones
# No cohort tells how far real outlines move in patches. So the odds gain only this factor for
# each interval whose patches are missed by under half of the stated error.
_SHAPES = 3.0
_WIDTHS = 0.5, 4.0  # mm, between which √(D*/r) usually lies


def rates_for(patient: Patient, speed: float, width: float | None = None) -> dict[str, float]:
    """With which a plane front in white matter has that speed, and that √(D*/r).

    By default the width is the first guess's, if that is a usual one.
    """
    guess = rates_of(patient.problem)
    if width is None:
        width = math.sqrt(guess["diffusivity"] / guess["growth"])
        width = float(np.clip(width, *np.multiply(_WIDTHS, patient.millimetre)))
    factor = unit_speed(patient.problem.model.law) / math.sqrt(guess["diffusivity"])
    growth = speed / (factor * width)
    return {"diffusivity": width**2 * growth, "growth": growth}


@dataclass(frozen=True, eq=False)
class EquationFit:
    """The end of a search, on the mesh of its `shooting`, and whether that is an optimum."""

    shooting: Shooting
    linear: Linearisation
    settled: bool

    @property
    def x(self) -> Array:
        return self.linear.x

    @cached_property
    def predictions(self) -> dict[float, Frame]:
        return self.shooting.predictions(self.x)

    @cached_property
    def radius_misses(self) -> Array:
        """Of each outline of the later scans as they were drawn."""
        misses = self.linear.residuals + self.shooting.end_shifts @ self.x
        misses = self.shooting.blocks("to_radii") @ misses
        if self.shooting.domain.radial:
            return misses
        # Those are volumes over areas, which would make a lost ball seem a third as far off.
        radii = np.array(
            [r for visit in self.shooting.visits[1:] for r in visit.scan.radii.values()]
        )
        return np.where(radii > 0, np.cbrt(radii**3 + 3 * radii**2 * misses) - radii, misses)

    @cached_property
    def scatter(self) -> float:
        """The deviation of an outline's error, as the residuals show it."""
        residuals = self.linear.residuals
        error = self.shooting.patient.error
        shifts = error * self.x[self.linear.controls.column("noise")]
        squares = residuals @ np.linalg.solve(self.shooting.blocks("expected"), residuals)
        return math.sqrt((squares + shifts @ shifts) / max(len(residuals) - 2, 1))

    @property
    def misfit(self) -> float:
        """A typical distance between the outlines. A thin tumour that is lost counts in full."""
        misses = self.radius_misses
        sizes = math.sqrt(misses @ misses / max(len(misses), 1))
        return sizes if self.shooting.domain.radial else max(sizes, self.scatter)

    @property
    def inflation(self) -> float:
        """How many times as large as stated the errors are."""
        return max(1, max(self.scatter, self.misfit) / self.shooting.patient.error)

    @property
    def is_poor(self) -> bool:
        return self.misfit > POOR * self.shooting.patient.millimetre

    @property
    def at_range(self) -> list[str]:
        """The free parameters that the search took to an end of their range."""
        pairs = zip(self.shooting.free, self.x, strict=False)
        return [c.name for c, x in pairs if not c.linear and np.isclose(x, c.bounds).any()]

    @cached_property
    def outcome(self) -> str:
        """How the search ended: "erased", "range", "stalled" or "optimum"."""
        shooting = self.shooting
        radii = shooting.radii(self.predictions, shooting.levels(self.x))
        for (before, visit), predicted in zip(
            itertools.pairwise(shooting.visits), radii, strict=True
        ):
            part, radius = next(iter(visit.scan.radii.items()))
            if before.scan.radii.get(part) and predicted[PARTS.index(part)] < 0.1 * radius:
                return "erased"
        if self.at_range and self.inflation > 1:
            return "range"
        return "optimum" if self.settled else "stalled"

    def objective(self, values: Mapping[str, float]) -> float:
        """How much χ²/2 is higher at these values of the free parameters than here.

        The other controls follow to their own optimum, as the linear model has it.
        """
        linear = self.linear
        free = self.shooting.free
        x = self.x.copy()
        x[: len(free)] = [control.position(values[control.name]) for control in free]
        if any(not c.bounds[0] <= entry <= c.bounds[1] for c, entry in zip(free, x, strict=False)):
            return math.inf
        others = linear.matrix(self.inflation)[:, len(free) :]

        def least(x: Array, residuals: Array, hints: Array) -> float:
            stacked = linear.stacked(x, residuals, hints, self.inflation)
            return float(np.square(stacked - others @ np.linalg.lstsq(others, stacked)[0]).sum())

        here = least(self.x, linear.residuals, linear.hints)
        return (least(x, *self.shooting.evaluate(x)) - here) / 2

    def covariance(self) -> Array:
        level = self.shooting.level
        coarser = self.shooting.on(level - 1).evaluate(self.x)[0] if level else None
        return self.linear.covariance(self.inflation, coarser)

    def log_evidence(self, testing: Array) -> float:
        """The log density of the later scans' radii in mm, if the patient obeys the equation.

        Only those count that a timeline flags as `testing`. Outlines whose patches scatter are not
        taken for more exact than that, and those whose shapes the equation foretells support it.
        """
        shooting = self.shooting
        patient = self.shooting.patient
        if not testing.any():
            return 0.0
        intervals = testing.any(axis=1).sum()
        later = enumerate(patient.visits[1:])
        testing = np.array(
            [testing[k, PARTS.index(part)] for k, v in later for part in v.scan.radii]
        )
        summary = shooting.blocks("to_radii")[testing] / patient.millimetre
        errors = np.concatenate([visit.noise.radius_errors for visit in patient.visits[1:]])
        errors = errors[testing] * patient.error / patient.millimetre
        scales = np.array(_NOISE_SCALES)
        shapes = 0.0
        if not shooting.domain.radial:
            ratio = self.scatter / patient.error
            if shooting.domain is patient.meshes[-1]:
                scales = scales[scales > 0.7 * ratio]
            closeness = min(max(2 - 2 * self.misfit / patient.error, 0), 1)
            shapes = intervals * closeness * math.log(_SHAPES)
        if not len(scales):
            return -math.inf
        terms = [self.linear.log_evidence(summary, errors, scale) for scale in scales]
        return float(logsumexp(terms) - math.log(len(scales)) + shapes)


def _starts(shooting: Shooting) -> Iterator[Array]:
    """The first guess, and rates that give about the speed that the scans show.

    Under treatment the tumour must be faster than it seems, and may be erased at the first guess.
    """
    patient = shooting.patient
    controls = shooting.controls
    yield np.zeros(len(controls))
    if len(patient.visits) == 1:
        return
    first, last = (max(patient.visits[k].scan.radii.values()) for k in (0, -1))
    speed = max(last - first, patient.millimetre) / patient.visits[-1].time
    for factor in (1.5, 5, 15) if patient.problem.treatments else (1.5,):
        x = np.zeros(len(controls))
        rates = rates_for(patient, factor * speed, 2 * patient.millimetre)
        for k, control in enumerate(controls):
            if control.name in RATES:
                x[k] = np.clip(control.position(rates[control.name]), *control.bounds)
        yield x


def search(
    shooting: Shooting,
    position: Mapping[str, Any] | None,
    save: Callable[[Position], None],
    display: Progress,
    hopeless: Callable[[EquationFit], bool] = lambda fit: False,
) -> EquationFit:
    """From coarse meshes to fine, unless it is `hopeless` on a coarse one.

    It goes on from a `position` that it gave to `save`, to which new scans add controls.
    """
    meshes = shooting.patient.meshes
    level = min(max(position["stage"] - 1, 0), len(meshes) - 1) if position else 0
    shooting = shooting.on(level)
    if position:
        x = np.pad(position["x"], (0, len(shooting.controls) - len(position["x"])))
        x = x.clip(*shooting.controls.column("bounds").T)
    else:
        x = min(_starts(shooting), key=shooting.cost)
    done = 0

    def moved(x: Array, cost: float) -> None:
        nonlocal done
        done += 1
        save({"x": x[:-1].tolist(), "stage": level + 1, "done": done})
        spacing = shooting.domain.spacing / shooting.patient.millimetre
        share = (level + done / (done + 2)) / len(meshes)
        display.update(share, f"searching at {spacing:.2g} mm, misfit {cost:.4g}")

    while True:
        fit = EquationFit(shooting, *gauss_newton(shooting, x, _ITERATIONS, moved))
        x = fit.x
        save({"x": x[:-1].tolist(), "stage": level + 1, "done": done})
        if level == len(meshes) - 1 or hopeless(fit):
            return fit
        level += 1
        done = 0
        shooting = shooting.on(level)
