"""A calibration, from its case to its parameters and its forecast."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Array, Comm, on_root
from meshes.parallel.libraries import start_petsc

from ...case.reading import about, checked_case
from ...case.schema import Case
from ...case.values import PRIORS
from ...case.writing import tables_of
from ...errors import SolverError
from ...model.starts.segmentation import Segmentation
from ...model.starts.sizes import ball_volume
from ...notices import Notice, notice
from ...results.posterior import Component, Posterior
from ...runs.progress import Progress
from ..controls import RATES, Controls, free_controls, with_values
from .fitting import EquationFit, Position, rates_for, search
from .forecast import DRAWS, Outlook, Regular, regular_share, timeline_of
from .observations import Visit
from .prior import Timeline, read_prior
from .shooting import DENSITIES, Patient, Shooting
from .visits import admit

if TYPE_CHECKING:
    from .seeding import Seeding

ROWS = 8  # of a forecast, after the last scan
_HORIZON, _LEAST_HORIZON = 90, 30  # days over which a speed is told: after one scan, and at least
_BRAIN = 1.4e6  # mm³
# From this share on, the regular account, whose band is the narrower, sets the forecast's middle.
_LEADING = 1 / 3
_HOPELESS = 1e-4  # a share on a coarse mesh, which a finer one would not mend
# Deviations of logs: of a first guess of the growth that no interval tests, and of √(D*/r).
_PACE, _WIDTH = 0.55, 0.5


@dataclass(frozen=True, eq=False)
class Seeded:
    """The history of a single scan."""

    seeding: "Seeding"
    posterior: Posterior
    misfit: float


@dataclass(frozen=True, eq=False)
class Findings:
    """The equation's `fit`, with the `covariance` of its controls, and the mixture's `outlook`."""

    fit: EquationFit
    covariance: Array
    outlook: Outlook
    seeded: Seeded | None

    @property
    def patient(self) -> Patient:
        return self.fit.shooting.patient

    @property
    def is_regular(self) -> bool:
        """Whether the best run is the equation's fit. Otherwise it has the cohort's rates."""
        return self.outlook.share >= _LEADING

    @cached_property
    def _usual_rates(self) -> tuple[dict[str, float], float]:
        """Also the deviation of the log of their speed."""
        assert self.outlook.usual
        patient = self.patient
        logs = np.log(self.outlook.usual.speeds * patient.millimetre / patient.day)
        width = math.exp(self.seeded.posterior.components[0].mean[0]) if self.seeded else None
        return rates_for(patient, math.exp(logs.mean()), width), max(float(logs.std()), 1e-3)

    @property
    def values(self) -> dict[str, float]:
        """What the best run has in place of the first guess."""
        return (
            self.fit.shooting.free.values(self.fit.x) if self.is_regular else self._usual_rates[0]
        )

    def _usual_component(self, free: Controls) -> Component:
        """The cohort tells only of the speed. The rest stays as it was guessed."""
        rates, spread = self._usual_rates
        guesses = [rates.get(c.name, c.guess) for c in free]
        mean = [v if c.linear else math.log(v) for c, v in zip(free, guesses, strict=True)]
        by_speed = spread * np.isin(free.column("name"), RATES)
        by_width = _WIDTH * np.array([{RATES[0]: 1, RATES[1]: -1}.get(c.name, 0) for c in free])
        covariance = np.outer(by_speed, by_speed) + np.outer(by_width, by_width)
        covariance += np.diag(np.square(free.column("spread") * (by_speed == 0)))
        return Component(1 - self.outlook.share, np.array(mean), covariance)

    def posterior(self, source: Mapping[str, Any]) -> Posterior:
        if self.seeded:
            return self.seeded.posterior
        free = self.fit.shooting.free
        origin = [c.guess if c.linear else math.log(c.guess) for c in free]
        mean, covariance = (
            origin + self.fit.x[: len(free)],
            self.covariance[: len(free), : len(free)],
        )
        components = [Component(self.outlook.share, mean, covariance)]
        if self.outlook.usual:
            components.append(self._usual_component(free))
        scales = {c.name: "fraction" if c.linear else "log" for c in free}
        return Posterior(scales, components, source if len(self.patient.visits) > 1 else None)

    def estimates(self, posterior: Posterior) -> dict[str, Any]:
        """A parameter is undetermined if its interval spans over a factor of 10, or for p 0.8."""
        own = posterior.components[0 if self.seeded or self.is_regular else 1]
        best = {name: float(value) for name, value in posterior.values(own.mean).items()}
        intervals = posterior.intervals()
        free = self.fit.shooting.free
        undetermined = self.fit.at_range
        if len(self.patient.visits) == 1 or not self.is_regular:
            undetermined = [control.name for control in free if control.name in RATES]
        for control in free if self.is_regular and not self.seeded else ():
            low, high = (control.value(control.position(end)) for end in intervals[control.name])
            intervals[control.name] = min(low, best[control.name]), max(high, best[control.name])
        for name, (low, high) in intervals.items():
            if high - low > 0.8 if name == "p" else high > 10 * low:
                undetermined.append(name)
        return {
            "parameters": best,
            "intervals": intervals,
            "undetermined": list(dict.fromkeys(undetermined)),
            "misfit": self.seeded.misfit if self.seeded else self.fit.misfit,
            "search": self.fit.outcome,
            "regular": self.outlook.share,
        }

    def warnings(self, undetermined: list[str]) -> list[Notice]:
        """One for the search, if the forecast rests on it; and of parameters freed in vain."""
        fit = self.fit
        names = [name for name in undetermined if name not in RATES and not self.seeded]
        warnings = [notice("undetermined-by-scans", names=", ".join(names))] if names else []
        room = min(_BRAIN, 0.9 * ball_volume(self.outlook.regular.largest))
        if self.outlook.volumes()[1, -1, 0] > room:
            warnings.append(notice("fills-the-brain"))
        distance = fit.misfit / self.patient.millimetre
        if not self.is_regular:
            return warnings
        if fit.outcome == "range":
            names = fit.at_range
            return [notice("search-at-range", names=" and ".join(names), distance=distance)]
        if fit.outcome == "stalled":
            return [notice("search-stalled", distance=distance)]
        return [notice("missed-outlines", distance=distance)] if fit.is_poor else warnings


class Calibrator:
    """Reads and checks a case, and then finds what its scans tell."""

    def __init__(self, case: Case, comm: Comm) -> None:
        self.admission = admit(case, comm)
        self.case, self.patient = self.admission.case, self.admission.patient
        given = self.case.calibrate.prior or PRIORS[0]
        self.prior_name = Path(given).name
        with about(case.path, "calibrate.prior"):
            self.prior = on_root(comm, lambda: read_prior(given))
        self._free = self._checked_settings()

    @cached_property
    def is_seeded(self) -> bool:
        """Whether the only scan is a segmentation of a tumour that has grown freely."""
        patient = self.patient
        scan = patient.visits[0].scan
        if len(patient.visits) > 1 or not isinstance(scan, Segmentation):
            return False
        treated = any(min(each.times) < 0 for each in patient.problem.treatments)
        return not (treated or (scan.cavity and scan.cavity.data.any()))

    def _checked_settings(self) -> Controls:
        given, patient = self.case.calibrate, self.patient
        with about(self.case.path, "calibrate.free"):
            names = RATES if given.free is None else given.free
            free = free_controls(patient.problem, names, patient.millimetre, patient.day)
            if len(patient.visits) == 1 and sorted(each.name for each in free) != [*RATES]:
                raise InputError(
                    "One scan can tell only of diffusivity and growth together. Remove the key."
                )
        if given.seeds and not self.is_seeded:
            raise InputError(
                "calibrate.seeds: only a single segmentation from before any treatment is grown "
                "from seeds. Here the first is the start. Remove the key."
            )
        if len(patient.visits) == 1:
            return Controls(replace(c, spread=_PACE) if c.name == "growth" else c for c in free)
        return free

    def ahead(self) -> list[float]:
        """The times of the forecast's rows, and more to find a progression that comes soon.

        If the case ends sooner, they go on for long enough to tell a speed.
        """
        patient, last = self.patient, self.patient.times[-1]
        span = patient.end - last
        if span < patient.delay * ROWS:
            gap = last - patient.times[-2] if last else _HORIZON * patient.day
            return [last + max(gap, _LEAST_HORIZON * patient.day)]
        soon = patient.day * np.sqrt(2.0) ** np.arange(2, 30)
        spans = [*soon[soon < span / 2], max(span, _LEAST_HORIZON * patient.day)]
        rows = np.linspace(last, patient.end, ROWS + 1)[1:]
        return np.union1d(rows, [last + each for each in spans if each != span]).tolist()

    def _started(self, stack: ExitStack) -> None:
        domain = self.patient.problem.domain
        if not domain.radial:
            start_petsc(domain.comm)
            from ...solver.linear import petsc_options

            stack.enter_context(petsc_options(self.patient.problem.numerics.petsc, lambda _: None))

    def _after_seeds(self, seeded: Seeded) -> Shooting:
        """Which have told the densities on the outlines, and √(D*/r)."""
        patient, found = self.patient, seeded.posterior.components[0]
        values = seeded.posterior.values(found.mean)
        densities: dict[str, Any] = {name: float(values[name]) for name in DENSITIES}
        scan = replace(patient.visits[0].scan, **densities)
        problem = patient.problem
        visit = Visit(0.0, scan, problem.domain, problem.model, [], patient.millimetre)
        width = float(values["front_width"]), math.sqrt(found.covariance[0, 0])
        diffusivity = width[0] ** 2 * problem.model.fastest_growth(problem.domain)
        problem = with_values(problem, {"diffusivity": diffusivity})
        free = Controls(
            replace(c, guess=diffusivity) if c.name == RATES[0] else c for c in self._free
        )
        return Shooting(replace(patient, problem=problem, visits=[visit]), free, width)

    def shooting(self) -> Shooting:
        patient, width = self.patient, None
        if len(patient.visits) == 1 and not patient.visits[0].rim:
            rates = rates_for(patient, 1.0)
            width = math.sqrt(rates["diffusivity"] / rates["growth"]), _WIDTH
        return Shooting(patient, self._free, width)

    def find(
        self,
        position: Mapping[str, Any] | None = None,
        save: Callable[[Position], None] = lambda position: None,
        shown: bool = False,
    ) -> Findings:
        """From the `position` that an earlier search gave to `save`, if any."""
        found = self._found(position, save, shown)
        if found.is_regular and found.fit.outcome == "erased":
            raise SolverError(
                "The equation erases a tumour that the scans still show, and the search found no "
                "rates that keep it. So there is no forecast. Check that no treatment is too "
                'strong, or set calibrate.prior = "glioblastoma".'
            )
        return found

    def _found(
        self, position: Mapping[str, Any] | None, save: Callable[[Position], None], shown: bool
    ) -> Findings:
        with ExitStack() as stack:
            self._started(stack)
            display = stack.enter_context(Progress(shown))
            if not self.is_seeded:
                return self._forecast(self.shooting(), position, save, display, None)
            from .seeding import Seeding

            seeding = Seeding(self.patient, self.case.calibrate.seeds or 16)
            seeding.search(position, save, display)
            display.say("finding the intervals")
            seeded = Seeded(seeding, *seeding.posterior())
            return self._forecast(self._after_seeds(seeded), None, lambda _: None, display, seeded)

    def without_prior(self) -> Findings:
        """Whatever the search ends in. A prior can be laid on its outlook afterwards."""
        self.prior = None
        return self._found(None, lambda position: None, shown=False)

    def timeline(self) -> Timeline:
        """Of the scans alone."""
        with ExitStack() as stack:
            self._started(stack)
            return timeline_of(self.shooting(), [])

    def _forecast(
        self,
        shooting: Shooting,
        position: Mapping[str, Any] | None,
        save: Callable[[Position], None],
        display: Progress,
        seeded: Seeded | None,
    ) -> Findings:
        ahead, prior = self.ahead(), self.prior
        timeline = timeline_of(shooting, ahead)
        usual = prior.given(timeline, DRAWS) if prior else None

        def hopeless(fit: EquationFit) -> bool:
            if not (prior and usual):
                return False
            return (
                regular_share(prior, fit.log_evidence(timeline.testing), usual, timeline)
                < _HOPELESS
            )

        fit = search(shooting, position, save, display, hopeless)
        display.say("forecasting")
        covariance = fit.covariance()
        outlook = Outlook(timeline, Regular.of(fit, covariance, ahead, timeline.testing), prior)
        return Findings(fit, covariance, outlook, seeded)

    def source(self, fit: EquationFit) -> dict[str, Any]:
        """What `stored_objective` takes."""
        level = self.patient.meshes.index(fit.shooting.domain)
        tables = tables_of(self.case)
        tables.pop("follow_up", None)
        return {"case": tables, "x": fit.x.tolist(), "level": level}


def stored_objective(source: Mapping[str, Any]) -> Callable[[Mapping[str, float]], float]:
    """`EquationFit.objective` of a calibration that has ended, on this rank alone."""
    calibrator = Calibrator(checked_case(source["case"], Path("posterior.json")), MPI.COMM_SELF)
    start_petsc(MPI.COMM_SELF)
    shooting = calibrator.shooting()
    shooting.domain = calibrator.patient.meshes[source["level"]]
    return EquationFit(shooting, shooting.linearise(np.array(source["x"])), settled=True).objective
