"""The structures in a DICOM RT structure set, as the file gives them. Points are in LPS."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array

_XOR = "CLOSEDPLANAR_XOR"
_INTERPOLATED = "INTERPOLATED_PLANAR"  # not in the standard, but some planning systems write it


@dataclass(eq=False)
class Roi:
    """A region of interest.

    Attributes:
        contours: the closed ones, as rows of points.
        unused: the number of the others, by their kind.
        xor: whether each contour inverts what it encloses.
        spacing: that of its slices, or 0 if the file does not state it.
    """

    name: str
    frame_uid: str | None
    contours: list[Array] = field(default_factory=list)
    unused: Counter[str] = field(default_factory=Counter)
    xor: bool = False
    spacing: float = 0.0


def _points(contour: Any) -> Array:
    data = contour.get("ContourData") or []  # bytes, if it is too long for its explicit type
    values = np.array(data.split(b"\\") if isinstance(data, bytes) else data, float)
    if values.size != 3 * int(contour.get("NumberOfContourPoints") or values.size // 3):
        raise InputError("a contour is cut short. Copy or export it again.")
    if not (np.abs(values) < 1e5).all():
        raise InputError("a contour has absurd coordinates. Export it again.")
    return values.reshape(-1, 3)


def _only_size(values: list[Any]) -> float:
    """The one length that they all give, or else 0."""
    sizes = {abs(float(value)) for value in values if value}
    return sizes.pop() if len(sizes) == 1 and 1e-3 < max(sizes) < 1e3 else 0.0


def _add_entry(roi: Roi, entry: Any) -> None:
    sources = entry.get("SourcePixelPlanesCharacteristicsSequence", [])
    spacings = [source.get("SpacingBetweenSlices") for source in sources]
    thicknesses = []
    for contour in entry.get("ContourSequence", []):
        points = _points(contour)
        kind = str(contour.get("ContourGeometricType") or "").strip().upper()
        if not len(points):
            roi.unused["with no points"] += 1
        elif kind.startswith("CLOSED") or kind == _INTERPOLATED:
            roi.contours.append(points)
            roi.xor |= kind == _XOR
            thicknesses.append(contour.get("ContourSlabThickness"))
        else:
            roi.unused[f"of the type {kind}" if kind else "of no type"] += 1
    roi.spacing = _only_size(spacings) or roi.spacing or _only_size(thicknesses)


def read_rois(dataset: Any) -> tuple[dict[int, Roi], list[Notice]]:
    """By their numbers, which start at 1 or more."""
    if not dataset.get("StructureSetROISequence"):
        raise InputError("it lists no structures. Copy or export it again.")
    rois = dict[int, Roi]()
    for listed in dataset.StructureSetROISequence:
        frame = listed.get("ReferencedFrameOfReferenceUID") or dataset.get("FrameOfReferenceUID")
        roi = Roi(str(listed.get("ROIName") or ""), str(frame) if frame else None)
        if (first := rois.setdefault(int(listed.ROINumber), roi)).name != roi.name:
            raise InputError(
                f"the structures '{first.name}' and '{roi.name}' share the number "
                f"{listed.ROINumber}, so their contours cannot be told apart. Export it again."
            )
    entered = set()
    strays = Counter[str]()
    for entry in dataset.get("ROIContourSequence", []):
        number = entry.get("ReferencedROINumber")
        if number in rois:
            entered.add(int(number))
            _add_entry(rois[int(number)], entry)
        else:
            strays[str(number)] += len(entry.get("ContourSequence", []))
    # Observations come last in the file. Without them, a structure with no entry may be lost.
    if "RTROIObservationsSequence" not in dataset and entered != set(rois):
        raise InputError("it is cut short: some structures have no contours. Copy it again.")
    warnings = []
    if strays.total():
        numbers = ", ".join(+strays)
        warnings.append(notice("stray-parts", parts=f"{strays.total()} contours", numbers=numbers))
    if shift := max(0, 1 - min(rois)):  # 0 is no label
        warnings.append(notice("renumbered-structures", first=1 - shift, shift=shift))
    return {number + shift: roi for number, roi in rois.items()}, warnings
