"""What a DICOM RT dose says of its values (DICOM PS3.3, C.8.8.3)."""

from dataclasses import replace
from typing import Any

from ..image import Image, Notes
from ..notices import notice

# By DoseSummationType. FRACTION is the whole delivery of a group of fractions.
_COURSES = "PLAN", "MULTI_PLAN", "PLAN_OVERVIEW", "FRACTION", "BEAM", "BRACHY"
_SESSIONS = "FRACTION_SESSION", "BEAM_SESSION", "BRACHY_SESSION", "CONTROL_POINT", "RECORD"
_PARTIAL = "BEAM", "BEAM_SESSION", "CONTROL_POINT"


def with_dose_notes(image: Image, dataset: Any) -> Image:
    kind = str(dataset.get("DoseType") or "PHYSICAL").upper()
    summed = str(dataset.get("DoseSummationType") or "PLAN").upper()
    if kind == "ERROR":
        return replace(image, notes=Notes(dose="error"))
    warnings = []
    if kind != "PHYSICAL":
        warnings.append(notice("effective-dose", kind=kind))
    if summed in _PARTIAL:
        warnings.append(notice("partial-dose"))
    if str(dataset.get("DoseUnits")).upper() != "GY":
        notes = Notes(dose="relative")
    elif summed in _SESSIONS:
        notes = Notes(dose="fraction")
    else:
        notes = Notes(dose="course", unknown_summation=None if summed in _COURSES else summed)
    return replace(image, warnings=tuple(warnings), notes=notes)
