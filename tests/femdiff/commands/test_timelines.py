"""Ordinary courses of a patient, as balls in a phantom, and what a forecast makes of them."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
from femdiff import InputError, SolverError, read_case
from femdiff.inference.patients import fitting
from tests.helpers import cli, phantom, save_image, summary, write

WHITE, GREY, AFFINE = phantom((40, 44, 38), 2)
POINTS = np.moveaxis(np.indices(WHITE.shape), 0, -1) * 2 + AFFINE[:3, 3]
HERE, THERE = [14, -8, 3], [4, 18, 0]
HEAD = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
domain = {white = "white.nii", grey = "grey.nii"}
solver.estimate_error = false
output.report = false
"""
LABELS = {"core_labels": [1], "oedema_labels": [2], "cavity_labels": [4]}
RADIATION = {"kind": "radiation", "start": 28, "fractions": 10, "dose": 3, "alpha": 0.03}
NONE = {"calibrate.prior": "none"}


def within(radius, center=HERE):
    return np.linalg.norm(POINTS - center, axis=-1) < radius


def ball(tumour, core=0, cavity=0, center=HERE):
    return np.select([within(r, center) for r in (cavity, core, tumour)], [4, 1, 2])


def case_of(scans, end, keys=None):
    save_image("white.nii", WHITE, AFFINE)
    save_image("grey.nii", GREY, AFFINE)
    tables = [
        {"time": day, "segmentation": save_image(f"{day}.nii", labels, AFFINE)}
        for day, labels in scans.items()
    ]
    tables[0] |= LABELS
    return read_case(write("c.toml", HEAD), {"scan": tables, "time.end": end, **(keys or {})})


def radii(found, part="tumour"):
    return np.cbrt(np.multiply(found.summary["forecast"][part], 3 / (4 * np.pi)))


def codes(found):
    """But for that of the coarse mesh."""
    return {text.split()[-1].strip("[]") for text in found.summary["warnings"]} - {"coarse-front"}


@pytest.mark.parametrize("keys", [{}, NONE], ids=["default", "none"])
def test_a_new_lesion_in_the_last_scan_is_in_the_forecast(keys):
    scans = {0: ball(9, 4), 60: ball(10, 5), 120: ball(11, 6) + ball(7, 4, center=THERE)}
    found = femdiff.calibrate(case_of(scans, 150, keys))
    assert found.forecast.probability[within(7, THERE)].mean() > 0.7
    assert found.result.sample([THERE])[0] > 0.8 > 0.01 > found.result.sample([THERE], 120)[0]
    assert found.summary["budget"]["error"] < 1e-9 and not codes(found)


@pytest.mark.parametrize("keys", [{}, NONE], ids=["default", "none"])
def test_a_cavity_in_a_scan_is_a_resection(keys):
    found = femdiff.calibrate(case_of({0: ball(11, 6), 60: ball(13, 8, 7)}, 120, keys))
    assert not found.forecast.probability[within(7)].any()
    for day in (60, 120):
        assert not np.asarray(found.result.image(time=day).dataobj)[within(7)].any()


@pytest.mark.slow
def test_a_cavity_collapses_and_the_tumour_takes_its_place():
    found = femdiff.calibrate(case_of({0: ball(13, 0, 9), 90: ball(13, 7, 3)}, 120))
    assert found.forecast.probability[within(7) & ~within(3)].min() > 0.8
    assert found.result.sample([np.add(HERE, [5, 0, 0])])[0] > 0.8


@pytest.mark.slow
def test_a_resections_cavity_lasts_through_scans_that_have_no_label_for_one():
    surgery = [{"kind": "resection", "time": 5, "mask": save_image("m.nii", within(6), AFFINE)}]
    scans = {0: ball(10, 6), 40: ball(11, 8) * ~within(6)}
    keys = NONE | {"treatment": surgery, "scan.1.cavity_labels": None}
    assert femdiff.calibrate(case_of(scans, 200, keys)).result.sample([HERE])[0] == 0


@pytest.mark.parametrize(
    ("scans", "treatment"),
    [
        ({0: ball(14, 6), 98: ball(13, 6), 189: ball(12, 7)}, [RADIATION]),
        ({0: ball(14, 6), 90: ball(8)}, []),
        ({0: ball(12, 6), 90: ball(0), 180: ball(0)}, []),
        ({0: ball(0, 0, 8), 90: ball(12, 0, 7)}, []),
        ({0: ball(10), 3: ball(11, 5), 6: ball(11, 5)}, []),
        ({0: ball(12, 6), 90: ball(12, 6)}, [RADIATION | {"start": -5}]),
        ({0: ball(12, 8, 6)}, [RADIATION | {"start": -50}]),
    ],
    ids=["recedes", "shrinks", "vanishes", "only-a-cavity", "one-week", "begun", "after-surgery"],
)
@pytest.mark.slow
def test_no_ordinary_timeline_is_refused(scans, treatment):
    found = femdiff.calibrate(case_of(scans, max(scans) + 80, {"treatment": treatment}))
    last = np.cbrt(8 * np.isin(scans[max(scans)], [1, 2]).sum() * 3 / (4 * np.pi))
    low, middle, high = radii(found)
    assert low <= last < high - 6 and abs(middle - last) < 2 and not codes(found)
    assert np.all(found.forecast.volumes["core"] <= found.forecast.volumes["tumour"])
    assert 0 < found.forecast.probability.max() <= 1


@pytest.mark.slow
def test_a_far_first_guess_finds_the_same_forecast():
    scans = {0: ball(9, 4), 50: ball(12, 7)}
    near, far = (
        femdiff.calibrate(case_of(scans, 100, NONE | {"model.diffusivity": guess}), overwrite=True)
        for guess in (0.13, 1e-5)
    )
    assert (
        radii(far)[1] == pytest.approx(radii(near)[1], abs=1) and far.summary["search"] == "optimum"
    )


def test_a_search_that_ends_at_its_range_says_so():
    found = femdiff.calibrate(case_of({0: ball(15, 9), 400: ball(7, 2)}, 480, NONE))
    assert found.summary["search"] == "range" and "search-at-range" in codes(found)
    assert radii(found)[0] < 7 < radii(found)[2]


def test_a_search_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "_ITERATIONS", 0)
    found = femdiff.calibrate(case_of({0: ball(9, 2), 50: ball(15, 12)}, 60, NONE))
    assert found.summary["search"] == "stalled" and "search-stalled" in codes(found)


@pytest.mark.slow
def test_a_treatment_that_erases_the_tumour_gives_no_forecast_of_the_equation():
    scans = {0: ball(12, 0, 9), 40: ball(12, 0, 9)}
    keys = {"treatment": [RADIATION | {"alpha": 0.5}]}
    with pytest.raises(SolverError, match="erases a tumour"):
        femdiff.calibrate(case_of(scans, 100, keys | NONE), "none")
    assert not Path("none/forecast.csv").exists()
    found = femdiff.calibrate(case_of(scans, 100, keys))
    assert found.summary["search"] == "erased" and found.summary["misfit"] > 3
    assert radii(found)[1] == pytest.approx(np.cbrt(12**3 - 9**3), abs=2)


@pytest.mark.slow
def test_a_slow_steady_outline_tells_its_speed():
    scans = {0: ball(8), 548: ball(11), 1095: ball(14)}
    keys = {"scan.1.core_labels": None, "model.diffusivity": 0.01, "model.growth": 0.003}
    found = femdiff.calibrate(case_of(scans, 1460, keys))
    low, middle, high = found.summary["speed"]
    assert low < 4 < high and middle == pytest.approx(4, abs=0.7) and not codes(found)


@pytest.mark.slow
def test_one_scan_has_both_plans_and_keeps_its_origin_under_the_prior():
    later = {"segmentation": save_image("later.nii", ball(12, 7), AFFINE), "margin": 8}
    found = femdiff.calibrate(
        case_of({0: ball(10, 5)}, 60, {"follow_up": later, "calibrate.seeds": 1})
    )
    standard = nibabel.load(found.folder / "plan-standard.nii.gz").get_fdata() > 0
    assert standard[within(11)].all() and not standard[~within(13.1)].any()
    assert found.summary["coverage"]["model"] == 1
    case = read_case(found.folder / "calibrated.toml")
    assert case.model.growth == pytest.approx(0.025, rel=0.01) and case.scan[0].pace < 0.1
    assert found.summary["diameters"][str(case.output.thresholds[0])] == pytest.approx(20, abs=1)


def test_images_keep_what_a_coarse_mesh_cannot_hold():
    thin = ball(12, 11, 10) + ball(3, center=THERE)
    found = femdiff.calibrate(case_of({0: ball(12, 6), 60: thin}, 90, {"domain.spacing": 4}))
    labels = nibabel.load(found.folder / "segmentation.nii.gz").get_fdata()
    assert np.array_equal(labels, np.select([thin == 1, thin == 2], [2, 1]))


def test_only_the_follow_ups_own_cavity_is_left_out_of_the_scores():
    before, after = ball(14, 11, 10), ball(14, 11, 4)
    first = {"segmentation": save_image("before.nii", before, AFFINE), **LABELS}
    later = {"segmentation": save_image("after.nii", after, AFFINE)}
    found = femdiff.run(case_of({0: before}, 1, {"scan": [], "initial": first, "follow_up": later}))
    sizes = (before == 1).sum(), (after == 1).sum()
    unchanged = found.summary["baselines"]["unchanged"]["core"]["dice"]
    assert unchanged == pytest.approx(2 * sizes[0] / sum(sizes))
    assert found.summary["follow_up_cavity"] == pytest.approx(8 * (after == 4).sum())


@pytest.mark.parametrize("named", [False, True])
def test_a_mask_moves_with_its_visit(named):
    large = np.diag([2, 2, 2, 1]) @ AFFINE  # as a real brain is
    moved = large + 10 * np.eye(4, k=3)
    brain = save_image("brain.nii", WHITE + GREY > 0.5, moved)
    after = save_image("after.nii", ball(12, 0, 7), moved)
    surgery = {"kind": "resection", "time": 1, "mask": after, "mask_labels": [4]}
    keys = {"follow_up": {"segmentation": after, "brain": brain}, "treatment": [surgery]}
    if named:
        keys = {"treatment": [surgery | {"brain": brain}]}
    for name, data in (("white", WHITE), ("grey", GREY), ("0", ball(12, 6))):
        save_image(f"{name}.nii", data, large)
    keys |= {"time.end": 2, "initial": {"segmentation": "0.nii", **LABELS}}
    result = femdiff.run(read_case(write("c.toml", HEAD), keys))
    assert not np.asarray(result.image().dataobj)[within(7)].any()


@pytest.mark.slow
def test_the_best_run_restarts_on_other_ranks_and_the_automaton_refuses_it():
    found = femdiff.calibrate(case_of({0: ball(9, 4), 40: ball(11, 6, 3)}, 80, NONE), "out")
    cli("run", "out/calibrated.toml", "--out=parts", "--set=time.end=40")
    cli("run", "out/calibrated.toml", "--out=parts", "--restart", ranks=2)
    assert femdiff.load("parts").density() == pytest.approx(found.result.density(), abs=1e-5)
    with pytest.raises(InputError, match=r"scan\.assimilate"):
        femdiff.automaton("out/calibrated.toml")


@pytest.mark.slow
def test_the_report_leads_with_the_answer_and_names_no_folder(tmp_path):
    scans = {0: ball(9, 4), 40: ball(11, 6) + 7 * within(2, THERE)}
    keys = {"output.report": True, "treatment": [RADIATION]}
    found = femdiff.calibrate(case_of(scans, 80, keys))
    text = re.sub(r'src="[^"]*"', "", (found.folder / "report.html").read_text())
    order = ["nothing changes", "speed of the diameter", "glioblastoma", "The chance", "[unlisted"]
    assert [text.index(each) for each in order] == sorted(text.index(each) for each in order)
    assert text.index("<img") < text.index("<table") and str(tmp_path) not in text
    assert str(tmp_path) not in str(found.summary["warnings"])


def test_images_go_in_and_out_as_nibabels():
    images = [
        nibabel.Nifti1Image(each.astype(np.uint8), AFFINE) for each in (ball(9, 4), ball(11, 6))
    ]
    keys = {"scan.1.segmentation": images[0], "scan.2.segmentation": images[1]}
    found = femdiff.calibrate(case_of({0: ball(3), 40: ball(3)}, 50, keys), "out")
    assert found.summary["observed"][1]["core"] == pytest.approx(8 * within(6).sum())
    stored = femdiff.load("out")
    pairs = (
        (found.forecast.image(), stored.image("probability")),
        (found.result.image(), stored.image()),
    )
    for ours, theirs in pairs:
        assert np.array_equal(ours.affine, AFFINE) and np.array_equal(ours.dataobj, theirs.dataobj)
    assert femdiff.Segmentation(images[0], [1], [2]).core.volume() == pytest.approx(
        8 * within(4).sum()
    )


@pytest.mark.slow
def test_a_new_scan_adds_its_interval_on_two_ranks():
    scans = {0: ball(8, 3), 40: ball(10, 5), 80: ball(12, 7)}
    whole = femdiff.calibrate(case_of(scans, 120, NONE), "whole")
    text = HEAD + 'calibrate.prior = "none"\ntime.end = 120\n'
    for day in scans:
        text += f'[[scan]]\ntime = {day}\nsegmentation = "{day}.nii"\n'
        text += "core_labels = [1]\noedema_labels = [2]\n"
        if day:
            cli("calibrate", write("c.toml", text), "--out=out", "--restart", ranks=2)
    assert summary("out")["forecast"]["tumour"] == pytest.approx(
        whole.summary["forecast"]["tumour"], rel=0.02
    )
    with pytest.raises(InputError, match=r"scan\.2\.time was 40"):
        femdiff.calibrate(read_case("c.toml", {"scan.2.time": 45}), "out", restart=True)


@pytest.mark.slow
def test_a_part_that_is_not_outlined_is_not_invented():
    found = femdiff.calibrate(
        case_of({0: ball(0, 8), 60: ball(0, 9)}, 120, {"scan.1.oedema_labels": None})
    )
    assert radii(found)[1] == pytest.approx(radii(found, "core")[1], abs=0.5)
    assert not np.any(found.forecast.probability[~within(13)] > 0.5)
