"""Scans that are easy to misread. Each kind writes its files and case.toml where it runs."""

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from tests.faults.case import write_case
from tests.helpers import save_image
from tests.meshes.scans import writers
from tests.meshes.scans.writers import FORMATS

SHAPE = 40, 28, 28  # voxels of 1 mm about the origin, with room beside the brain along x
AFFINE = from_matvec(np.eye(3), (1 - np.array(SHAPE)) / 2)
PLACES = np.moveaxis(np.indices(SHAPE), 0, -1) + AFFINE[:3, 3]


def ball(radius, center=(2, 1, 0)):
    return np.linalg.norm(PLACES - center, axis=-1) < radius


WHITE, BRAIN = ball(11, 0), ball(13, 0)
TUMOUR = np.select([ball(2), ball(4), ball(7)], [1, 4, 2])  # necrosis, enhancing core, oedema
OPERATED = np.select([ball(5), ball(7), ball(10)], [4, 3, 2])  # cavity, enhancing rim, oedema
STRAY = np.select([ball(r, (15, 0, 0)) for r in (1, 2, 4)], [1, 4, 2])  # mostly outside the brain
RINGING = ndimage.shift(ball(5).astype("f4"), 0.3, order=3)  # not quite zero anywhere in the brain


def labels(data, name="seg", kind="nifti"):
    return FORMATS[kind](name, data.astype("u1"), AFFINE)


def start_from(name):
    return {"segmentation": name, "core_labels": [1, 4], "oedema_labels": [2]}


def brain_case(**tables):
    white = save_image("white.nii.gz", WHITE, AFFINE)
    grey = save_image("grey.nii.gz", BRAIN & ~WHITE, AFFINE)
    write_case(domain={"white": white, "grey": grey}, **tables)


def analyze_output_mirrored():
    """The affine is in SPM's .mat file, and the header alone would reverse x."""
    white = labels(np.ones(SHAPE), "white", "analyze")
    grey = labels(np.zeros(SHAPE), "grey", "analyze")
    initial = {"shape": "gaussian", "center": [3, -2, 1], "width": 2, "value": 0.5}
    write_case(domain={"white": white, "grey": grey}, initial=initial)


def dose_cgy_one_fraction():
    """A single fraction of 2 Gy, whose map is in cGy."""
    dose = save_image("dose.nii.gz", np.full(SHAPE, 200), AFFINE)
    fraction = {"kind": "radiation", "times": [0.005], "alpha": 0.05, "beta": 0.005}
    brain_case(treatment=[fraction | {"dose_map": dose}])


def follow_up_no_tumour():
    """A complete response: the later scan has no label at all."""
    later = labels(np.zeros(SHAPE), "later")
    brain_case(initial=start_from(labels(TUMOUR)), follow_up={"segmentation": later})


def mask_spline():
    """The mask of the resection was resampled with a cubic spline."""
    mask = save_image("cavity.nii.gz", RINGING, AFFINE)
    brain_case(treatment=[{"kind": "resection", "time": 0.005, "mask": mask}])


def nrrd():
    """The labels are in an LPS file, named as 3D Slicer names it."""
    brain_case(initial=start_from(labels(TUMOUR, "seg.seg", "nrrd")))


def rim_around_cavity():
    """The core is a rim of 2 mm around a resection, and the scan is its own follow-up."""
    scan = {"segmentation": labels(OPERATED)}
    resection = {"kind": "resection", "time": 0, "mask": labels(OPERATED == 4, "cavity")}
    initial = scan | {"core_labels": [3], "oedema_labels": [2]}
    brain_case(initial=initial, treatment=[resection], follow_up=scan)


def segmentation_outside_brain():
    brain_case(initial=start_from(labels(STRAY)))


FOCI = ball(3, (0, 0, -8)) | (ball(3, 0) & (PLACES[..., 2] == 0.5)) | ball(3, (0, 0, 8))


def contours_case(contours, **about):
    name = writers.structure_set("plan", {"GTV": contours}, **about)
    return {"segmentation": name, "core_labels": ["GTV"]}


def contour_island():
    """Three foci, of which the middle one lies on a single slice."""
    brain_case(initial=contours_case(writers.traced(FOCI, AFFINE)))


def contours_overlap():
    """The follow-up's structure is two balls that were drawn over each other."""
    start = start_from(labels(TUMOUR))
    balls = [*writers.traced(ball(4), AFFINE), *writers.traced(ball(4, (5, 1, 0)), AFFINE)]
    brain_case(initial=start, follow_up=contours_case(balls))


def dicom_seg():
    name = writers.seg("seg", {"GTV": FOCI}, AFFINE)
    brain_case(initial={"segmentation": name, "core_labels": ["GTV"]})


def radiation(**about):
    dose = writers.rt_dose("dose", np.full(SHAPE, 2), AFFINE, **about)
    return [{"kind": "radiation", "times": [0.002, 0.004], "alpha": 0.1, "dose_map": dose}]


def dose_record():
    """The dose of one sitting, which is given twice."""
    brain_case(treatment=radiation(DoseSummationType="RECORD"))


def frames_of_reference():
    """The tumour was drawn on one scan, and the dose was planned on another."""
    start = contours_case(writers.traced(ball(4), AFFINE), frame="1.2")
    dose = radiation(FrameOfReferenceUID="1.3", DoseSummationType="FRACTION_SESSION")
    brain_case(initial=start, treatment=dose)


def tilted_output():
    """The slices of a gantry that was tilted by 15°."""
    tilted = AFFINE + np.outer([0, np.tan(np.radians(15)), 0, 0], AFFINE[2])
    name = writers.series("series", 2.0 - WHITE, tilted)
    initial = {"shape": "gaussian", "center": [3, -2, 1], "width": 2, "value": 0.5}
    write_case(domain={"labels": name, "white_labels": [1], "grey_labels": [2]}, initial=initial)
