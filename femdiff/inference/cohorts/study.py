"""A cohort's work in its order: the searches, any priors, and then the forecasts under them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from meshes.parallel import Comm

from ...case.complaints import about
from ...case.roster import Roster
from ...case.schema import Case
from ...errors import SolverError
from ...notices import Notice
from ...runs.progress import Progress
from ...runs.teams import STOPPED, Teams
from ...storage.records import Records
from ..patients.calibration import given_prior
from ..patients.prior import Prior, Timeline
from .folds import folds_of, learnt_priors
from .forecasts import Forecasts, Scored
from .searches import Searches
from .surveys import Survey, persons_of


@dataclass
class Searched:
    """What is known of a patient before any prior, and how many `searches` that took this time."""

    survey: Survey
    timeline: Timeline | None
    searches: int


class CohortStudy:
    """Runs a cohort, with its records in the `folder`. Every rank then has all that it found.

    Attributes:
        failed: the cause for each patient who has no forecasts, though they have visits.
        persons: for each of the others, the first of the names of the same person.
        prior: any that was learnt from all of them.
    """

    def __init__(
        self, case: Case, roster: Roster, folder: Path, comm: Comm, progress: bool
    ) -> None:
        self._case = case
        self._folder = folder
        self.comm = comm
        self._progress = progress
        self.members = roster.forecast
        costs = {name: len(member.case.scan) ** 2 for name, member in self.members.items()}
        self._teams = Teams(comm, costs, progress)
        self.failed = {name: "\n".join(faults) for name, faults in roster.faults.items()}
        self.prior: Prior | None = None
        self.folds: dict[str, int] = {}
        self.searched = self._shared(self._search, "fitting the equation before each visit")
        self.surveys = {name: own.survey for name, own in self.searched.items()}
        self.persons = persons_of(self.members, self.surveys)
        self._priors = self._learnt() if case.cohort.learn and self.searched else self._given()
        self.scored = self._shared(self._scored, "scoring the forecasts")

    def _shared[T](self, task: Callable[[Searches], T], what: str) -> dict[str, T]:
        teams = self._teams

        def attempt(name: str) -> T | None:
            if name in self.failed:
                return None
            records = Records(self._folder, teams.team, teams.check_signals)
            return task(Searches(name, self.members[name].case, records, teams.team))

        outcomes = teams.run(attempt, what)
        if outcomes.stopped:
            raise SolverError(STOPPED)
        self.failed |= {name: str(error) for name, error in outcomes.errors.items()}
        return {name: found for name, found in outcomes.found.items() if found is not None}

    def _search(self, searches: Searches) -> Searched:
        survey = searches.survey()
        learnt = self._case.cohort.learn and self.members[searches.name].timed
        timeline = searches.timeline() if learnt else None
        before = searches.records.made
        for number in range(2, len(searches.case.scan) + 1):
            searches.before(number)
        return Searched(survey, timeline, searches.records.made - before)

    def _given(self) -> dict[str, Prior | None]:
        return dict.fromkeys(self.searched, given_prior(self._case, self.comm))

    def _learnt(self) -> dict[str, Prior | None]:
        Progress(self._progress and self.comm.rank == 0).say("learning the priors")
        timelines = {name: own.timeline for name, own in self.searched.items() if own.timeline}
        with about(self._case.path):
            self.folds = folds_of({name: self.persons[name] for name in timelines})
        priors = learnt_priors(timelines, self.folds, self._folder, self.comm)
        source = self._case.output.note or f"Learnt from {len(timelines)} patients."
        self.prior = replace(priors[0], source=source)
        return {name: priors[self.folds.get(name, 0)] for name in self.searched}

    def _scored(self, searches: Searches) -> Scored:
        name = searches.name
        given = self.members[name], np.array(self.surveys[name].radii), self._priors[name]
        return Forecasts(searches, *given, self._case).scored()

    @property
    def warnings(self) -> dict[str, list[Notice]]:
        """By patient."""
        return {
            name: list(dict.fromkeys([*self.surveys[name].warnings, *scored.warnings]))
            for name, scored in self.scored.items()
        }
