"""A calibration, from its case to its parameters and its forecast."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm, on_root
from meshes.parallel.libraries import start_petsc

from ...case.complaints import about
from ...case.reading import checked_case
from ...case.schema import Case
from ...case.values import PRIORS
from ...case.writing import tables_of
from ...errors import SolverError
from ...model.starts.segmentation import Segmentation
from ...runs.progress import Progress
from ..controls import RATES, Controls, free_controls, with_values
from .findings import Findings, Seeded
from .fitting import WIDTH_SPREAD, EquationFit, Position, rates_for, search
from .forecast import DRAWS, Outlook, Regular, regular_share, timeline_of
from .observations import Visit
from .prior import Prior, Timeline, read_prior
from .shooting import DENSITIES, Shooting
from .swelling import SwellingFit
from .visits import admit

ROWS = 8  # of a forecast, after the last scan
_HORIZON, _LEAST_HORIZON = 90, 30  # days over which a speed is told: after one scan, and at least
_HOPELESS = 1e-4  # a share on a coarse mesh, which a finer one would not mend
_PACE = 0.55  # the deviation of the log of a guess of the growth that no interval tests


def given_prior(case: Case, comm: Comm) -> Prior | None:
    with about(case.path, "calibrate.prior"):
        return on_root(comm, lambda: read_prior(case.calibrate.prior or PRIORS[0]))


class Calibrator:
    """Reads and checks a case, and then finds what its scans tell.

    Args:
        before_solve: as for a `Patient`.
    """

    def __init__(
        self, case: Case, comm: Comm, before_solve: Callable[[], None] = lambda: None
    ) -> None:
        self.admission = admit(case, comm)
        self.case = self.admission.case
        self.patient = replace(self.admission.patient, before_solve=before_solve)
        self.prior = given_prior(case, comm)
        self._free = self._checked_settings()
        self.swelling = self._swelling_fit(case) if case.frees_swelling else None

    def _swelling_fit(self, case: Case) -> SwellingFit:
        scan = self.patient.visits[0].scan
        with about(case.path, "calibrate.free"):
            if not (self.is_seeded and isinstance(scan, Segmentation)):
                raise InputError(
                    "The swelling is fitted to a single segmentation from before any treatment. "
                    "Keep only that scan, or remove the swelling."
                )
            return SwellingFit(case, self.patient.problem.domain, scan)

    @cached_property
    def is_seeded(self) -> bool:
        """Whether the only scan is a segmentation of a tumour that has grown freely."""
        patient = self.patient
        scan = patient.visits[0].scan
        if len(patient.visits) > 1 or not isinstance(scan, Segmentation):
            return False
        return not (patient.was_treated or (scan.cavity and scan.cavity.data.any()))

    def _checked_settings(self) -> Controls:
        given = self.case.calibrate
        patient = self.patient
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
        patient = self.patient
        last = self.patient.times[-1]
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
        patient = self.patient
        found = seeded.posterior.components[0]
        values = seeded.posterior.values(found.mean)
        densities: dict[str, Any] = {name: float(values[name]) for name in DENSITIES}
        scan = replace(patient.visits[0].scan, **densities)
        problem = patient.problem
        visit = Visit(0.0, scan, problem.domain, problem.model, [], patient.millimetre)
        visit.observed = patient.visits[0].observed  # which holds only the outlines
        width = float(values["front_width"]), math.sqrt(found.covariance[0, 0])
        diffusivity = width[0] ** 2 * problem.model.fastest_growth(problem.domain)
        problem = with_values(problem, {"diffusivity": diffusivity})
        free = Controls(
            replace(c, guess=diffusivity) if c.name == RATES[0] else c for c in self._free
        )
        patient = replace(patient, problem=problem, visits=[visit], hints=())
        return Shooting(patient, free, width)

    def shooting(self) -> Shooting:
        patient = self.patient
        width = None
        if len(patient.visits) == 1 and not patient.visits[0].rim:
            rates = rates_for(patient, 1.0)
            width = math.sqrt(rates["diffusivity"] / rates["growth"]), WIDTH_SPREAD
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
            if len(self.patient.visits) > 1:
                return self._forecast(self.shooting(), display, position, save)
            if not self.is_seeded:
                return self._forecast(self.shooting(), display)
            from .seeding import Seeding

            seeding = Seeding(self.patient, self.case.calibrate.seeds or 16)
            seeding.search(position, save, display)
            display.say("finding the intervals")
            seeded = Seeded(seeding, *seeding.posterior())
            return replace(self._forecast(self._after_seeds(seeded), display), seeded=seeded)

    def without_seeds(self) -> Findings:
        """From the outlines alone, and whatever the search ends in."""
        with ExitStack() as stack:
            self._started(stack)
            return self._forecast(self.shooting(), Progress(False))

    def timeline(self) -> Timeline:
        """Of the scans alone."""
        with ExitStack() as stack:
            self._started(stack)
            return timeline_of(self.shooting(), [])

    def _forecast(
        self,
        shooting: Shooting,
        display: Progress,
        position: Mapping[str, Any] | None = None,
        save: Callable[[Position], None] = lambda position: None,
    ) -> Findings:
        ahead = self.ahead()
        prior = self.prior
        timeline = timeline_of(shooting, ahead)
        usual = prior.given(timeline, DRAWS) if prior else None

        def hopeless(fit: EquationFit) -> bool:
            if not (prior and usual):
                return False
            evidence = fit.log_evidence(timeline.testing)
            return regular_share(prior, evidence, usual, timeline) < _HOPELESS

        fit = search(shooting, position, save, display, hopeless)
        display.say("forecasting")
        covariance = fit.covariance()
        outlook = Outlook(timeline, Regular.of(fit, covariance, ahead, timeline.testing), prior)
        return Findings(fit.shooting, fit.x, outlook, fit=fit, covariance=covariance)

    def source(self, fit: EquationFit) -> dict[str, Any]:
        """What `stored_objective` takes."""
        tables = tables_of(self.case)
        tables.pop("follow_up", None)
        tables.setdefault("calibrate", {})["prior"] = "none"  # whose file is not needed again
        return {"case": tables, "x": fit.x.tolist(), "level": fit.shooting.level}


def stored_objective(source: Mapping[str, Any]) -> Callable[[Mapping[str, float]], float]:
    """`EquationFit.objective` of a calibration that has ended, on this rank alone."""
    calibrator = Calibrator(checked_case(source["case"], Path("posterior.json")), MPI.COMM_SELF)
    start_petsc(MPI.COMM_SELF)
    shooting = calibrator.shooting().on(source["level"])
    return EquationFit(shooting, shooting.linearise(np.array(source["x"])), settled=True).objective
