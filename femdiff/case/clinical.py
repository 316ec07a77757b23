"""The segmentations and treatments that a case describes."""

import inspect
from typing import Any

import meshes
from meshes import Domain, InputError
from meshes.parallel import Comm

from .. import units
from ..model.events import KINDS, Treatment
from ..model.starts.segmentation import Segmentation
from ..model.treatment import DAYS, schedule
from . import dates
from .geometry import image_of, millimetre
from .reading import about
from .schema import SCHEDULE, Case, FollowUpSection, ScanSection, SegmentationKeys, TreatmentSection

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


def build_first_scan(case: Case, comm: Comm) -> Segmentation:
    given = case.scan[0]
    keys = given.model_dump(include={*_LABELS, *_DENSITIES, "cavity_labels"})
    with about(case.path, "scan.1"):
        if given.brain:
            raise InputError("The first scan sets the frame. Give its brain as domain.register_to.")
        seen = Segmentation(image_of(case, given.segmentation, comm), **keys)
        seen.require_tumour()
    return seen


def build_later(case: Case, given: FollowUpSection | ScanSection, domain: Domain) -> Segmentation:
    """A later visit. Its labels and densities default to the start's, or else the first scan's."""
    first = case.scan[0] if case.scan and not case.initial.segmentation else case.initial
    labels: SegmentationKeys = given if given.model_fields_set & _LABELS else first
    keys = labels.model_dump(include=_LABELS)
    taken = [*labels.core_labels, *labels.oedema_labels]
    keys["cavity_labels"] = [label for label in first.cavity_labels if label not in taken]
    keys |= first.model_dump(include=_DENSITIES)
    keys |= given.model_dump(include={*_DENSITIES, "cavity_labels"}, exclude_unset=True)
    image = image_of(case, given.segmentation, domain.comm)
    if given.brain:
        image = meshes.align(
            image, given.brain, domain, millimetre=millimetre(case), comm=domain.comm
        )
    return Segmentation(image, **keys)


def build_follow_up(case: Case, domain: Domain) -> dict[str, Any]:
    """The follow-up's arguments of `Output`."""
    if (given := case.follow_up) is None:
        return {}
    with about(case.path, "follow_up"):
        seen = build_later(case, given, domain)
    earlier = [scan for scan in case.scan if scan.time < (given.time or case.time.end or 0)]
    with about(case.path, "scan"):
        last = build_later(case, earlier[-1], domain) if earlier else None
    return {
        "follow_up": seen,
        "follow_up_time": given.time,
        "follow_up_margin": given.margin,
        "last_scan": last,
    }


def _times(case: Case, given: TreatmentSection) -> list[float]:
    if given.start is None:
        return given.times or []
    if given.interval is None and case.units is None:
        raise InputError("In lattice units there are no days. Give an interval, or times.")
    interval = given.interval or case.scale.convert("1 day", units.TIME)
    weekdays = False if given.weekdays is None else given.weekdays
    count = given.fractions or given.doses or 0
    start = case.time.start
    if not start:
        return schedule(given.start, count, interval, weekdays)
    first = DAYS[dates.date_of(given.start, start, case.scale).weekday()]
    return [
        dates.snapped(t, case.scale)
        for t in schedule(given.start, count, interval, weekdays, first)
    ]


def _treatment(case: Case, given: TreatmentSection, comm: Comm) -> Treatment:
    keys = given.model_dump(exclude={"kind", "mask_labels", *SCHEDULE}, exclude_unset=True)
    keys |= {key: image_of(case, keys[key], comm) for key in ("mask", "dose_map") if key in keys}
    if given.mask_labels:
        if absent := keys["mask"].absent_labels(given.mask_labels, "mask_labels"):
            raise InputError(absent)
        keys["mask"] = keys["mask"].select(given.mask_labels)
    if given.time is None:
        keys["times"] = _times(case, given)
    arguments = keys.pop("arguments", {})
    try:
        inspect.signature(KINDS[given.kind]).bind(**keys, **arguments)
    except TypeError as error:
        raise InputError(f"The keys do not fit {given.kind}: {error}. Correct them.") from None
    return KINDS[given.kind](**keys, **arguments)


def build_treatments(case: Case, comm: Comm) -> list[Treatment]:
    treatments = []
    for number, given in enumerate(case.treatment, 1):
        with about(case.path, f"treatment.{number}"):
            treatments.append(_treatment(case, given, comm))
    return treatments
