"""DICOM: a series of slices, an image of many frames, and an RT dose."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image, Notes
from ..limits import check_size
from ..notices import notice
from ..parallel import Array
from .nrrd import LPS_TO_RAS
from .structures import read_structures


def is_dicom(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in (".dcm", ".ima"):
        return True
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _header(path: Path, whole: bool = False) -> Any:
    import pydicom

    # From memory, or pydicom would set aside whatever length a damaged element claims.

    return pydicom.dcmread(io.BytesIO(path.read_bytes()), stop_before_pixels=not whole, force=True)


def series_files(path: Path) -> list[Path]:
    """The files of the one series in a folder, or of the series that a file belongs to."""
    own = None if path.is_dir() else _header(path)
    if own is not None and (
        own.get("Modality") == "RTSTRUCT" or int(own.get("NumberOfFrames") or 1) > 1
    ):
        return [path]
    series: dict[str, list[tuple[Path, Any]]] = {}
    for file in sorted(path.rglob("*") if own is None else path.parent.iterdir()):
        if file.is_file() and not file.name.startswith("._") and is_dicom(file):
            header = _header(file)
            if "Modality" not in header and file.name.upper() != "DICOMDIR":
                raise InputError(
                    f"{file.name} is damaged, or no DICOM. Copy it again, or remove it."
                )
            if "Rows" in header or header.get("Modality") == "RTSTRUCT":
                series.setdefault(header.get("SeriesInstanceUID", ""), []).append((file, header))
    if own is not None:
        series = {"": series.get(own.get("SeriesInstanceUID", ""), [(path, own)])}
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


def _attribute(dataset: Any, frame: int, sequence: str, name: str, default: Any = None) -> Any:
    """That of one frame, which an enhanced image keeps in its functional groups."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for group in (*own, *dataset.get("SharedFunctionalGroupsSequence", [])):
        for item in group.get(sequence, []):
            if name in item:
                return item.get(name)
    if (value := dataset.get(name)) is None and default is None:
        raise InputError(f"it has no {name}, so cannot be placed. Give a series of slices.")
    return default if value is None else value


def _pixels(path: Path, dataset: Any) -> Array:
    """Values in their real units, by frame, row and column."""
    shape = -1, dataset.Rows, dataset.Columns
    if dataset.file_meta.get("TransferSyntaxUID") is None:
        dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2"  # the default, with no preamble
    try:
        stored = dataset.pixel_array.reshape(shape)
    except (RuntimeError, NotImplementedError):
        if not dataset.file_meta.TransferSyntaxUID.is_compressed:
            raise
        import SimpleITK  # which has the decoders that pydicom lacks, and applies the scale

        image = SimpleITK.ReadImage(str(path), imageIO="GDCMImageIO")
        return SimpleITK.GetArrayFromImage(image).reshape(shape)
    slope, intercept = (
        np.array(
            [
                float(_attribute(dataset, k, "PixelValueTransformationSequence", name, usual))
                for k in range(len(stored))
            ]
        )[:, None, None]
        for name, usual in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    slope = slope * float(dataset.get("DoseGridScaling") or 1)
    return (
        stored
        if (slope == 1).all() and not intercept.any()
        else (stored * slope + intercept).astype(np.float32)
    )


def _slices(path: Path, dataset: Any) -> Iterator[tuple[Array, Array, Array]]:
    """Each frame's values by column and row, its first voxel's position, and its two steps."""
    if dataset.get("SamplesPerPixel", 1) != 1 or "MOSAIC" in dataset.get("ImageType", ()):
        raise InputError("it is in colour, or a mosaic. Convert it to NIfTI, as dcm2niix does.")
    offsets = np.ravel(np.array(dataset.get("GridFrameOffsetVector") or [], float))
    for k, values in enumerate(_pixels(path, dataset)):
        position = np.array(
            _attribute(dataset, k, "PlanePositionSequence", "ImagePositionPatient"), float
        )
        axes = np.reshape(
            _attribute(dataset, k, "PlaneOrientationSequence", "ImageOrientationPatient"), (2, 3)
        ).astype(float)
        sizes = np.array(_attribute(dataset, k, "PixelMeasuresSequence", "PixelSpacing"), float)
        if len(offsets):  # they start at 0, or else at the first frame's own height
            position += (offsets[k] - offsets[0]) * np.cross(*axes)
        yield values.T, position, axes * sizes[::-1, None]  # the spacing of rows comes first


def _evened(data: Array, heights: Array) -> tuple[Array, int]:
    """Planes at uneven heights, interpolated to even ones that are no farther apart."""
    count = round((heights[-1] - heights[0]) / np.diff(heights).min()) + 1
    check_size("VOXELS", count * data[..., 0].size, "values", "Check its GridFrameOffsetVector")
    place = np.interp(np.linspace(heights[0], heights[-1], count), heights, np.arange(len(heights)))
    below = np.minimum(place.astype(int), len(heights) - 2)
    return data[..., below] * (1 - (place - below)) + data[..., below + 1] * (place - below), count


def _stacked(slices: list[tuple[Array, Array, Array]], first: Any) -> tuple[Array, Array]:
    """The volume and its affine in LPS. A tilted gantry gives a sheared one."""
    steps = slices[0][2]
    if any(v.shape != slices[0][0].shape or np.abs(s - steps).max() > 1e-3 for v, _, s in slices):
        raise InputError("its slices differ in size or direction. Remove any localiser from them.")
    normal = np.cross(*steps) / np.linalg.norm(np.cross(*steps))
    slices.sort(key=lambda each: each[1] @ normal)
    data, positions = np.stack([s[0] for s in slices], axis=-1), np.array([s[1] for s in slices])
    gaps = np.diff(positions @ normal)
    count = len(slices)
    if count == 1:
        across = normal * float(_attribute(first, 0, "PixelMeasuresSequence", "SliceThickness", 1))
        return data, np.vstack([np.column_stack([*steps, across, positions[0]]), [0, 0, 0, 1]])
    if not gaps.min() > 1e-3:
        raise InputError("it has several slices in one place, as echoes or times. Give one volume.")
    even = np.linspace(positions[0], positions[-1], count)
    if np.linalg.norm(positions - even, axis=1).max() > 0.05 * gaps.mean():
        if first.Modality != "RTDOSE":
            raise InputError(
                f"its slices are from {gaps.min():.3g} to {gaps.max():.3g} mm apart, or out of "
                "line. Copy any that are missing, or resample it."
            )
        data, count = _evened(data, positions @ normal)
    across = (positions[-1] - positions[0]) / (count - 1)
    return data, np.vstack([np.column_stack([*steps, across, positions[0]]), [0, 0, 0, 1]])


def read_dicom(path: Path) -> Image:
    files = series_files(path)
    first = _header(files[0])
    if (modality := first.get("Modality")) == "RTSTRUCT":
        if len(files) > 1:
            raise InputError(
                f"it holds {len(files)} structure sets. Give one, such as {files[0].name}."
            )
        return read_structures(first)
    if modality == "SEG" or "Rows" not in first:
        raise InputError(
            f"DICOM's {modality} cannot be read as an image. Export it as NRRD or NIfTI."
        )
    count = len(files) * int(first.get("NumberOfFrames") or 1) * first.Rows * first.Columns
    check_size("VOXELS", count, "values", "Check its header, crop it")
    data, affine = _stacked(
        [s for file in files for s in _slices(file, _header(file, True))], first
    )
    if modality != "RTDOSE":
        return Image(data, LPS_TO_RAS @ affine)
    summed = str(first.get("DoseSummationType", "PLAN"))
    if first.get("DoseUnits") != "GY":
        dose = "relative"
    else:
        dose = "fraction" if "SESSION" in summed else "course"
    partial = summed.startswith(("BEAM", "CONTROL"))
    warnings = (notice("partial-dose"),) if partial else ()
    return Image(data, LPS_TO_RAS @ affine, warnings=warnings, notes=Notes(dose=dose))
