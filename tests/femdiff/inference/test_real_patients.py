"""Forecasts of the public cohorts and tumours, for `make validate` with their files."""

import contextlib
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import femdiff
from femdiff.case.reading import changed, checked_case
from femdiff.case.roster import read_roster
from femdiff.case.writing import tables_of
from femdiff.inference.cohorts.searches import before_visit
from femdiff.inference.patients.prior import read_prior
from tests import cohorts
from tests.femdiff.inference.made_up import atlas
from tests.helpers import SHARED, cli, save_image, summary

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not SHARED.exists(), reason="needs the public patients"),
]
DEFAULT = {"calibrate": {}, "output": {"report": False}, "solver": {"estimate_error": False}}


def on_two_cores(function, items):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, items, timeout=3600))


def radius(volume):
    return np.cbrt(np.multiply(volume, 3 / (4 * np.pi)))


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def run_cohort(files):
    """On two ranks, by the command."""
    tables = "--visits", files[1], "--treatments", files[2]
    print(cli("cohort", files[0], *tables, "--out", "out", ranks=2, timeout=1800).stdout)
    assert not summary("out")["warnings"]
    return summary("out")["scores"]


def figures(scores):
    """The errors of the forecast and of no change, the coverage and the interval score."""
    errors = [scores["error"][name]["mean"][1] for name in ("forecast", "unchanged")]
    found = *errors, scores["coverage"]["95"][1], scores["interval_score"]["forecast"]["mean"][1]
    print(scores["forecasts"], np.round(found, 3))
    return found


def test_mu_glioma_post_in_folds():
    scores = run_cohort(cohorts.mu_glioma_post("mu"))
    for part, ratio in (("tumour", 0.96), ("core", 1.03)):
        later = scores[part]["from_two_scans"]
        error, unchanged, held, interval_score = figures(later)
        assert later["forecasts"] == 235 and error < ratio * unchanged
        assert 0.92 <= held <= 0.98 and interval_score <= 30.6
        error, unchanged, held, _ = figures(scores[part])
        assert scores[part]["forecasts"] == 388 and error < unchanged and 0.92 <= held <= 0.98
    learnt, shipped = (asdict(read_prior(p)) for p in (Path("out/prior.toml"), "glioblastoma"))
    assert shipped.pop("source") == learnt["source"]
    for name, value in shipped.items():
        assert value == pytest.approx(learnt[name], rel=0.03), name


def test_cfb_gbm_under_the_default_prior():
    scores = run_cohort(cohorts.cfb_gbm("cfb"))["tumour"]
    for own, count in ((scores, 272), (scores["from_two_scans"], 107)):
        error, unchanged, held, _ = figures(own)
        assert own["forecasts"] == count and error < 1.03 * unchanged and held >= 0.9


def mu_cases():
    with tempfile.TemporaryDirectory() as folder:
        case, *tables = cohorts.mu_glioma_post(folder)
        members = read_roster(femdiff.read_case(case), *tables).members
    return {name: member.case for name, member in members.items()}


def as_masks_and_as_sizes(name):
    """The radii of the last visit's bands. A mask is the tissue nearest to a point."""
    case = mu_cases()[name]
    sized = checked_case(tables_of(before_visit(case, len(case.scan))) | DEFAULT, case.path)
    (white, grey), affine = atlas()
    voxels = np.argwhere(white + grey >= 0.5)
    nearest = voxels[np.argsort(np.linalg.norm(voxels + affine[:3, 3] - [30, -10, 25], axis=1))]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        scans = []
        for k, scan in enumerate(sized.scan):
            labels = np.zeros(white.shape, np.uint8)
            labels[tuple(nearest[: round(scan.volume)].T)] = 2
            labels[tuple(nearest[: round(scan.core_volume)].T)] = 1
            file = save_image(f"{k}.nii", labels, affine)
            scans.append({"time": scan.time, "segmentation": Path(file).resolve()})
        scans[0] |= {"core_labels": [1], "oedema_labels": [2]}
        drawn = changed(sized, {"scan": scans, "domain": {"atlas": "mni152", "spacing": 3}})
        found = [femdiff.calibrate(each, overwrite=True).forecast for each in (drawn, sized)]
    for forecast in found:
        assert np.all(forecast.volumes["core"] <= forecast.volumes["tumour"])
    bands = [[f.volumes[part][:, -1] for part in ("tumour", "core")] for f in found]
    return radius(bands), radius([case.scan[-1].volume, case.scan[-1].core_volume])


def test_twenty_patients_as_masks_agree_with_their_sizes():
    names = [name for name, case in mu_cases().items() if len(case.scan) > 2]
    bands, seen = map(
        np.array, zip(*on_two_cores(as_masks_and_as_sizes, names[::5][:20]), strict=True)
    )
    apart = np.abs(bands[:, 0, :, 1] - bands[:, 1, :, 1])
    held = (bands[:, 0, :, 0] <= seen) & (seen <= bands[:, 0, :, 2])
    print(np.median(apart, axis=0), apart.max(axis=0), held.sum(axis=0))
    assert len(bands) == 20 and np.all(np.median(apart, axis=0) < 1.5)


def course_after_surgery(folder):
    """A case, two follow-ups and the nodule, by image operations alone.

    The core is resected, the oedema recedes by 2 mm and then by 1 mm, and a nodule appears on the
    cavity's wall. In both follow-ups the nodule grows, while the oedema recedes or comes back.
    """
    image = nibabel.load(folder / "tumour.nii.gz")
    first = np.rint(image.get_fdata()).astype(int)
    brain = nibabel.load(folder / "brain.nii.gz").get_fdata() > 0.5
    cavity = ndimage.binary_fill_holes((first > 0) & (first != 2))
    depth = ndimage.distance_transform_edt((first > 0) | cavity)
    deep = ndimage.distance_transform_edt(brain)
    wall = np.argwhere(np.abs(ndimage.distance_transform_edt(~cavity) - 4) < 0.5)
    center = wall[np.argmax(deep[tuple(wall.T)] - depth[tuple(wall.T)])]
    distance = np.linalg.norm(np.moveaxis(np.indices(first.shape), 0, -1) - center, axis=-1)

    def labels(receded, nodule):
        parts = (
            cavity,
            brain & (distance < nodule),
            brain & (distance < 1.3 * nodule),
            depth > receded,
        )
        return np.select(parts, [4, 1, 2, 2])

    scans = [np.select([first == 2, first > 0], [2, 1]), labels(0.5, 0), labels(2, 0), labels(3, 5)]
    keys = {"core_labels": [1], "oedema_labels": [2], "cavity_labels": [4]}
    tables = cohorts.HEAD | DEFAULT | {"time": {"end": 270}}
    tables["domain"] = {"atlas": "mni152", "register_to": folder / "brain.nii.gz", "spacing": 2}
    tables["scan"] = [
        {"time": day, "segmentation": save_image(f"{day}.nii", scan, image.affine), **keys}
        for day, scan in zip((0, 10, 100, 190), scans, strict=True)
    ]
    tables["treatment"] = cohorts.radiation(30, 60, 30)
    last, *later = (np.isin(each, [1, 2]) for each in (scans[-1], labels(4, 7), labels(2, 7)))
    return checked_case(tables, Path("case.toml")), last, later, last & (distance < 1.3 * 5)


def forecast_after_surgery(folder):
    """The Dice of the forecast and of no change with each follow-up, and the nodule's chance."""
    with tempfile.TemporaryDirectory() as aside, contextlib.chdir(aside):
        case, last, follow_ups, nodule = course_after_surgery(folder)
        found = femdiff.calibrate(case, "out")
        predicted = nibabel.load("out/segmentation.nii.gz").get_fdata() > 0
    scores = [[dice(each, later) for each in (predicted, last)] for later in follow_ups]
    chance = found.forecast.probability[nodule].mean()
    print(folder.name, np.round(scores, 3).tolist(), chance, found.summary["regular"], flush=True)
    return scores, chance


def test_four_real_tumours_after_surgery():
    found = on_two_cores(forecast_after_surgery, sorted(SHARED.glob("patients/*/")))
    scores, nodules = map(np.array, zip(*found, strict=True))
    assert len(scores) == 4 and np.all(scores[..., 0] > scores[..., 1] - 0.02)
    assert nodules.min() > 0.7
