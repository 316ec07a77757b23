"""Masks, doses and segmentations, against the domain that they are meant for."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import femdiff
import meshes
from femdiff import InputError
from tests.helpers import cli, save_image, write
from tests.meshes.scans import writers

AFFINE = nibabel.affines.from_matvec(np.eye(3), [-15.5] * 3)
X = np.indices((32,) * 3) - 15.5
CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 1e-6}
domain = {white = "white.nii", grey = "grey.nii"}
initial.value = 0.5
time.end = 1
output.report = false
solver.estimate_error = false
"""
START = {"segmentation": "a.nii", "core_labels": [1], "oedema_labels": [2]}
RADIATION = {"kind": "radiation", "times": [0.5], "alpha": 0.1}
SURGERY = {"kind": "resection", "time": 0.5, "mask": "a.nii"}


def ball(radius, x=0.0):
    return (X[0] - x) ** 2 + X[1] ** 2 + X[2] ** 2 < radius**2


@pytest.fixture(autouse=True)
def _brain(_in_a_scratch_folder):
    save_image("white.nii", ball(12), AFFINE), save_image("grey.nii", 0 * X[0], AFFINE)


def outcome(command, image=None, affine=AFFINE, **keys):
    if image is not None:
        save_image("a.nii", image, affine)
    case = femdiff.read_case(write("c.toml", CASE), keys)
    found = (
        femdiff.run(case, "out", overwrite=True).summary
        if command == "run"
        else femdiff.check(case)
    )
    return found, [
        text for text in found["warnings"] if "too coarse" not in text and "no voxel" not in text
    ]


ROLES = {
    "initial": {"initial": {"segmentation": "a.nii", "oedema_labels": [1]}},
    "follow_up": {"follow_up": START},
    "density": {"initial": {"image": "a.nii"}},
    "resection": {"treatment": SURGERY},
    "field": {"treatment": RADIATION | {"mask": "a.nii", "dose": 2}},
    "dose": {"treatment": RADIATION | {"dose_map": "a.nii"}},
}


@pytest.mark.parametrize("role", ROLES)
def test_the_share_outside_is_told_warned_of_and_refused(role):
    found, warnings = outcome("check", ball(4, 5), **ROLES[role])
    assert not warnings and [*found["outside"].values()] == [{"tissue": 0, "brain": 0, "view": 0}]
    found, warnings = outcome("check", ball(4, 11), **ROLES[role])
    share = (ball(4, 11) & ~ball(12)).sum() / ball(4, 11).sum()
    assert next(iter(found["outside"].values()))["tissue"] == pytest.approx(share)
    assert len(warnings) == 1 and f"{share:.0%} of it lies outside the tissue" in warnings[0]
    for command, shift in (("check", 14), ("run", 14), ("check", 60)):
        moved = AFFINE + shift * np.eye(4, k=3)
        with pytest.raises(InputError, match=rf"spans \[{shift - 3.5}, .* the domain \[-1[12]"):
            outcome(command, ball(4), moved, **ROLES[role])


def test_a_field_may_reach_far_beyond_the_brain_but_not_end_within_it():
    assert not outcome("check", X[0] > -99, **ROLES["dose"])[1]
    assert (
        "counts as zero in the 50%"
        in outcome("check", np.ones((16, 32, 32)), **ROLES["dose"])[1][0]
    )
    save_image("a.nii", ball(4, 5), AFFINE)
    done = cli(
        "check", "c.toml", "--set", "follow_up={segmentation='a.nii', core_labels=[1]}", ranks=2
    )
    assert "0.0% outside the tissue, 0.0% out of view" in done.stdout


SHIFTED = {order: ndimage.shift(1.0 * ball(6), [0.3, 0.4, -0.2], order=order) for order in (1, 3)}


@pytest.mark.parametrize(
    ("mask", "cut"),
    [
        (SHIFTED[1], True),
        (SHIFTED[3], True),
        (np.rint(255 * SHIFTED[1]), True),
        (40 * SHIFTED[3], True),
        (np.rint(255 * ndimage.shift(1.0 * ball(6), [0.3, 0, 0], order=1)), True),
        (np.rint(20 * SHIFTED[3]), True),
        (0.99999997 * ball(6) + 1e-7, False),
        (ball(6) + 3 * ball(3), False),
        (ball(6) + 200 * ball(3), False),
    ],
)
def test_a_mask_is_cut_at_half_its_height_only_if_it_was_interpolated(mask, cut):
    found, warnings = outcome("run", mask, treatment=SURGERY)
    assert found["budget"]["removed"] == pytest.approx(
        0.5 * ball(6).sum(), rel=0.03 if cut else 1e-9
    )
    assert ["half its height" in text for text in warnings] == [True] * cut


def test_a_mask_that_may_mean_two_things_says_which_was_taken():
    assert (
        "[1, 4] all count as inside"
        in outcome("check", ball(6) + 3 * ball(5), treatment=SURGERY)[1][0]
    )
    assert "resects 100% of the brain" in outcome("check", ball(12), treatment=SURGERY)[1][0]


@pytest.mark.parametrize("step", [1.0, 3.0])
def test_interpolated_labels_are_no_mask(step):
    with pytest.raises(InputError, match="several labels that was interpolated"):
        outcome("check", ndimage.shift(ball(9) + step * ball(4), 0.3, order=1), treatment=SURGERY)


def killed(dose, fractions=1):
    return pytest.approx(0.5 * (-np.expm1(-0.1 * fractions * dose))[ball(12)].sum(), rel=0.02)


def test_the_ringing_of_a_dose_is_clipped():
    found, warnings = outcome("run", 2 * SHIFTED[3], **ROLES["dose"])
    assert (
        found["budget"]["killed"] == killed(2 * SHIFTED[3].clip(0)) and "below zero" in warnings[0]
    )
    with pytest.raises(InputError, match="is no dose"):
        outcome("check", X[0], **ROLES["dose"])


@pytest.mark.parametrize("times", [[0.5], [0.2, 0.5]])
@pytest.mark.parametrize("given", [{"dose_map": "a.nii"}, {"dose": 180}])
def test_centigrays_are_caught(times, given):
    with pytest.raises(InputError, match="cGy"):
        outcome("check", 180 * ball(6), treatment=RADIATION | given | {"times": times})


@pytest.mark.slow
def test_a_plan_as_the_clinic_exports_it():
    course = RADIATION | {
        "times": [0.2, 0.4, 0.6],
        "dose_map": writers.rt_dose("rd", 24 * ball(6), AFFINE),
    }
    found, warnings = outcome("run", treatment=course)
    # Each node takes the mean kill of its cells, so the edge of a field is softer after several.
    assert found["events"][0]["mass"] == killed(8 * ball(6)) and "among 3 fractions" in warnings[0]
    writers.rt_dose("rd", ball(6), AFFINE, DoseUnits="RELATIVE")
    with pytest.raises(InputError, match="relative dose"):
        outcome("check", treatment=course)
    shapes = {"Body": X[0] > -99, "CTV": ball(8), "GTV": ball(4)}
    plan = writers.structure_set("rs", {k: writers.traced(v, AFFINE) for k, v in shapes.items()})
    with pytest.raises(InputError, match=r"\['Body', 'CTV', 'GTV'\]. Choose with mask_labels"):
        outcome("check", treatment=SURGERY | {"mask": plan})
    found, warnings = outcome("run", treatment=SURGERY | {"mask": plan, "mask_labels": "ctv"})
    assert found["budget"]["removed"] == pytest.approx(0.5 * ball(8).sum()) and not warnings
    start = {"segmentation": plan, "core_labels": ["GTV"], "oedema_labels": ["CTV"]}
    assert not outcome("run", initial=start)[1]
    assert np.array_equal(
        nibabel.load("out/segmentation.nii.gz").get_fdata(), 1 * ball(8) + ball(4)
    )


def test_an_empty_follow_up_is_a_complete_response():
    later = {"segmentation": save_image("later.nii", 0 * X[0], AFFINE)}
    found, warnings = outcome("run", 2 * ball(7) - ball(4), initial=START, follow_up=later)
    assert [score["dice"] for score in found["follow_up"].values()] == [0, 0] and not warnings
    with pytest.raises(InputError, match="Correct core_labels"):
        outcome("check", initial=START | later)


@pytest.mark.parametrize("thickness", [1, 2])
@pytest.mark.parametrize("slices", [1, 4])
@pytest.mark.parametrize("maps_too", [False, True])
def test_a_thin_rim_in_thick_slices_comes_back(thickness, slices, maps_too):
    labels = np.select([ball(5), ball(5 + thickness), ball(10)], [0, 1, 2])[
        :, :, slices // 2 :: slices
    ]
    thick = AFFINE @ nibabel.affines.from_matvec(
        np.diag([1.0, 1, slices]), [0, 0, (slices - 1) / 2]
    )
    if maps_too:
        save_image("white.nii", 0 * labels + 1, thick), save_image("grey.nii", 0 * labels, thick)
    else:
        save_image("white.nii", 0 * X[0] + 1, AFFINE)
    _, warnings = outcome("run", labels, thick, initial=START)
    drawn = meshes.read_image("out/segmentation.nii.gz").data
    labels = labels if maps_too else labels.repeat(slices, axis=2)
    assert np.array_equal(drawn == 2, labels == 1) and drawn[labels == 2].all() and not warnings
    beside_core = ndimage.binary_dilation(labels == 1, np.ones((3, 3, 3)))
    assert not drawn[(labels == 0) & ~beside_core].any()


def test_a_rim_that_the_mesh_cannot_hold_is_counted():
    labels = np.select([ball(5), ball(6), ball(10)], [2, 1, 2])
    _, warnings = outcome("run", labels, initial=START, **{"domain.spacing": 3})
    lost = np.mean(meshes.read_image("out/segmentation.nii.gz").data[labels == 1] < 2)
    assert lost > 0.3 and "the core of" in warnings[-1] and f"loses {lost:.0%}" in warnings[-1]


def test_a_tumour_in_a_hole_at_the_surface_is_in_place():
    save_image("white.nii", ball(12) & ~ball(6, 9), AFFINE)
    found, warnings = outcome("check", ball(12) & ball(6, 9), **ROLES["initial"])
    assert found["outside"]["initial"]["brain"] > 0.05 and not warnings


def test_a_mesh_or_a_slice_that_misses_the_tumour():
    mesh = {"domain.shape": "ball", "domain.radius": 4, "domain.spacing": 1}
    assert not outcome("check", ball(2.5), **mesh, **ROLES["resection"])[1]
    with pytest.raises(InputError, match="100% of it lies outside"):
        outcome("check", ball(2.5, 8), **mesh, **ROLES["follow_up"])
    assert (
        "slice misses"
        in outcome("check", ball(3), **{"domain.slice": {"z": 8}}, **ROLES["initial"])[1][0]
    )


@pytest.mark.slow
def test_segments_that_were_renumbered_or_are_gone():
    def save(name, labels, *titles):
        more = "".join(
            f"Segment{k}_Name:={t}\nSegment{k}_LabelValue:={k + 1}\n" for k, t in enumerate(titles)
        )
        return writers.nrrd(f"{name}.seg", labels, AFFINE, more=more)

    first = {"segmentation": save("a", 2 * ball(7) - ball(4), "Core", "Oedema")}
    later = {"segmentation": save("b", 1 * ball(7) + ball(4), "Oedema", "Core")}
    assert (
        "Label 1 is 'core' in the start"
        in outcome("check", initial=START | first, follow_up=later)[1][0]
    )
    with pytest.raises(InputError, match="Choose with mask_labels"):
        outcome("check", treatment=SURGERY | {"mask": later["segmentation"]})
    named = first | {"core_labels": ["Core"], "oedema_labels": ["Oedema"]}
    for name, dice in (
        (save("c", 1 * ball(7), "Oedema"), 1),
        (save_image("d.nii", 0 * X[0], AFFINE), 0),
    ):
        scores = outcome("run", initial=named, follow_up={"segmentation": name})[0]["follow_up"]
        assert (scores["tumour"]["dice"], scores["core"]["dice"]) == (dice, 0)
