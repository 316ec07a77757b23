"""The DICOM files that make up one image, and their attributes."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError


def is_dicom(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in (".dcm", ".ima"):
        return True
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def header_of(path: Path, whole: bool = False) -> Any:
    import pydicom

    # From memory, or pydicom would set aside whatever length a damaged element claims.

    return pydicom.dcmread(io.BytesIO(path.read_bytes()), stop_before_pixels=not whole, force=True)


def _stands_alone(header: Any) -> bool:
    if header.get("ConcatenationUID"):
        return False
    frames = int(header.get("NumberOfFrames") or 1)
    return frames > 1 or header.get("Modality") in ("RTSTRUCT", "SEG")


def series_files(path: Path) -> list[Path]:
    """The files of the one series in a folder, or of the series that a file belongs to."""
    own = None if path.is_dir() else header_of(path)
    if own is not None and _stands_alone(own):
        return [path]
    key = "ConcatenationUID" if own and own.get("ConcatenationUID") else "SeriesInstanceUID"
    series: dict[str, list[tuple[Path, Any]]] = {}
    for file in sorted(path.rglob("*") if own is None else path.parent.iterdir()):
        if file.is_file() and not file.name.startswith("._") and is_dicom(file):
            header = header_of(file)
            if "Modality" not in header and file.name.upper() != "DICOMDIR":
                raise InputError(
                    f"{file.name} is damaged, or no DICOM. Copy it again, or remove it."
                )
            if "Rows" in header or header.get("Modality") == "RTSTRUCT":
                series.setdefault(header.get(key, ""), []).append((file, header))
    if own is not None:
        series = {"": series.get(own.get(key, ""), [(path, own)])}
    if len(series) != 1:
        listed = "; ".join(
            f"{header.Modality} '{header.get('SeriesDescription', '')}' in {file.relative_to(path)}"
            for (file, header), *_ in series.values()
        )
        remedy = (
            f"Give one file of the series that you want: {listed}." if series else "Check the path."
        )
        raise InputError(f"the folder holds {len(series)} DICOM series. {remedy}")
    members = series.popitem()[1]
    copies = {header.get("SOPInstanceUID", file): file for file, header in reversed(members)}
    return sorted(copies.values())


def attribute(dataset: Any, frame: int, sequence: str, name: str, default: Any = None) -> Any:
    """That of one frame, which an enhanced image keeps in its functional groups."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for group in (*own, *dataset.get("SharedFunctionalGroupsSequence", [])):
        for item in group.get(sequence, []):
            if name in item:
                return item.get(name)
    if (value := dataset.get(name)) is None and default is None:
        raise InputError(f"it has no {name}, so cannot be placed. Give a series of slices.")
    return default if value is None else value


def check_concatenation(headers: Sequence[Any]) -> None:
    """Refuse an image that was split among files, if any of them is missing."""
    if not headers[0].get("ConcatenationUID"):
        return
    numbers = sorted(int(header.get("InConcatenationNumber") or 0) for header in headers)
    total = max(int(headers[0].get("InConcatenationTotalNumber") or 2), numbers[-1])
    if total > len(set(numbers)):
        raise InputError(
            f"it is a concatenation of {total} files or more, but its folder has only the parts "
            f"{numbers}. Copy the others there."
        )
