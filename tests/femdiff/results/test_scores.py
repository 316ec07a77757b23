"""Scores against a follow-up scan."""

import shutil

import nibabel
import numpy as np
import pytest

import femdiff
import meshes
from femdiff.results.scores import dice, hausdorff95
from tests.cases import PATIENT, save_patient
from tests.helpers import save_image, summary, write


def test_scores_of_shifted_slabs():
    x, image = (
        np.indices((40, 1, 1))[0],
        meshes.Image(np.zeros((40, 1, 1)), np.diag([2.0, 1, 1, 1])),
    )
    first, second = (x >= 5) & (x < 15), (x >= 8) & (x < 18)
    assert (dice(first, second), hausdorff95(first, second, image)) == (0.7, 6)
    assert hausdorff95(first, x < 0, image) is None


def test_follow_up_and_predicted_segmentation():
    save_patient(oedema=8)
    shutil.move("tumour.nii", "later.nii")
    labels = save_patient(oedema=5)
    follow_up = {"follow_up": {"segmentation": "later.nii", "time": 0.01}}
    scores = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), follow_up), "out").summary[
        "follow_up"
    ]
    assert scores == summary("out")["follow_up"] and scores["core"]["dice"] > 0.99
    assert scores["tumour"]["dice"] == pytest.approx(2 * 13**3 / (13**3 + 16**3), abs=0.02)
    assert scores["tumour"]["hausdorff95"] == pytest.approx(3, abs=0.5)
    predicted = nibabel.load("out/segmentation.nii.gz").get_fdata()
    assert dice(predicted >= 1, labels > 0) > 0.95 and set(np.unique(predicted)) == {0, 1, 2}


@pytest.mark.parametrize("where", [{"z": 24}, {"x": -3}])
def test_a_slice_is_scored_within_its_layer(where):
    save_patient()
    keys = {"domain.slice": where, "follow_up.segmentation": "tumour.nii", "time.end": 1e-3}
    scores = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), keys)).summary["follow_up"]
    assert scores["tumour"]["dice"] > 0.98 and scores["tumour"]["hausdorff95"] <= 1


@pytest.mark.parametrize("spacing", [1, 2])
def test_the_follow_ups_cavity_counts_for_neither_side(spacing):
    labels = save_patient()
    keys = {
        "domain.spacing": spacing,
        "treatment": {"kind": "resection", "time": 0, "threshold": 0.8},
        "follow_up": {"segmentation": "tumour.nii", "oedema_labels": [2], "cavity_labels": [1, 4]},
        "time.end": 1e-3,
    }
    result = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), keys), "out")
    scores = result.summary["follow_up"]["tumour"]
    assert scores["dice"] > 0.95 and scores["hausdorff95"] <= 1
    assert "affine" not in str(result.warnings)
    keys["follow_up.segmentation"] = save_image("lost.nii", labels, np.diag([-1.0, 1, 1, 1]))
    assert "puts it elsewhere" in str(femdiff.check(femdiff.read_case("case.toml", keys)))
