"""Flat pictures from a microscope: PNG, TIFF, ImageJ's stacks and OME-TIFF."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError, about_file
from ..limits import check_size
from ..parallel import Array
from ..parallel.isolation import isolated

_ENDINGS = ".png", ".tif", ".tiff"
_MICRONS = dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1e-3)
_MILLIMETRES = {"nm": 1e-6, "mm": 1.0, "cm": 10.0, "m": 1e3, **_MICRONS}
_SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0}  # TIFF's inch and centimetre, in mm
_PRINTED = 25.4 / 601  # mm. Programs write a printer's resolution when they know of no other.


@dataclass(frozen=True)
class Picture:
    """`frames` is [time, row, column]. The rest is None if the file does not tell it.

    Attributes:
        pixel: its width and its height, in mm.
        times: of the frames, in seconds.
    """

    frames: Array
    pixel: Array | None = None
    times: Array | None = None


def is_picture(path: object) -> bool:
    return isinstance(path, Path) and path.suffix.lower() in _ENDINGS


def _grey(colours: Array) -> Array:
    """From a last axis of channels, of which the second or the fourth is the opacity."""
    channels = colours[..., : 3 if colours.shape[-1] > 2 else 1]
    if np.ptp(channels, axis=-1).any():
        raise InputError("it is in colour. Give a mask, a label image or a density map.")
    return channels[..., 0]


def _by_pillow(path: Path) -> tuple[Array, Any]:
    """Also its dots per inch. An image with a palette gives the numbers of its colours."""
    from PIL import Image, ImageSequence

    with Image.open(path) as image:
        frames = np.array([np.asarray(frame) for frame in ImageSequence.Iterator(image)])
        return _grey(frames) if frames.ndim > 3 else frames, image.info.get("dpi")


def _unless_printed(pixel: Array) -> Array | None:
    return pixel if pixel.max() < _PRINTED else None


def _png(path: Path) -> Picture:
    frames, dots = _by_pillow(path)
    return Picture(frames, _unless_printed(25.4 / np.array(dots)) if dots else None)


def _ome(text: str, count: int) -> tuple[Array | None, Array | None]:
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    assert pixels is not None

    def value(element: Any, key: str, factors: dict[str, float], unit: str) -> float:
        unit = element.get(f"{key}Unit", unit)
        return float(element.get(key, math.nan)) * factors.get(unit, math.nan)

    pixel = np.array([value(pixels, f"PhysicalSize{axis}", _MILLIMETRES, "µm") for axis in "XY"])
    stamps = {
        int(plane.get("TheT", 0)): value(plane, "DeltaT", _SECONDS, "s")
        for plane in pixels.findall("{*}Plane")
    }
    times = np.array([stamps.get(k, math.nan) for k in range(count)])
    if np.isnan(times).any():
        times = np.arange(count) * value(pixels, "TimeIncrement", _SECONDS, "s")
    return pixel, times


def _scales(file: Any, count: int) -> tuple[Array | None, Array | None]:
    if file.is_ome:
        return _ome(file.ome_metadata, count)
    page = file.pages.first
    notes = file.imagej_metadata or {}
    pixel = 1 / np.array(page.resolution, float)
    interval = notes.get("finterval", math.nan) * _SECONDS.get(notes.get("tunit", "s"), math.nan)
    times = np.arange(count) * interval
    if (unit := str(notes.get("unit")).lower()) in _MILLIMETRES:
        pixel *= _MILLIMETRES[unit]
        return _unless_printed(pixel) if unit == "cm" else pixel, times
    return _unless_printed(pixel * _RESOLUTION_UNITS.get(page.resolutionunit, math.inf)), times


def _tiff(path: Path) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if len(file.series) > 1:
            raise InputError(f"it holds {len(file.series)} series. Save each in a file of its own.")
        series = file.series[0]
        check_size("VOXELS", series.size, "pixels", "Crop or bin the pictures")
        axes = "".join(a for a, size in zip(series.axes, series.shape, strict=True) if size > 1)
        others = axes.strip("YXS")
        if len(others) > 1 or others == "C" or "YX" not in axes:
            raise InputError(f"its axes are {axes}. Save one channel and one plane, over time.")
        if file.pages.first.compression in (1, 8, 32946):  # tifffile alone knows only deflation
            frames = series.asarray().squeeze()
            frames = _grey(np.moveaxis(frames, axes.index("S"), -1)) if "S" in axes else frames
        else:
            frames = _by_pillow(path)[0]
            if file.pages.first.photometric == 0 and frames.itemsize == 1:
                frames = ~frames  # Pillow has inverted them for display.
        frames = frames.reshape(-1, *frames.shape[-2:])
        pixel, times = _scales(file, len(frames))
    if pixel is not None and not (np.isfinite(pixel) & (pixel > 0)).all():
        pixel = None
    if times is not None and not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        times = None
    return Picture(frames, pixel, times if others == "T" else None)


def parse(path: Path) -> Picture:
    """In this very process."""
    with about_file(path):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                found = _png(path) if path.suffix.lower() == ".png" else _tiff(path)
        except InputError:
            raise
        except Exception as error:  # each library has its own for a file that it cannot read
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"it cannot be read as PNG or TIFF ({cause}). Check that it is complete."
            ) from None
        if found.frames.dtype.kind not in "biuf" or not np.isfinite(found.frames).all():
            raise InputError("some of its pixels hold no finite number. Fill those in, or crop it.")
    return found


def read_picture(path: Path) -> Picture:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    return isolated(path, parse, path, seconds=600)
