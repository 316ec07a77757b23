"""The PET and ADC images of a case's scans, checked against their segmentations."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from meshes import Domain, Image, InputError
from meshes.scans.segments import box_around
from meshes.tissue import Tissue

from ...case.clinical import Visits
from ...case.clinical_schema import ScanSection
from ...case.complaints import about
from ...case.schema import Case
from ...model.starts.segmentation import Segmentation
from .intensities import KINDS, Reading
from .observations import Visit

_AROUND = 12.0  # mm
_MOST_BLANK = 0.02  # of the tumour's voxels, in an image that was cut or masked


def _living(given: ScanSection, scan: Segmentation) -> Image:
    """Flags the tumour without its necrosis."""
    if not (scan.radii.get("core") and scan.radii["core"] < scan.radii.get("tumour", 0)):
        raise InputError("An image needs a core with oedema around it. Remove pet and adc here.")
    if given.necrosis_labels is None and len(scan.core_labels) > 1:
        raise InputError(
            "The core has several labels. Give those of its necrosis as necrosis_labels, or []."
        )
    dead = scan.image.label_numbers(given.necrosis_labels or ())
    if set(dead) - set(scan.numbers(scan.core_labels)):
        raise InputError("necrosis_labels must be among the core_labels. Correct them.")
    flags = scan.tumour.data > 0
    return scan.tumour.with_data(flags & (scan.image.select(dead).data == 0) if dead else flags)


def _where_seen(image: Image, mask: Image) -> float:
    """The share of a mask in which the image is not zero."""
    return float(np.mean(image.at(mask.centers(np.argwhere(mask.data)), nearest=True) != 0))


def _surroundings(scan: Segmentation, tissue: Tissue) -> Image:
    """Flags the tissue near the lesion."""
    lesion = scan.lesion
    reach = _AROUND * tissue.scan.millimetre
    box = box_around(lesion.data > 0, np.ceil(reach / lesion.voxel_size).astype(int))
    away = ndimage.distance_transform_edt(lesion.data[box] == 0, lesion.voxel_size)
    flags = np.zeros(lesion.shape, bool)
    flags[box] = (away > 0) & (away <= reach)
    flags[flags] = tissue.scan.at(lesion.centers(np.argwhere(flags)), nearest=True) > 0
    return lesion.with_data(flags)


def _reading(kind: str, given: ScanSection, visit: Visit, image: Image, tissue: Tissue) -> Reading:
    assert isinstance(visit.scan, Segmentation)
    mask = _living(given, visit.scan)
    if (blank := 1 - _where_seen(image, mask)) > _MOST_BLANK:
        raise InputError(
            f"{image.name} is zero or absent in {blank:.0%} of the tumour. Check that it lies in "
            "the segmentation's frame, or give necrosis_labels."
        )
    # Oedema raises the ADC, so only a PET's background continues its line to ρ = 0.
    if kind == "pet":
        around = _surroundings(visit.scan, tissue)
        if around.data.any() and _where_seen(image, around) > 1 - _MOST_BLANK:
            mask = mask.with_data(mask.data | around.data)
    return Reading(kind, visit, image, mask)


def readings_of(case: Case, visits: Sequence[Visit], domain: Domain) -> Iterator[Reading]:
    """Collective."""
    files = Visits(case, domain.comm, lambda: domain)
    for number, (given, visit) in enumerate(zip(case.scan, visits, strict=True), 1):
        for kind in (kind for kind in KINDS if getattr(given, kind)):
            assert domain.tissue
            with about(case.path, f"scan.{number}"):
                image = files.image(getattr(given, kind), given.brain)
                found = _reading(kind, given, visit, image, domain.tissue)
            yield found
