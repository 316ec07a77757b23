"""A patient's scans in order of time, checked against each other."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshes import InputError
from meshes.overlap import overlap

from ...case.clinical import build_first_scan, build_later
from ...case.reading import about
from ...case.schema import Case
from ...model.events import Treatment
from ...model.job import Job
from ...model.problem import Problem
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice

_ELSEWHERE = "If the head lay differently, give that visit's own brain mask or scan as its brain."


@dataclass(frozen=True)
class Visit:
    """A scan, at a `time` that counts from the first."""

    time: float
    seen: Segmentation
    misplacement: Sequence[Notice] = ()

    @property
    def warnings(self) -> list[Notice]:
        return [*self.seen.warnings, *self.misplacement]

    @property
    def volume(self) -> float:
        return self.seen.tumour.volume()


def check_order(case: Case) -> None:
    """Refuse what needs no image to be refused."""
    if not case.scan:
        raise InputError("A calibration needs scans. Add a [[scan]] table for each visit.")
    for key, what in (
        ("regions", case.regions),
        ("boundary", case.boundary),
        ("time.steady", case.time.steady),
    ):
        if what:
            raise InputError(f"{key}: a calibration cannot use this. Remove it.")
    if not case.domain.has_tissue or case.domain.slice:
        raise InputError("domain: a calibration needs a 3D brain. Give an atlas or tissue maps.")
    if not case.model.growth:
        raise InputError('model.growth: give a first guess above zero, such as "0.025 /day".')
    for number, (before, scan) in enumerate(itertools.pairwise(case.scan), 2):
        if scan.time <= before.time:
            raise InputError(
                f"scan.{number}: its time, {scan.time:g}, is not after that of the one before, "
                f"{before.time:g}. List the visits in order, each with its time."
            )
        if scan.model_fields_set & {"core_density", "oedema_density"}:
            raise InputError(
                f"scan.{number}: all scans have the first one's densities. Remove these."
            )
    if case.time.end is not None and case.time.end < case.scan[-1].time:
        raise InputError("time.end is before the last scan. Give a later one, or none.")
    if case.follow_up and not (case.follow_up.time or case.time.end):
        raise InputError("follow_up.time: This is missing. Add it, or time.end.")
    for number, given in enumerate(case.treatment, 1):
        begins = next(
            (t for t in (given.time, given.start) if t is not None), min(given.times or [np.inf])
        )
        if begins < case.scan[0].time:
            raise InputError(
                f"treatment.{number} begins before the first scan, whose tumour is taken to have "
                "grown freely. Leave out what came before, and mark any cavity with cavity_labels."
            )


def _treated(treatments: Sequence[Treatment], since: float, until: float) -> bool:
    return any(since - given.aftermath <= t <= until for given in treatments for t in given.times)


def _outside(seen: Segmentation, job: Job) -> list[Notice]:
    """A warning if a later scan lies partly outside the brain; an error if it mostly does."""
    tissue = job.problem.domain.tissue
    assert tissue
    found = overlap(seen.lesion, tissue.outline)
    if not found or found == job.placement.overlaps.get("follow_up"):  # which has said so
        return []
    return found.verdict(remedy=_ELSEWHERE)


def _check_pair(before: Visit, visit: Visit, problem: Problem) -> None:
    name = visit.seen.image.name
    shared = overlap(visit.seen.lesion, before.seen.lesion)
    surgery = [given for given in problem.treatments if given.removes]
    if (
        shared
        and not _treated(surgery, before.time, visit.time)
        and max(1 - shared.tissue, shared.covers) < 0.5
    ):
        raise InputError(
            f"{name} shares only {shared.covers:.0%} of the tumour before it, so the two seem to "
            f"lie in different frames. {_ELSEWHERE}"
        )
    if _treated(problem.treatments, before.time, visit.time):
        return
    if not visit.volume:
        raise InputError(f"{name} holds no tumour. Correct its labels, or add the treatment.")
    if (left := visit.volume / (before.volume or visit.volume)) < 0.95:
        raise InputError(
            f"The tumour shrank to {left:.0%} of its volume, with no treatment to explain it. Add "
            "the treatment, or check the labels and the order of the visits."
        )


def core_warnings(visits: Sequence[Visit]) -> list[Notice]:
    """A warning if the core appears only after the first scan, whose profile is then a guess."""
    first = visits[0].seen
    cored = next((visit.seen for visit in visits if visit.seen.core.data.any()), first)
    if cored is first:
        return []
    return [notice("first-scan-coreless", first=first.image.name, later=cored.image.name)]


def read_visits(case: Case, job: Job) -> list[Visit]:
    """The case's times must count from its first scan."""
    domain = job.problem.domain
    visits = [Visit(0.0, build_first_scan(case, domain.comm))]
    for number, given in enumerate(case.scan[1:], 2):
        with about(case.path, f"scan.{number}"):
            seen = build_later(case, given, domain)
            visits.append(Visit(given.time, seen, _outside(seen, job)))
            _check_pair(visits[-2], visits[-1], job.problem)
    return visits
