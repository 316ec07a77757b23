"""The atlas on made-up patients, whose true map is known, and on public ones."""

from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import meshes
from meshes import InputError
from meshes.scans import maps, warping
from meshes.scans.anatomy import anatomy_of, anatomy_of_tissue
from tests.helpers import SHARED, long
from tests.patients import LESION, MIDDLE, Patient, to_atlas, turn


@cache
def atlas():
    tissue = maps.from_atlas("mni152", 0.5, 1).resampled(2)
    return anatomy_of_tissue(tissue.white, tissue.grey)


def rms_error(patient, image):
    warp = warping.warp(atlas(), anatomy_of(image), patient.labels > 0)
    misses = warp(image.centers(np.argwhere(patient.mask))) - to_atlas(patient.points[patient.mask])
    assert warp.jacobian().min() > 0
    return np.sqrt(np.square(misses).sum(axis=1).mean())


@pytest.mark.parametrize("kind", ["t1", long("t2")])
@pytest.mark.slow
def test_a_known_map_is_recovered(kind):
    patient = Patient((-1.8, 1.8, 2.4))
    error = rms_error(patient, patient.scan(lambda t1: t1 if kind == "t1" else 1.5 - t1))
    print(kind, error)
    assert error < (2 if kind == "t1" else 3)


@pytest.mark.parametrize(
    "degrees", [[100, 0, 150], long([0, 0, 0]), long([0, 0, 180]), long([-90, 0, 0])]
)
@pytest.mark.slow
def test_a_mask_is_matched_in_any_orientation(degrees):
    patient = Patient((2.5, 2.5, 2.5))
    mask = replace(patient.image(patient.mask), affine=turn(degrees, [300, 0, 0]) @ patient.affine)
    error = rms_error(patient, mask)
    print(degrees, error)
    assert error < 4  # an outline says little of the waves within, which are 4.9 mm rms


@pytest.mark.long
def test_what_lies_in_the_lesion_changes_nothing():
    patient = Patient((3, 3, 3))
    scan, sick = patient.scan(), patient.labels > 0
    first, second = (
        warping.warp(atlas(), anatomy_of(image), sick).field.data
        for image in (scan, scan.with_data(np.where(sick, 300, scan.data)))
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    "stored",
    [
        lambda p: p.mask * 0.99999997,
        lambda p: p.mask * 255,
        lambda p: ndimage.gaussian_filter(p.mask * 1.0, 0.5),
        lambda p: p.scan().data,
        lambda p: (p.scan().data - 400) / 200,  # standardised, background and all
        lambda p: p.mask * (p.scan().data - 400) / 200,  # and within the brain
        lambda p: (
            p.mask * (p.t1 > 0.4) | (np.indices(p.mask.shape).sum(axis=0) == 4)
        ),  # holes, specks
    ],
)
def test_the_brain_is_found_however_it_is_stored(stored):
    patient = Patient((3, 3, 3))
    found = anatomy_of(patient.image(stored(patient))).brain.data
    assert 2 * (found & patient.mask).sum() / (found.sum() + patient.mask.sum()) > 0.975
    assert not found[:4, :4, :4].any()


def head(patient, thickness):
    depth = ndimage.distance_transform_edt(~patient.mask, 3)
    return patient.scan().data + np.select(
        [depth == 0, depth < thickness / 2, depth < thickness], [0, 80, 1200]
    )


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (lambda p: p.image(head(p, 16)), "seems to hold the skull.*Strip the skull"),
        (lambda p: p.image(p.labels), "too little for a brain"),
        (lambda p: p.image(p.mask).scaled(1e-3), None),
        (lambda p: p.image(0 * p.labels), "is empty"),
        (lambda p: p.image(p.mask[:, :, 30:31]), "a whole brain, in 3D"),
    ],
)
def test_what_is_no_brain_is_refused(spoil, text):
    with pytest.raises(InputError, match=text or "size of its voxels"):
        meshes.brain(atlas="mni152", register_to=spoil(Patient((3, 3, 3))))


def test_a_segmentation_must_lie_in_the_scan():
    patient = Patient((3, 3, 3))
    away = replace(
        patient.image(patient.labels), affine=turn([0, 0, 0], [150, 0, 0]) @ patient.affine
    )
    with pytest.raises(InputError, match=r"100% of the image lies outside.*same visit"):
        meshes.brain(atlas="mni152", register_to=patient.image(patient.mask), include=away)


@pytest.mark.slow
def test_a_poor_match_is_told():
    patient = Patient((3, 3, 3))
    flat = replace(patient.image(patient.mask), affine=np.diag([3, 3, 1.8, 1]))
    [text] = meshes.brain(atlas="mni152", register_to=flat).warnings
    assert "matches it poorly" in text and "the whole brain" in text


@pytest.mark.parametrize(
    ("normal", "low", "high"),
    [
        ([0, 0, 1], -99, 99),
        ([0, 0, 1], -25, 99),
        ([0, 0.6, 0.8], -99, 40),
        ([0.28, 0, 0.96], -35, 35),
    ],
)
def test_flat_cuts_are_found_where_they_are(normal, low, high):
    patient = Patient((3, 3, 3))
    heights = (patient.points - MIDDLE) @ normal
    found = anatomy_of(patient.image(patient.mask & (heights > low) & (heights < high))).cuts
    ends = sorted((cut.middle - MIDDLE) @ normal for cut in found)
    assert ends == pytest.approx([end for end in (low, high) if abs(end) < 99], abs=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("normal", "reached"), [([0, 0.4, 0.92], 4), long([0, 0, 1], 4.1), long([0, 0, -1], 4)]
)
def test_a_flat_cut_does_not_squeeze_the_atlas(normal, reached):
    """The aim is a whole mask's 4 mm. Without the lowest third of the brain it is 4.08."""
    patient = Patient((3, 3, 3))
    kept = patient.mask & ((patient.points - MIDDLE) @ normal > -30)
    brain = meshes.brain(atlas="mni152", register_to=patient.image(kept))
    misses = brain.tissue.dura.warp(patient.points[kept]) - to_atlas(patient.points[kept])
    assert np.sqrt(np.square(misses).sum(axis=1).mean()) < reached
    assert not brain.warnings


@pytest.mark.slow
def test_half_a_brain_is_told():
    patient = Patient((3, 3, 3))
    half = patient.image(patient.mask * (patient.points[..., 0] > MIDDLE[0]))
    [text] = meshes.brain(atlas="mni152", register_to=half).warnings
    assert "ends in a flat cut" in text and "the whole brain" in text


def test_a_skull_that_is_no_larger_than_a_brain_is_told():
    patient = Patient((3, 3, 3))
    [text] = anatomy_of(patient.image(head(patient, 7))).brain.warnings
    assert "under the scalp. Strip the skull" in text
    for contrast in (lambda t1: t1, lambda t1: 1.5 - t1):
        assert not anatomy_of(patient.scan(contrast)).brain.warnings


def test_the_atlas_points_a_patient_to_register_to():
    patient = Patient((3, 3, 3))
    tumour = patient.image(patient.labels > 0)
    with pytest.raises(InputError, match="as register_to"):
        meshes.brain(atlas="mni152", include=tumour)
    # In a scanner's frame it may land in the atlas's brain by chance.
    there = replace(tumour, affine=turn([9, 0, 0], [0, -18, 8] - MIDDLE) @ tumour.affine)
    [text] = meshes.brain(atlas="mni152", include=there).warnings
    assert "aslant" in text and "as register_to" in text
    there = replace(tumour, affine=turn([0, 0, 0], [0, -18, 8] - MIDDLE) @ tumour.affine)
    assert not meshes.brain(atlas="mni152", include=there).warnings


@pytest.mark.parametrize("kind", ["mask", "scan"])
@pytest.mark.slow
def test_a_later_visit_is_aligned(kind):
    pose = turn([14, -6, 9], [7, -5, 4])
    first, later = Patient((2.5, 2.5, 2.5)), Patient((-2, 2, 3), pose)
    images = [
        p.image(p.mask) if kind == "mask" else p.scan(seed=k) for k, p in enumerate([later, first])
    ]
    moved = meshes.align(replace(later.image(later.labels), frame_uid="1.2"), *images)
    assert moved.frame_uid is None  # so that no warning holds it against the first visit's
    points = moved.centers(np.argwhere(later.mask))
    assert np.linalg.norm(points - later.points[later.mask], axis=1).max() < 1
    assert np.array_equal(moved.data, later.labels) and not moved.warnings
    assert moved.middle() == pytest.approx(LESION, abs=0.5)
    assert moved.notes.alignment["degrees"] == pytest.approx(np.linalg.norm([14, 6, 9]), abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("padded", [False, True])
def test_a_later_visit_may_show_part_of_the_brain(padded):
    first, later = Patient((2.5, 2.5, 2.5)), Patient((2, 2, 2), turn([5, 8, -6], [6, -4, 5]))
    kept, affine = np.s_[:, :, 40:], later.affine.copy()
    affine[2, 3] += 80
    assert later.mask[kept].sum() < 0.8 * later.mask.sum()
    images = [meshes.Image(data[kept], affine) for data in (later.labels, later.mask)]
    if padded:
        images = [image.on_grid_of(later.image(later.mask), nearest=True) for image in images]
    moved = meshes.align(*images, first.image(first.mask))
    assert moved.middle() == pytest.approx(LESION, abs=0.5) and not moved.warnings


@pytest.mark.long
@pytest.mark.skipif(not SHARED.exists(), reason="needs the public patients")
def test_white_matter_follows_anisotropy():
    folder = SHARED / "patients" / "pdgm-4"
    brain = meshes.brain(
        atlas="mni152", register_to=folder / "t1.nii.gz", include=folder / "tumour.nii.gz"
    )
    fa, mask = (nibabel.load(folder / f"{name}.nii.gz").get_fdata() for name in ("fa", "brain"))
    moved = brain.tissue.registration
    correlation = np.corrcoef(moved.white.data[mask > 0.5], fa[mask > 0.5])[0, 1]
    print(correlation, moved.figures)
    assert correlation >= 0.45 and moved.figures["least_jacobian"] > 0 and not brain.warnings
