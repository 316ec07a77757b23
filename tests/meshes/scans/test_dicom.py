"""DICOM's segmentations, doses and concatenations."""

from pathlib import Path

import numpy as np
import pytest
from pydicom import uid

import femdiff
from meshes import InputError
from meshes.notices import code_of
from meshes.scans.reading import files_behind, parse
from tests.faults import scan_inputs
from tests.faults.scan_inputs import ball
from tests.meshes.scans import writers
from tests.meshes.scans.test_formats import AFFINE, LABELS, OBLIQUE, TILTED, moments

FOCI = np.zeros((7, 8, 12), int)  # no two of its slices are neighbours
FOCI[1:4, 2:5, 1], FOCI[2:6, 1:3, 5], FOCI[3, 3:6, 9] = 1, 2, 1
APART = {"oedema": FOCI == 1, "core": FOCI == 2}


def has_foci(image):
    return moments(image.data, image.affine) == pytest.approx(moments(FOCI, OBLIQUE), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "syntax"),
    [
        ("BINARY", uid.ExplicitVRLittleEndian),
        ("FRACTIONAL", uid.RLELossless),
        ("LABELMAP", uid.JPEGLSLossless),
    ],
)
@pytest.mark.parametrize("stated", [True, False])
def test_a_segmentation_without_its_empty_frames(kind, syntax, stated):
    name = writers.seg("a", APART, OBLIQUE, kind, transfer_syntax_uid=syntax)
    with writers.edited(name) as dataset:
        assert dataset.NumberOfFrames == 3
        measures = dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
        measures.SpacingBetweenSlices = 3
        delattr(measures, "SliceThickness" if stated else "SpacingBetweenSlices")
    image = parse(Path(name))
    assert has_foci(image) and not image.warnings and image.frame_uid == "1.2.4"
    assert image.select(["core"]).volume() == pytest.approx(8 * 4.5)


def test_a_segmentation_that_does_not_show_its_spacing():
    name = writers.seg("a", APART, OBLIQUE)
    with writers.edited(name) as dataset:
        measures = dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
        del measures.SliceThickness, measures.SpacingBetweenSlices
    assert code_of(parse(Path(name)).warnings[0]) == "guessed-slices"


def test_segments_that_overlap_or_hold_fractions():
    segments = {"whole": 1.0 * (LABELS > 0), "likely": 0.3 * LABELS}
    image = parse(Path(writers.seg("a", segments, OBLIQUE, "FRACTIONAL")))
    volumes = [image.select([name]).volume() / 4.5 for name in segments]
    assert volumes == pytest.approx([np.sum(LABELS > 0), np.sum(LABELS == 2)])
    [text] = image.warnings
    assert "'likely' holds fractions" in text


@pytest.mark.parametrize("kind", ["BINARY", "LABELMAP"])
def test_a_segment_that_is_not_listed_is_named(kind):
    name = writers.seg("a", APART, OBLIQUE, kind)
    with writers.edited(name) as dataset:
        del dataset.SegmentSequence[-1]
    image = parse(Path(name))
    assert image.volume() == pytest.approx(12 * 4.5) and "the numbers 2" in image.warnings[0]


def test_a_segmentation_from_a_tilted_gantry():
    image = parse(Path(writers.seg("a", APART, TILTED)))
    assert moments(image.data, image.affine) == pytest.approx(moments(FOCI, TILTED), abs=1e-3)


@pytest.mark.parametrize("kind", ["enhanced", "seg"])
@pytest.mark.parametrize("lost", range(3))
def test_a_concatenation_is_read_whole_or_refused(kind, lost):
    name = (
        writers.seg("a", APART, OBLIQUE) if kind == "seg" else writers.enhanced("a", FOCI, OBLIQUE)
    )
    parts = [*map(Path, writers.concatenation(name, 3))]
    assert has_foci(parse(parts[lost])) and files_behind(parts[lost]) == parts
    parts.pop(lost).unlink()
    with pytest.raises(InputError, match="concatenation of 3 files"):
        parse(parts[0])


@pytest.mark.parametrize("form", ["rt-dose", "enhanced"])
def test_the_scale_is_applied_once_under_compression(form):
    name = writers.jpeg_lossless(writers.FORMATS[form]("a", LABELS, AFFINE))
    assert np.array_equal(parse(Path(name)).data, LABELS)


def delivered(**about):
    """The peak of each of 4 fractions from a dose that reaches 8 Gy, and the codes of warnings."""
    dose = parse(Path(writers.rt_dose("a", 4 * LABELS, AFFINE, **about)))
    dose = femdiff.Radiation([1, 2, 3, 4], dose_map=dose, alpha=0.1).dose_map
    return dose.data.max(), {*map(code_of, dose.warnings)} - {"whole-course-dose"}


@pytest.mark.parametrize(
    ("summation", "peak", "codes"),
    [
        ("MULTI_PLAN", 2, set()),
        ("FRACTION", 2, set()),
        ("BEAM", 2, {"partial-dose"}),
        ("FRACTION_SESSION", 8, set()),
        ("RECORD", 8, set()),
        ("CONTROL_POINT", 8, {"partial-dose"}),
        ("OTHER", 2, {"unknown-summation"}),
    ],
)
def test_a_dose_is_shared_only_if_it_is_a_course(summation, peak, codes):
    assert delivered(DoseSummationType=summation) == (peak, codes)


def test_a_stated_dose_settles_an_unknown_summation():
    image = parse(Path(writers.rt_dose("a", 4 * LABELS, AFFINE, DoseSummationType="OTHER")))
    assert not femdiff.Radiation([1, 2], 2, dose_map=image, alpha=0.1).dose_map.warnings


@pytest.mark.parametrize("frame", ["1.2", "1.3"])
def test_the_scans_of_a_calibration_share_a_frame_of_reference(frame):
    scans = []
    for time, own in ((0, "1.2"), (30, frame)):
        plan = {"GTV": writers.traced(ball(4 + time / 15), scan_inputs.AFFINE)}
        name = writers.structure_set(f"day{time}", plan, frame=own)
        scans.append({"time": time, "segmentation": name, "core_labels": ["GTV"]})
    model = {"p": 0.5, "diffusivity": 0.13, "growth": 0.025}
    scan_inputs.brain_case(model=model, scan=scans, initial=None, time={"end": 60})
    found = [text for text in femdiff.check("case.toml")["warnings"] if "frames of ref" in text]
    assert len(found) == (frame != "1.2")


def test_the_type_of_a_dose():
    assert delivered(DoseType="PHYSICAL") == (2, set())
    assert delivered(DoseType="EFFECTIVE") == (2, {"effective-dose"})
    with pytest.raises(InputError, match="DoseType ERROR"):
        delivered(DoseType="ERROR")
