"""The swelling of made-up patients, whose tumours have grown in time in brains of their own."""

import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit, logit

import femdiff
import meshes
from femdiff import InputError, read_case
from femdiff.inference.patients.swelling import Swelling
from tests.helpers import SHARED, cli, save_image, summary, write

CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
domain = {atlas = "mni152", register_to = "t1.nii.gz", spacing = 2}
scan = [{segmentation = "tumour.nii.gz", core_labels = [1, 3], oedema_labels = [2]}]
calibrate.free = ["swelling"]
solver.estimate_error = false
"""
PLACES = [26, 5, 28], [-27, -20, 32], [25, 28, 16], [-32, -48, 20], [28, -32, 34]


def healthy_brain(rng):
    """The atlas, stretched by up to 6%, and bent by waves of 60 to 200 mm and 2 mm rms."""
    atlas = meshes.brain(atlas="mni152", spacing=1.5).tissue
    directions = rng.normal(size=(3, 12))
    waves = 2 * np.pi * directions / np.linalg.norm(directions, axis=0) / rng.uniform(60, 200, 12)
    phases, amplitudes = rng.uniform(0, 2 * np.pi, 12), rng.normal(0, 2 / 6**0.5, (12, 3))
    stretch = rng.uniform(1, 1.06, 3)

    def to_atlas(points):
        return points * stretch + np.sin(points @ waves + phases) @ amplitudes

    grid = atlas.white
    there = to_atlas(grid.centers(np.argwhere(np.ones(grid.shape))))
    maps = [grid.with_data(each.at(there).reshape(grid.shape)) for each in (grid, atlas.grey)]
    brain = meshes.brain(*maps, spacing=2)
    brain.tissue = replace(brain.tissue, dura=replace(atlas.dura, warp=to_atlas))
    return brain, *maps


def made_up(seed):
    """Writes a T1 and a segmentation. Returns the true swelling."""
    rng = np.random.default_rng(seed)
    brain, white, grey = healthy_brain(rng)
    swelling = rng.uniform(0, 1)
    law = femdiff.ContactLaw(0.95, "fcc", 0.025 * rng.uniform(1.8, 2.6) ** 2)
    model = femdiff.Model(law, 0.025, mechanics=femdiff.Mechanics(swelling))
    start = femdiff.Gaussian(PLACES[seed % len(PLACES)], 4, 0.5)
    result = femdiff.solve(model, brain, initial=start, times=rng.uniform(230, 290), tolerance=1e-3)
    moved, density = result.frame().deformation, result.voxels()
    skull = ndimage.binary_closing(np.pad(white.data + grey.data > 0.3, 5), iterations=4)
    skull = ndimage.binary_fill_holes(skull)[5:-5, 5:-5, 5:-5]
    levels = expit(logit([0.16, 0.6]) + rng.normal(0, 0.3, 2))
    labels = np.select([density >= levels[1], density >= levels[0]], [1, 2])
    t1 = 0.25 + 0.75 * moved.warp(white, white.data) + 0.45 * moved.warp(grey, grey.data)
    t1 *= (1 - 0.4 * density) * np.linspace(0.92, 1.08, t1.shape[1])[:, None]
    t1 = skull * np.abs(t1 + rng.normal(0, 0.04, t1.shape))
    save_image("t1.nii.gz", t1, white.affine)
    save_image("tumour.nii.gz", labels, white.affine)
    return swelling


def calibrated(*keys):
    case = write("case.toml", CASE)
    done = cli("calibrate", case, "--out=out", "--overwrite", *keys, ranks=2, timeout=900)
    return summary("out"), done.stdout


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"calibrate.free": None, "mechanics.swelling": 1}, 'Add "swelling" to calibrate.free'),
        ({"domain.register_to": None}, "Give the patient's skull-stripped T1"),
        ({"treatment": [{"kind": "resection", "time": -3, "threshold": 0.5}]}, "before any treat"),
    ],
)
def test_refusals(keys, message):
    radii = np.linalg.norm(np.indices([20] * 3) - 9.5, axis=0)
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = 7, -14, 9
    save_image("tumour.nii.gz", np.select([radii < 3, radii < 5, radii < 7], [3, 1, 2]), affine)
    keys = {"domain.register_to": None, "domain.spacing": 4} | keys
    with pytest.raises(InputError, match=message):
        femdiff.check(read_case(write("case.toml", CASE), keys))


def test_a_flat_misfit_leaves_the_swelling_undetermined():
    values = np.linspace(0, 1.5, 13)
    sharp, flat = (Swelling.of(values, ((values - 0.4) / s) ** 2, np.cos) for s in (0.1, 2))
    reach = 1.96 * np.hypot(0.1, 0.15 * 0.4)
    assert sharp.interval == pytest.approx((0.4 - reach, 0.4 + reach), abs=0.005)
    assert not sharp.warnings() and "cannot determine" in flat.warnings()[0]
    assert Swelling.of(values, -100 * values, np.cos).is_undetermined


@pytest.mark.slow
def test_a_tangent_that_is_indefinite_at_first_is_no_fold():
    """This tumour lies on a ventricle, and is pressed hard until that gives way."""
    made_up(3)
    assert meshes.read_image("tumour.nii.gz").volume() > 30_000


@pytest.mark.long
def test_the_interval_holds_the_swelling():
    rows = []
    for seed in range(10):
        truth, began = made_up(seed), time.monotonic()
        found, printed = calibrated()
        rows.append([truth, found["parameters"]["swelling"], *found["intervals"]["swelling"]])
        print(np.round(rows[-1], 2), found["undetermined"], time.monotonic() - began, flush=True)
        assert "swelling" in printed and "ventricles" in Path("out/report.html").read_text()
    truth, best, low, high = np.transpose(rows)
    errors = [np.abs(guess - truth).mean() for guess in (best, 0.5)]
    print("errors", errors, "width", np.median(high - low))
    assert np.sum((low <= truth) & (truth <= high)) >= 8


@pytest.mark.long
@pytest.mark.skipif(not SHARED.exists(), reason="needs the public patients")
def test_a_real_patient():
    for name in ("t1.nii.gz", "tumour.nii.gz"):
        shutil.copy(SHARED / "patients" / "pdgm-4" / name, name)
    found, _ = calibrated("--set=scan.1.core_labels=[1, 4]")
    print(
        found["parameters"],
        found["intervals"],
        found["undetermined"],
        found["ventricle_correlation"],
    )
    assert found["ventricle_correlation"]["rigid"] > 0.3
