"""Moving an atlas onto a patient's brain."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..image import Image
from ..notices import notice
from ..overlap import dice, in_view
from ..parallel.libraries import cache_folder
from ..tissue import Registration, Tissue, tissue_of
from . import itk, posing, warping
from .anatomy import Anatomy, anatomy_of, anatomy_of_tissue
from .segments import box_around, cropped
from .warping import Warp

# The least Dice after the affine map and at the end, and the least correlation, of a good match.
_AFFINE_DICE, _DICE, _CORRELATION = 0.9, 0.93, 0.6
_MOST_STRETCH = 1.45  # of one axis of the atlas over another
_LEAST_SEEN = 0.7  # of the atlas, in a brain that ends in a flat cut
Figures = dict[str, float | None]


def _key(*images: Image) -> str:
    """A hash of the images' content, and of the code that would register them."""
    digest = hashlib.sha256(metadata.version("SimpleITK").encode())
    for file in (__file__, itk.__file__, posing.__file__, warping.__file__):
        digest.update(Path(str(file)).read_bytes())
    for image in images:
        digest.update(repr((image.data.shape, image.data.dtype, image.affine.tolist())).encode())
        digest.update(np.ascontiguousarray(image.data).view(np.uint8))
    return digest.hexdigest()[:32]


def _cached(atlas: Anatomy, patient: Anatomy, lesion: Image) -> tuple[Warp, Figures]:
    """A cache that is damaged or cannot be written only costs time."""
    given = atlas.brain, atlas.intensity, patient.brain, patient.intensity, lesion
    key = _key(*filter(None, given))
    with suppress(Exception), np.load(cache_folder() / "registrations" / f"{key}.npz") as kept:
        figures = json.loads(kept["figures"].item())
        field = Image(kept["field"], kept["affine"])
        return Warp(kept["matrix"], field, figures["correlation"]), figures
    warp = warping.warp(atlas, patient, lesion.data)
    figures = _figures(warp, atlas, patient.brain)
    with suppress(OSError, RuntimeError):
        folder = cache_folder() / "registrations"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            file = Path(aside, "warp.npz")
            np.savez(
                file,
                matrix=warp.matrix,
                field=warp.field.data,
                affine=warp.field.affine,
                figures=json.dumps(figures),
            )
            os.replace(file, folder / f"{key}.npz")
    return warp, figures


def _around(brain: Image, margin: float) -> tuple[tuple[slice, ...], Image]:
    """The box of voxels that holds a brain and a margin, and the brain in that box."""
    box = box_around(brain.data, np.ceil(margin / brain.voxel_size).astype(int))
    return box, cropped(brain, box)


def _figures(warp: Warp, atlas: Anatomy, brain: Image) -> Figures:
    near = _around(brain, 20)[1]
    jacobian = warp.jacobian()
    first, last = (warp.moved([atlas.brain], near, deformed)[0] > 0.5 for deformed in (False, True))
    return {
        "dice": dice(last, near.data),
        "affine_dice": dice(first, near.data),
        "correlation": warp.correlation,
        "least_jacobian": float(jacobian.min()),
    }


def _doubts(warp: Warp, figures: Figures) -> Iterator[str]:
    for key, least, name in (
        ("affine_dice", _AFFINE_DICE, "its Dice before the deformation"),
        ("dice", _DICE, "its Dice"),
        ("correlation", _CORRELATION, "its correlation with the scan"),
    ):
        if (value := figures[key]) is not None and not value >= least:
            yield f"{name} is {value:.2f}, where {least} is the least of a good match"
    if (stretch := np.linalg.cond(warp.matrix[:3, :3])) > _MOST_STRETCH:
        yield f"it had to be stretched {stretch:.1f} times more along one axis than another"


def registered(tissue: Tissue, scan: Image, lesion: Image | None, millimetre: float) -> Tissue:
    """`tissue`, moved onto the brain in a `scan`, whose `lesion` is left out of the match.

    The maps lie on the grid of the lesion if that holds the brain, and else on the scan's.
    """
    white, grey, given = (i.scaled(1 / millimetre) for i in (tissue.white, tissue.grey, scan))
    sick = lesion and lesion.scaled(1 / millimetre)
    if 1 in white.shape:
        raise InputError(f"{white.name} is one slice, and cannot be registered. Give maps in 3D.")
    atlas, patient = anatomy_of_tissue(white, grey), anatomy_of(given, sick)
    brain = patient.brain
    seen = patient.in_view()
    flags = np.zeros(seen.brain.shape, bool)
    if sick:
        flags = sick.on_grid_of(seen.brain, nearest=True).data > 0
    warp, figures = _cached(atlas, seen, seen.brain.with_data(flags))
    share = seen.brain.volume() * abs(np.linalg.det(warp.matrix)) / atlas.brain.volume()
    if patient.cuts and share < _LEAST_SEEN:
        places = [np.round(millimetre * cut.middle, 1).tolist() for cut in patient.cuts]
        brain = brain.warned(notice("flat-cut", share=share, places=" and ".join(map(str, places))))
    if doubts := list(_doubts(warp, figures)):
        brain = brain.warned(notice("poor-registration", doubts=", and ".join(doubts)))
    warnings = [*tissue.warnings, *brain.warnings]
    grid = scan
    if sick and lesion and in_view(brain, sick) > 0.995:
        brain = brain.on_grid_of(sick, nearest=True)
        grid = lesion
    box, near = _around(brain, 0)
    grid = replace(grid, name=scan.name, warnings=())
    maps = []
    for moved in warp.moved([white, grey], near):
        maps.append(grid.with_data(np.zeros(grid.shape, np.float32)))
        maps[-1].data[box] = moved.clip(0, 1) * near.data
    record = Registration(scan, grid.with_data(brain.data), maps[0], maps[1], figures)
    dura = tissue.dura and replace(tissue.dura, warp=warp)
    found = tissue_of(maps[0], maps[1], tissue.threshold, warnings)
    return replace(found, registration=record, dura=dura)
