"""The segmentations and treatments that a case describes."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import meshes
from meshes import Domain, Image, InputError
from meshes.limits import check_size
from meshes.parallel import Comm
from meshes.scans.frames import different_frames

from .. import units
from ..model.assimilation import Assimilation, Scan, ScanCavity, frame_of
from ..model.equation import Model
from ..model.events import KINDS, Treatment
from ..model.starts.segmentation import Segmentation
from ..model.starts.sizes import Sizes, ball_radius
from ..model.treatment import DAYS, schedule
from . import dates
from .clinical_schema import (
    SCHEDULE,
    FollowUpSection,
    ScanSection,
    SegmentationKeys,
    TreatmentSection,
)
from .complaints import about
from .geometry import image_of, millimetre
from .schema import Case

_LABELS = {"core_labels", "oedema_labels"}
_PROFILE = {"falloff", "front", "oedema_shift", "core_shift"}
_DENSITIES = {"core_density", "oedema_density"}


def build_segmentation(case: Case, comm: Comm) -> Segmentation | None:
    """The start's segmentation, if it is one."""
    if (given := case.initial).segmentation is None:
        return None
    keys = given.model_dump(
        include={*_LABELS, *_DENSITIES, "cavity_labels", *_PROFILE}, exclude_none=True
    )
    with about(case.path, "initial"):
        seen = Segmentation(image_of(case, given.segmentation, comm), **keys)
        seen.require_tumour()
    return seen


def sizes_of(given: ScanSection, first: ScanSection) -> Sizes:
    """With the densities of the `first` scan."""

    def radius(volume: float | None, diameter: float | None) -> Any:
        if volume is not None:
            return float(ball_radius(volume))
        return None if diameter is None else diameter / 2

    radii = radius(given.volume, given.diameter), radius(given.core_volume, given.core_diameter)
    return Sizes(*radii, **first.model_dump(include=_DENSITIES))


class Visits:
    """Reads the images of a case's visits, each once, into the frame of the first. Collective.

    Args:
        frame: gives the brain that later visits are aligned with.
        images: those that have been read, by their files and their visits' brains.
    """

    def __init__(
        self,
        case: Case,
        comm: Comm,
        frame: Callable[[], Path | Domain] | None = None,
        images: dict[tuple[Path, Path | None], Image] | None = None,
    ) -> None:
        self._case = case
        self._comm = comm
        self._frame = frame
        self.images = {} if images is None else images

    def image(self, path: Path, brain: Path | None) -> Image:
        if (path, brain) not in self.images:
            image = image_of(self._case, path, self._comm)
            if brain and self._frame:
                unit = millimetre(self._case)
                image = meshes.align(image, brain, self._frame(), millimetre=unit, comm=self._comm)
            self.images[path, brain] = image
        return self.images[path, brain]

    def brain_of(self, path: Path) -> Path | None:
        """That of the visit whose segmentation this file is."""
        visits = [*self._case.scan, self._case.follow_up]
        return next((v.brain for v in visits if v and v.brain and v.segmentation == path), None)

    def first(self) -> Segmentation:
        given = self._case.scan[0]
        with about(self._case.path, "scan.1"):
            if given.brain:
                raise InputError(
                    "The first scan sets the frame. Give its brain as domain.register_to."
                )
            assert given.segmentation
            keys = given.model_dump(include={*_LABELS, *_DENSITIES, "cavity_labels"})
            seen = Segmentation(self.image(given.segmentation, None), **keys)
            if not seen.lesion.data.any():  # after surgery, a cavity may be all that is left
                seen.require_tumour()
        return seen

    def later(self, given: FollowUpSection | ScanSection) -> Segmentation:
        """Its labels and densities default to the start's, or else the first scan's."""
        case = self._case
        assert given.segmentation
        drawn = [scan for scan in case.scan if scan.segmentation]
        first = drawn[0] if drawn and not case.initial.segmentation else case.initial
        labels: SegmentationKeys = given if given.model_fields_set & _LABELS else first
        keys = labels.model_dump(include=_LABELS)
        taken = [*labels.core_labels, *labels.oedema_labels]
        keys["cavity_labels"] = [label for label in first.cavity_labels if label not in taken]
        keys |= first.model_dump(include=_DENSITIES)
        keys |= given.model_dump(include={*_DENSITIES, "cavity_labels"}, exclude_unset=True)
        image = self.image(given.segmentation, given.brain)
        if drawn and isinstance(given, ScanSection):  # a run checks the frames of its own images
            assert drawn[0].segmentation
            earliest = self.image(drawn[0].segmentation, drawn[0].brain)
            image = replace(image, warnings=(*image.warnings, *different_frames([earliest, image])))
        return Segmentation(image, **keys)

    def scans(self, numbers: Iterable[int]) -> dict[float, Scan]:
        """By their times."""
        return {self._case.scan[k - 1].time: self.scan(k) for k in numbers}

    def scan(self, number: int) -> Scan:
        """Counting from 1."""
        given = self._case.scan[number - 1]
        with about(self._case.path, f"scan.{number}"):
            scan = self.later(given) if given.segmentation else sizes_of(given, self._case.scan[0])
            keys = _PROFILE if given.segmentation else _PROFILE - {"front"}
            return replace(scan, **given.model_dump(include=keys, exclude_none=True))


def scan_events(case: Case, scans: Mapping[float, Scan], model: Model) -> list[Treatment]:
    """For the `scans` that a run assimilates, by their times."""
    events: list[Treatment] = []
    paces = {given.time: given.pace or 1.0 for given in case.scan}
    if case.regions and any(pace != 1 for pace in paces.values()):
        raise InputError("scan.pace cannot change the rates of [regions]. Remove one of the two.")
    for time, scan in scans.items():
        if time and isinstance(scan, Segmentation) and scan.cavity and scan.cavity.data.any():
            events.append(ScanCavity([time], scan.cavity_in))
        taken = time + assimilation_delay(case) if time else 0.0
        if taken < (case.time.end or math.inf):
            detail = scan if isinstance(scan, Segmentation) and not scan.front else None
            state = partial(frame_of, scan, model)
            events.append(Assimilation([taken], state, paces[time], detail))
    return events


def assimilation_delay(case: Case) -> float:
    """So that the state that is saved at a scan's time is the model's prediction of it."""
    return case.scale.convert("30 s", units.TIME)


def build_follow_up(case: Case, visits: Visits) -> dict[str, Any]:
    """The arguments of `Output` that are scans, or go with one."""
    keys: dict[str, Any] = {}
    earlier = [scan for scan in case.scan if scan.segmentation]
    if given := case.follow_up:
        with about(case.path, "follow_up"):
            seen = visits.later(given)
        keys = {"follow_up": seen, "follow_up_time": given.time, "follow_up_margin": given.margin}
        earlier = [scan for scan in earlier if scan.time < (given.time or case.time.end or 0)]
    if earlier and (given or case.output.plan_margin):
        with about(case.path, "scan"):
            keys["last_scan"] = visits.later(earlier[-1])
    return keys


def _course(case: Case, given: TreatmentSection, begins: float) -> list[float]:
    if given.interval is None and case.units is None:
        raise InputError("In lattice units there are no days. Give an interval, or times.")
    interval = given.interval or case.scale.convert("1 day", units.TIME)
    weekdays = False if given.weekdays is None else given.weekdays
    count = given.fractions or given.doses or 0
    start = case.time.start
    if not start:
        return schedule(begins, count, interval, weekdays)
    first = DAYS[dates.date_of(begins, start, case.scale).weekday()]
    times = schedule(begins, count, interval, weekdays, first)
    return [dates.snapped(time, case.scale) for time in times]


def _times(case: Case, given: TreatmentSection) -> list[float]:
    if given.start is None:
        return given.times or []
    times: list[float] = []
    for cycle in range(given.cycles or 1):
        course = _course(case, given, given.start + cycle * (given.cycle or 0))
        if times and course[0] <= times[-1]:
            raise InputError("A course lasts longer than its cycle. Give the doses of one cycle.")
        times += course
        check_size("FRAMES", len(times), "doses", "Give fewer cycles")
    return times


def _treatment(case: Case, given: TreatmentSection, visits: Visits) -> Treatment:
    keys = given.model_dump(exclude={"kind", "mask_labels", "brain", *SCHEDULE}, exclude_unset=True)
    for key in keys.keys() & {"mask", "dose_map"}:
        keys[key] = visits.image(keys[key], given.brain or visits.brain_of(keys[key]))
    if given.mask_labels:
        image = keys["mask"]
        keys["mask"] = image.select(given.mask_labels)
        if absent := image.absent_labels(given.mask_labels, "mask_labels"):
            raise InputError(absent)
    if given.time is None:
        keys["times"] = _times(case, given)
    arguments = keys.pop("arguments", {})
    try:
        inspect.signature(KINDS[given.kind]).bind(**keys, **arguments)
    except TypeError as error:
        raise InputError(f"The keys do not fit {given.kind}: {error}. Correct them.") from None
    return KINDS[given.kind](**keys, **arguments)


def build_treatments(case: Case, visits: Visits) -> list[Treatment]:
    treatments = []
    for number, given in enumerate(case.treatment, 1):
        with about(case.path, f"treatment.{number}"):
            treatments.append(_treatment(case, given, visits))
    return treatments
