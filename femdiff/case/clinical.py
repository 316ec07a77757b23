"""The segmentations and treatments that a case describes."""

from typing import Any

from meshes import InputError
from meshes.parallel import Comm

from ..model.segmentation import Segmentation
from ..model.treatment import Chemotherapy, Radiation, Resection, Treatment, schedule
from . import units
from .geometry import image_of
from .reading import about
from .schema import Case, SegmentationKeys, TreatmentSection

_LABELS = {"core_labels", "oedema_labels"}
_DENSITIES = {"core_density", "oedema_density"}


def build_segmentation(
    case: Case, given: SegmentationKeys, key: str, comm: Comm
) -> Segmentation | None:
    """The table's segmentation, if any. A follow-up takes the start's labels by default."""
    if given.segmentation is None:
        return None
    labels = given if given.model_fields_set & _LABELS else case.initial
    keys = labels.model_dump(include=_LABELS) | case.initial.model_dump(include=_DENSITIES)
    keys |= given.model_dump(include={*_DENSITIES, "falloff"}, exclude_unset=True)
    with about(case.path, key):
        seen = Segmentation(image_of(case, given.segmentation, comm), **keys)
        if given is case.initial:
            seen.require_tumour()
    return seen


def build_follow_up(case: Case, comm: Comm) -> dict[str, Any]:
    """The arguments `follow_up` and `follow_up_time` of the case's `Output`."""
    if case.follow_up is None:
        return {}
    seen = build_segmentation(case, case.follow_up, "follow_up", comm)
    return {"follow_up": seen, "follow_up_time": case.follow_up.time}


def _times(case: Case, given: TreatmentSection) -> list[float]:
    if given.start is None:
        return given.times or []
    if given.interval is None and case.units is None:
        raise InputError("In lattice units there are no days. Give an interval, or times.")
    interval = given.interval or case.scale.convert("1 day", units.TIME)
    weekdays = False if given.weekdays is None else given.weekdays
    return schedule(given.start, given.fractions or given.doses or 0, interval, weekdays)


def _treatment(case: Case, given: TreatmentSection, comm: Comm) -> Treatment:
    timing = {"kind", "times", "start", "fractions", "doses", "interval", "weekdays", "mask_labels"}
    keys = given.model_dump(exclude=timing, exclude_unset=True)
    keys |= {key: image_of(case, keys[key], comm) for key in ("mask", "dose_map") if key in keys}
    if given.mask_labels:
        absent, keys["mask"] = (
            keys["mask"].absent_labels(given.mask_labels),
            keys["mask"].select(given.mask_labels),
        )
        if absent:
            raise InputError(f"{absent} Correct mask_labels.")
    if given.kind == "resection":
        return Resection(**keys)
    return (Radiation if given.kind == "radiation" else Chemotherapy)(_times(case, given), **keys)


def build_treatments(case: Case, comm: Comm) -> list[Treatment]:
    treatments = []
    for number, given in enumerate(case.treatment, 1):
        with about(case.path, f"treatment.{number}"):
            treatments.append(_treatment(case, given, comm))
    return treatments
