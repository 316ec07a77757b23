"""Baselines, coverage and cavities on balls, where each has a closed form."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
import meshes
from femdiff import InputError, Model, Output, PowerLaw, Segmentation, solve
from tests.cohorts import CASE
from tests.helpers import ROOT, cli, python, save_image, summary, write

AFFINE = np.diag([1.0, 1, 1, 1])
AFFINE[:3, 3] = -31.5
POINTS = np.moveaxis(np.indices((64, 64, 64)), 0, -1) - 31.5
MODEL = Model(PowerLaw(0, 0.1), growth=0.1)


def ball(radius, x=0):
    return np.linalg.norm(POINTS - [x + 0.2, 0.1, -0.3], axis=-1) < radius


def volume(radius):
    return 4 / 3 * np.pi * radius**3


def lens(a, b, apart):
    """The volume that two balls share."""
    bulge = apart**2 + 2 * apart * (a + b) - 3 * (a - b) ** 2
    return np.pi * (a + b - apart) ** 2 * bulge / (12 * apart)


def seen(core, tumour, cavity=None):
    labels = np.select([False if cavity is None else cavity, core, tumour], [4, 1, 2])
    return Segmentation(
        meshes.Image(labels, AFFINE), [1], [2], cavity_labels=[4] * (cavity is not None)
    )


def tissue(white=1.0, **keys):
    white = np.broadcast_to(np.float32(white), (64, 64, 64))
    return meshes.brain(meshes.Image(white, AFFINE), meshes.Image(1 - white, AFFINE), **keys)


@pytest.mark.slow
def test_baselines_and_coverage_on_balls():
    output = Output(follow_up=seen(ball(9, 14), ball(15, 8)), follow_up_margin=10, report=False)
    found = solve(
        MODEL, tissue(), initial=seen(ball(7), ball(10)), times=20, output=output, out="out"
    ).summary
    grown = found["diameters"]["0.16"] / 2
    for name, radius in (("unchanged", 10), ("shell", grown)):
        score = found["baselines"][name]["tumour"]
        assert score["dice"] == pytest.approx(
            2 * lens(radius, 15, 8) / (volume(radius) + volume(15)), abs=0.01
        )
        # From a point of the later ball, the squared distance to the centre is uniform.
        assert score["hausdorff95"] == pytest.approx(np.sqrt(7**2 + 0.95 * 480) - radius, abs=0.5)
    assert grown > 12
    coverage = found["coverage"]
    assert coverage["volume"] == pytest.approx(volume(17), rel=0.04)  # 0.2 mm in the radius
    radius = (coverage["volume"] / volume(1)) ** (1 / 3)
    share = lens(radius, 9, 14) / volume(9)
    assert [coverage["standard"], coverage["model"]] == pytest.approx([share] * 2, abs=0.01)
    for name in ("standard", "model"):
        plan = nibabel.load(f"out/plan-{name}.nii.gz").get_fdata() > 0
        assert plan.sum() == coverage["volume"] and (plan ^ ball(radius)).sum() < 0.04 * plan.sum()


def test_a_shell_shrinks_with_the_tumour():
    start, dose = seen(ball(8), ball(16)), femdiff.Radiation([0.5], 2, alpha=0.4)
    output = Output(follow_up=seen(ball(2), ball(9)))
    found = solve(MODEL, tissue(), initial=start, times=1, treatments=dose, output=output).summary
    size = found["volumes"]["0.16"]
    assert volume(9) < size < volume(14)
    assert found["baselines"]["shell"]["tumour"]["dice"] == pytest.approx(
        2 * volume(9) / (volume(9) + size), abs=0.01
    )


@pytest.mark.slow
def test_the_plan_follows_fast_tissue_and_ignores_the_outcome():
    """The front runs √10 times as fast in white matter, which here fills x > 0."""
    domain, start = tissue(POINTS[..., 0] > 0, spacing=2), seen(ball(6), ball(7))
    model, shares = Model(femdiff.ContactLaw(0.95, "fcc", 0.2), 0.05), []
    for x, doses in ((17.3, []), (-14.5, [femdiff.Radiation([1], 2, alpha=1, margin=3)])):
        output = Output(follow_up=seen(ball(1, x), ball(3, x)), follow_up_margin=10, report=False)
        result = solve(
            model, domain, initial=start, times=2, treatments=doses, output=output, out=str(x)
        )
        shares.append([result.summary["coverage"][name] for name in ("standard", "model")])
    assert shares == [[0, 1], [1, 0]]
    assert np.array_equal(
        *(nibabel.load(f"{x}/plan-model.nii.gz").get_fdata() for x in (17.3, -14.5))
    )


@pytest.mark.slow
def test_a_seed_is_planned_for_when_its_treatment_begins():
    keys = {"initial": femdiff.Gaussian([0.2, 0.1, -0.3], 4, 0.7), "times": 32}
    output = Output(follow_up=seen(ball(9), ball(11)), follow_up_margin=8)
    found = solve(
        MODEL, tissue(), treatments=femdiff.Resection(30, threshold=0.8), output=output, **keys
    ).summary
    core = found["events"][0]["before"]["diameter_0.8"] / 2
    assert (found["coverage"]["volume"] / volume(1)) ** (1 / 3) == pytest.approx(core + 8, abs=0.4)
    assert found["coverage"]["model"] == found["coverage"]["standard"] == 1
    unseen = solve(MODEL, tissue(spacing=2), initial=0.01, times=1, output=output)
    assert "coverage" not in unseen.summary and "no standard plan" in unseen.warnings[-1]


def test_a_margin_needs_a_solid_and_a_follow_up():
    with pytest.raises(InputError, match="goes with follow_up"):
        Output(follow_up_margin=15)
    output = Output(follow_up=seen(ball(9), ball(11)), follow_up_margin=8)
    with pytest.raises(InputError, match="needs a 3D brain"):
        solve(MODEL, tissue(slice={"z": 0}), times=1, output=output)


@pytest.mark.slow
def test_a_cavity_is_empty_and_closed():
    start = seen(ball(12), ball(16), ball(9))
    result = solve(Model(PowerLaw(0, 2), 0.5), tissue(), initial=start, times=60, tolerance=0.01)
    assert result.mass == pytest.approx(64**3 - ball(9).sum(), abs=1)
    assert result.sample([[0, 0, 0]], 0) == 0 == result.sample([[0, 0, 0]])
    assert result.summary["budget"]["error"] < 1e-10 and not result.summary["events"]
    with pytest.raises(InputError, match="both core and cavity"):
        Segmentation(start.image, [1, 4], [2], cavity_labels=[4])
    [text] = Segmentation(start.image, [1], [2]).warnings
    assert "labels [4] are not listed" in text and "cavity_labels" in text
    assert not Segmentation(start.image, [1, 3], [2], cavity_labels=[4]).warnings
    assert not seen(ball(0), ball(0), ball(9)).warnings  # a complete response


@pytest.mark.slow
def test_a_case_after_surgery_on_two_ranks():
    first, later = seen(ball(11, 2), ball(16), ball(9)), seen(ball(12, 2), ball(17), ball(11))
    for name, data in (
        ("w", 1 - ball(9)),
        ("g", 0 * ball(9)),
        ("a", first.image.data),
        ("b", later.image.data),
    ):
        save_image(f"{name}.nii", data, AFFINE)
    write(
        "case.toml",
        """
        units = {length = "mm", time = "day"}
        model = {p = 0.5, diffusivity = 0.1, growth = 0.1}
        domain = {white = "w.nii", grey = "g.nii"}
        initial = {segmentation = "a.nii", core_labels = 1, oedema_labels = 2, cavity_labels = 4}
        follow_up = {segmentation = "b.nii", margin = 8, time = 4}
        time.end = 4
        output.report = false
    """,
    )
    cli("run", "case.toml", "--out=two", ranks=2)
    start = nibabel.load("two/density-t0.nii.gz").get_fdata()
    assert not start[ball(9)].any() and np.array_equal(start >= 0.16, first.tumour.data)
    assert np.array_equal(start >= 0.8, first.core.data)
    two = summary("two")
    sizes = [(ball(radius) & ~ball(11)).sum() for radius in (16, 17)]
    assert two["baselines"]["unchanged"]["tumour"]["dice"] == 2 * sizes[0] / sum(sizes)
    assert nibabel.load("two/plan-model.nii.gz").get_fdata()[ball(9)].all()
    one = femdiff.run("case.toml", "one").summary
    assert one["coverage"] == two["coverage"] and one["baselines"] == two["baselines"]
    assert femdiff.check("case.toml")["mass"] == pytest.approx(one["budget"]["start"])
    longer = femdiff.read_case("case.toml", {"time.end": 6})
    assert femdiff.run(longer, "two", restart=True).mass == pytest.approx(
        femdiff.run(longer, "whole").mass, rel=1e-6
    )


@pytest.mark.slow
def test_plans_need_no_follow_up_and_the_ranking_gives_back_the_models():
    fast = POINTS[..., 0] > 0
    start, output = seen(ball(7), ball(10)), Output(plan_margin=10)
    found = solve(MODEL, tissue(fast), initial=start, times=1, output=output, out="out").summary
    standard, model, ranking = (
        nibabel.load(f"out/plan-{name}.nii.gz").get_fdata(dtype=np.float32)
        for name in ("standard", "model", "ranking")
    )
    assert found["plans"]["volume"] == standard.sum() == model.sum()
    assert standard.sum() == pytest.approx(volume(17), rel=0.04) and "coverage" not in found
    assert ranking.min() > 0 and ranking.max() == 1
    assert ranking[model > 0].min() > ranking[model == 0].max()
    assert model[fast].sum() > 2 * model[~fast].sum()
    scored = Output(follow_up=seen(ball(9), ball(12)), plan_margin=10, report=False)
    solve(MODEL, tissue(fast), initial=start, times=5, output=scored, out="scored")
    assert np.array_equal(nibabel.load("scored/plan-model.nii.gz").get_fdata(), model)
    with pytest.raises(InputError, match="differs from the follow-up's"):
        Output(follow_up=start, follow_up_margin=5, plan_margin=10)
    with pytest.raises(InputError, match="plan_margin: a margin needs a 3D brain"):
        solve(MODEL, meshes.box([4, 4, 4], 1), times=1, output=output)


@pytest.mark.slow
def test_a_calibration_plans_from_its_last_scan():
    save_image("white.nii", ball(30), AFFINE)
    save_image("grey.nii", 0 * ball(30), AFFINE)
    scans = [
        {
            "time": 50 * k,
            "segmentation": save_image(f"{k}.nii", 1.0 * ball(r) + ball(r + 4), AFFINE),
        }
        for k, r in enumerate((5, 9))
    ]
    scans[0] |= {"core_labels": [2], "oedema_labels": [1]}
    keys = {"scan": scans, "domain": {"white": "white.nii", "grey": "grey.nii", "spacing": 3}}
    keys |= {"output": {"plan_margin": 10, "report": False}, "calibrate.prior": "none"}
    found = femdiff.calibrate(femdiff.read_case(write("case.toml", CASE), keys)).summary
    assert found["plans"]["volume"] == pytest.approx(volume(19), rel=0.04)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_the_script_for_predictgbm(ranks):
    Path("in/Patient-00000").mkdir(parents=True)
    labels = np.select([ball(4), ball(7), ball(10)], [1, 3, 2])
    fluid = ball(4, 16)
    maps = {"wm": ball(26) & ~fluid, "gm": ball(30) & ~ball(26), "csf": fluid, "tumorseg": labels}
    for name, data in maps.items():
        save_image(f"in/Patient-00000/00000-{name}.nii.gz", data, AFFINE)
    python(ROOT / "tools/predictgbm.py", "in", "out", ranks=ranks)
    image = nibabel.load("out/00000.nii.gz")
    ranking = image.get_fdata(dtype=np.float32)
    assert np.array_equal(image.affine, AFFINE) and ranking.min() > 0 and ranking.max() <= 1
    chosen = ranking >= np.sort(ranking.ravel())[-ball(22).sum()]
    assert chosen.sum() == ball(22).sum() and chosen[ball(11)].all() and not chosen[~ball(26)].any()
