"""No tumour crosses the falx or the tentorium of the atlas, whose places are known by eye."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import femdiff
import meshes
from femdiff import InputError, read_case
from tests.helpers import cli, long, save_image, summary, write
from tests.patients import Patient, to_atlas

CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
domain = {atlas = "mni152", spacing = 4}
initial = {shape = "gaussian", center = [-9, -10, 60], width = 3, value = 0.5}
time.end = 365
solver.estimate_error = false
output.report = false
"""
# A seed, and where its tumour could only get through the dura.
SEEDS = {
    "falx": ([-9, -10, 60], lambda x, y, z: (x > 0.5) & (z > 35)),
    "tentorium": ([30, -62, -12], lambda x, y, z: (z < -24) & (y < -50)),
}
SLOW = pytest.mark.slow


def case(**keys):
    return read_case(write("c.toml", CASE), {key.replace("__", "."): v for key, v in keys.items()})


def visible(result, to_atlas=lambda points: points):
    image = result.image()
    voxels = np.argwhere(np.asarray(image.dataobj) >= 0.16)
    return to_atlas(voxels @ image.affine[:3, :3].T + image.affine[:3, 3]).T


@pytest.mark.parametrize("wall", SEEDS)
@pytest.mark.parametrize(
    "spacing", [4, pytest.param(3, marks=SLOW), pytest.param(2, marks=SLOW), long(1)]
)
def test_a_seed_stays_on_its_side(wall, spacing):
    center, beyond = SEEDS[wall]
    walled, free = (
        femdiff.run(
            case(initial__center=center, domain__spacing=spacing, domain__dura=dura), str(dura)
        )
        for dura in (None, False)
    )
    assert not beyond(*visible(walled)).any() and beyond(*visible(free)).sum() > 100
    assert walled.domain.measure == free.domain.measure and walled.summary["budget"]["error"] < 1e-9


@pytest.mark.parametrize("spacing", [4, pytest.param(2, marks=SLOW), long(3), long(1)])
def test_the_corpus_callosum_and_the_brainstem_stay_open(spacing):
    seeds = {"shape": "gaussian", "centers": [[-10, 0, 28], [-10, -20, -10]], "width": 3}
    x, _, z = visible(femdiff.run(case(initial=seeds, domain__spacing=spacing, time__end=300)))
    assert ((x > 8) & (z > 15)).sum() > 500 and (z < -26).sum() > 100


@pytest.mark.parametrize("front", [False, True])
@pytest.mark.parametrize("spacing", [3, long(2), long(1)])
@pytest.mark.slow
def test_a_segmentation_that_touches_the_falx_stays_on_its_side(front, spacing):
    affine = np.eye(4)
    affine[:3, 3] = -30, -40, 35
    x, y, z = np.indices((60, 60, 45)) + affine[:3, 3, None, None, None]
    radius = np.sqrt((x + 6) ** 2 + (y + 10) ** 2 + (z - 58) ** 2) + 99 * (x > -1)
    file = save_image("t.nii", np.select([radius < 8, radius < 12], [1, 2]), affine)
    start = {"segmentation": file, "core_labels": [1], "oedema_labels": [2], "front": front}
    result = femdiff.run(case(initial=start, domain__spacing=spacing, time__end=200))
    assert not SEEDS["falx"][1](*visible(result)).any()


@pytest.mark.slow
def test_the_walls_move_with_the_atlas_and_stand_in_a_smooth_brain():
    patient = Patient()
    save_image("scan.nii", patient.scan().data, patient.affine)
    points = patient.points[patient.mask]
    center = points[np.linalg.norm(to_atlas(points) - SEEDS["falx"][0], axis=1).argmin()].tolist()
    keys = {"domain__register_to": "scan.nii", "domain__spacing": 3, "initial__center": center}
    crossed = [
        visible(femdiff.run(case(**keys, domain__dura=dura), str(dura)), to_atlas)
        for dura in (None, False)
    ]
    walled, free = (((x > 3) & (z > 35)).sum() for x, _, z in crossed)  # within the map's error
    assert walled == 0 and free > 30
    smooth = femdiff.run(case(domain__smooth=True, domain__spacing=3), "smooth")
    assert not SEEDS["falx"][1](*visible(smooth)).any()


@pytest.mark.parametrize("step", [0.7, 2])
@pytest.mark.slow
def test_the_automatons_cells_stay_on_their_side(step):
    keys = {"domain__slice": {"z": 58}, "domain__threshold": 0.05, "model__cell_size": step}
    keys |= {"automaton__replicas": 8, "initial__center": [-9, -10, 58], "time__end": 500}
    shares = []
    for dura in (None, False):
        cells = femdiff.automaton(case(**keys, domain__dura=dura), str(dura))
        shares.append(cells.ensemble.density[-1][cells.points[:, 0] > 0.5].sum())
    assert shares[0] == 0 < shares[1]


@pytest.mark.slow
def test_a_run_that_was_stored_without_walls_goes_on_without_them():
    whole = femdiff.run(case(domain__dura=False), "whole")
    femdiff.run(case(domain__dura=False, time__end=200), "old")
    assert (
        "domain.dura" not in json.loads(Path("old/checkpoints/inputs.json").read_text())["inputs"]
    )
    assert "[stored-without-dura]" in cli("run", "c.toml", "--out=old", "--restart", ranks=2).stderr
    assert summary("old")["mass"] == pytest.approx(whole.mass, rel=1e-3)
    with pytest.raises(InputError, match=r"domain\.dura was not set"):
        femdiff.run(case(domain__dura=True), "old", restart=True)
    cli("run", "c.toml", "--out=new", ranks=2)
    assert summary("new")["mass"] == pytest.approx(femdiff.run("c.toml", "one").mass, rel=1e-6)


def test_only_the_atlas_has_a_dura():
    with pytest.raises(InputError, match="Only the atlas"):
        case(domain={"shape": "box", "size": [9], "spacing": 1, "dura": True})
    with pytest.raises(InputError, match="Only the atlas"):
        meshes.brain("white.nii", "grey.nii", dura=True)


@pytest.mark.parametrize("side", [1, 3])
def test_the_layer_along_the_walls_is_that_of_all_voxels(side):
    tissue = meshes.brain(atlas="mni152", spacing=4).tissue
    affine = np.diag([side, side, side, 1.0])
    affine[:3, 3] = -50, -90, -50
    grid = meshes.Image(np.ones((100 // side,) * 3, bool), affine)
    points = grid.centers(np.argwhere(grid.data))
    sides = tissue.dura.sides(points).reshape(grid.shape)
    meets = ndimage.maximum_filter(sides, 3) != ndimage.minimum_filter(sides, 3)
    expected = meets & ~tissue.dura.is_open(points).reshape(grid.shape)
    assert expected.any() and np.array_equal(tissue.dura.layer(grid), expected)
