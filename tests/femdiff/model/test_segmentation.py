"""A start from a segmentation."""

import nibabel
import numpy as np
import pytest

import femdiff
import meshes
from femdiff import InputError
from femdiff.results.scores import dice
from tests.cases import PATIENT, save_patient
from tests.helpers import write


@pytest.mark.parametrize(("roughness", "oedema"), [(0, 5), (1.5, 5), (1, 2)])
def test_thresholding_the_start_gives_back_the_segmentation(roughness, oedema):
    labels = save_patient(roughness, oedema)
    result = femdiff.run(write("case.toml", PATIENT), "out")
    start = nibabel.load("out/density-t0.nii.gz").get_fdata()
    assert (
        dice(start >= 0.16, labels > 0) >= 0.95
        and dice(start >= 0.8, np.isin(labels, [1, 4])) >= 0.95
    )
    assert result.summary["measure"] == 47 * 40 * 40
    assert start[37].max() > 0.01 and not start[38:].any()
    if not roughness:  # the tail has the model's own width, √(D/r) = 2 mm
        assert np.diff(np.log(start[2:5, 19, 21])) == pytest.approx(0.5, abs=0.02)
        assert (np.diff(start[:23, 19, 21]) > 0).all()


@pytest.mark.parametrize(
    ("overrides", "level", "wanted"),
    [
        ({"initial.oedema_labels": None}, 0.8, [1, 4]),
        ({"initial.core_labels": None, "initial.oedema_labels": [1, 2, 4]}, 0.16, [1, 2, 4]),
    ],
)
def test_one_outline_is_enough(overrides, level, wanted):
    labels = save_patient(1, oedema=0 if level == 0.8 else 5)
    femdiff.run(femdiff.read_case(write("case.toml", PATIENT), overrides), "out")
    assert (
        dice(nibabel.load("out/density-t0.nii.gz").get_fdata() >= level, np.isin(labels, wanted))
        >= 0.95
    )


def test_labels_must_be_named_and_present():
    save_patient()
    path = write("case.toml", PATIENT)
    warnings = femdiff.check(femdiff.read_case(path, {"initial.core_labels": [1, 3]}))["warnings"]
    assert "labels [3]" in warnings[0] and "labels [4] are not listed" in warnings[1]
    with pytest.raises(InputError, match="Name the core_labels"):
        femdiff.check(femdiff.read_case(path, {"initial": {"segmentation": "tumour.nii"}}))
    seen = femdiff.Segmentation(meshes.read_image("tumour.nii"), [1, 4], [2])
    with pytest.raises(InputError, match="include="):
        femdiff.solve(
            femdiff.Model(femdiff.PowerLaw(0)),
            meshes.brain("white.nii", "grey.nii"),
            initial=seen,
            times=1,
        )
