"""DICOM: a series of slices, an image of many frames, and an RT dose."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image
from ..limits import check_size
from ..parallel import Array
from .dicom_files import attribute, check_concatenation, header_of, series_files
from .dicom_seg import read_seg
from .doses import with_dose_notes
from .nrrd import LPS_TO_RAS
from .structures import read_structures

_PIXEL_KEYS = (
    "Rows Columns NumberOfFrames SamplesPerPixel BitsAllocated BitsStored HighBit "
    "PixelRepresentation PixelData"
).split()


def _decoded_by_itk(dataset: Any) -> Array:
    """ITK has the decoders that pydicom lacks. It applies some scales only, so it is shown none."""
    import pydicom
    import SimpleITK

    bare = pydicom.Dataset()
    for key in filter(dataset.__contains__, _PIXEL_KEYS):
        bare[key] = dataset[key]
    bare.PhotometricInterpretation = "MONOCHROME2"
    bare.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = pydicom.uid.generate_uid()
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with tempfile.NamedTemporaryFile(suffix=".dcm") as copy:
        bare.save_as(copy.name, enforce_file_format=True)
        return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(copy.name, imageIO="GDCMImageIO"))


def _pixels(dataset: Any) -> Array:
    """Values in their real units, by frame, row and column."""
    shape = -1, dataset.Rows, dataset.Columns
    if dataset.file_meta.get("TransferSyntaxUID") is None:
        dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2"  # the default, with no preamble
    try:
        stored = dataset.pixel_array.reshape(shape)
    except (RuntimeError, NotImplementedError):
        if not dataset.file_meta.TransferSyntaxUID.is_compressed:
            raise
        stored = _decoded_by_itk(dataset).reshape(shape)
    slope, intercept = (
        np.array(
            [
                float(attribute(dataset, k, "PixelValueTransformationSequence", name, usual))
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


def _slices(dataset: Any) -> Iterator[tuple[Array, Array, Array]]:
    """Each frame's values by column and row, its first voxel's position, and its two steps."""
    if dataset.get("SamplesPerPixel", 1) != 1 or "MOSAIC" in dataset.get("ImageType", ()):
        raise InputError("it is in colour, or a mosaic. Convert it to NIfTI, as dcm2niix does.")
    offsets = np.ravel(np.array(dataset.get("GridFrameOffsetVector") or [], float))
    for k, values in enumerate(_pixels(dataset)):
        position = np.array(
            attribute(dataset, k, "PlanePositionSequence", "ImagePositionPatient"), float
        )
        axes = np.reshape(
            attribute(dataset, k, "PlaneOrientationSequence", "ImageOrientationPatient"), (2, 3)
        ).astype(float)
        sizes = np.array(attribute(dataset, k, "PixelMeasuresSequence", "PixelSpacing"), float)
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
        across = normal * float(attribute(first, 0, "PixelMeasuresSequence", "SliceThickness", 1))
        return data, np.vstack([np.column_stack([*steps, across, positions[0]]), [0, 0, 0, 1]])
    if not gaps.min() > 1e-3:
        kinds = "the doses of beams or plans" if first.Modality == "RTDOSE" else "echoes or times"
        raise InputError(f"it has several slices in one place, as {kinds}. Give one volume.")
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
    headers = [header_of(file) for file in files]
    check_concatenation(headers)
    first = headers[0]
    modality = first.get("Modality")
    wholes = {header.get("ConcatenationUID") or k for k, header in enumerate(headers)}
    if modality in ("RTSTRUCT", "SEG") and len(wholes) > 1:
        kind = "segmentations" if modality == "SEG" else "structure sets"
        raise InputError(f"it holds {len(wholes)} {kind}. Give one, such as {files[0].name}.")
    if modality == "RTSTRUCT":
        return read_structures(first)
    if "Rows" not in first:
        raise InputError(
            f"DICOM's {modality} cannot be read as an image. Export it as NRRD or NIfTI."
        )
    count = sum(int(h.get("NumberOfFrames") or 1) for h in headers) * first.Rows * first.Columns
    check_size("VOXELS", count, "values", "Check its header, crop it")
    datasets = (header_of(file, whole=True) for file in files)
    if modality == "SEG":
        image = read_seg([*datasets])
    else:
        data, affine = _stacked([each for dataset in datasets for each in _slices(dataset)], first)
        image = Image(data, LPS_TO_RAS @ affine)
    if modality == "RTDOSE":
        image = with_dose_notes(image, first)
    return replace(image, frame_uid=str(first.get("FrameOfReferenceUID") or "") or None)
