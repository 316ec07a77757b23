"""Every contour of a structure set is used or named."""

from pathlib import Path

import contourpy
import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from meshes import InputError
from meshes.notices import code_of
from meshes.scans import contours
from meshes.scans.reading import parse
from tests.meshes.scans import writers
from tests.meshes.scans.test_formats import circle


def square(side, z, x=0, y=0):
    return np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) * side + [x, y, z]


def stack(heights, side=10):
    return [square(side, z) for z in heights]


def chosen(name, label="GTV"):
    """The volume of a structure, and the codes of its warnings."""
    mask = parse(Path(name)).select([label])
    return pytest.approx(mask.volume(), rel=1e-6), [*map(code_of, mask.warnings)]


BRAIN = {"Brain": stack(range(-10, 60, 2), 30)}
UNEVEN = [*range(12), 13, *range(16, 50, 3)]


@pytest.mark.parametrize(
    ("heights", "others", "spacing", "height", "codes"),
    [
        ([8, 10, 12, 30, 48, 50, 52], {}, None, 14, []),
        ([0, 2, 4, 36, 52], {}, None, 10, []),
        ([0, 2, 4, 8, 12, 16], BRAIN, None, 12, []),
        ([0, 16], BRAIN, None, 4, []),
        ([0, 16], {"eye": stack([-30, -28, -26])}, None, 4, []),
        ([0, 16], {}, 2, 4, []),
        ([6], {}, 2, 2, []),
        ([0, 3, 6], {}, 2, 9, []),  # the stated spacing is another scan's
        ([0, 3, 6], BRAIN, None, 9, []),
        ([10, 11, 19, 22, 34], {"Body": stack(UNEVEN, 30)}, None, 1 + 1.5 + 9, []),
        ([0, 0.125, 2, 2.125, 4, 4.125], {}, None, 6, ["doubled-contours"]),
        ([0, 16], {}, None, 32, ["guessed-slices"]),
        ([0, 2, 4, 8, 12], {}, None, 10, ["guessed-slices"]),
        ([0, 4, 8, 12], BRAIN, None, 16, ["bridged-contours"]),
        ([0, 4, 8, 12], {}, 2, 8, ["skipped-slices"]),
        ([0, 4, 10, 14], BRAIN, None, 8, ["skipped-slices"]),
    ],
)
def test_slices_are_as_thick_as_the_file_shows(heights, others, spacing, height, codes):
    name = writers.structure_set("a", {"GTV": stack(heights)} | others, spacing)
    assert chosen(name) == (100 * height, codes)


KEYHOLE = np.vstack([square(10, 0)[[0, 1, 2, 3, 0]], square(4, 0, 3, 3)[[0, 3, 2, 1, 0]]])


@pytest.mark.parametrize(
    ("rings", "kind", "area", "codes"),
    [
        ([square(10, 0), square(6, 0, 2, 2), square(2, 0, 4, 4)], "CLOSED_PLANAR", 68, []),
        ([square(4, 0, 0, 3), square(10, 0)], "CLOSED_PLANAR", 84, []),  # a hole at the edge
        ([square(10, 0), square(4, 0, 10, 3)], "CLOSED_PLANAR", 116, []),
        ([KEYHOLE], "CLOSED_PLANAR", 84, []),
        ([square(10, 0)], "INTERPOLATED_PLANAR", 100, []),
        ([square(10, 0), square(10, 0, 6)], "CLOSEDPLANAR_XOR", 120, []),
        ([square(10, 0), square(10, 0, 6)], "CLOSED_PLANAR", 160, ["crossing-contours"]),
        ([square(10, 0), square(10, 0, 0.03)[::-1]], "CLOSED_PLANAR", 100, ["doubled-contours"]),
        (2 * [square(10, 0), square(4, 0, 3, 3)], "CLOSED_PLANAR", 84, ["doubled-contours"]),
        ([square(10, 0), square(4, 0, 20)[:2]], "CLOSED_PLANAR", 100, ["unused-contours"]),
    ],
)
def test_contours_that_share_a_slice(rings, kind, area, codes):
    own = [writers.contour(ring + np.array([0, 0, z]), kind) for z in (0, 2) for ring in rings]
    assert chosen(writers.structure_set("a", {"GTV": own})) == (4 * area, codes)


@pytest.mark.parametrize("kind", ["POINT", "OPEN_PLANAR", "OPEN_NONPLANAR", "SPLINE"])
def test_what_encloses_nothing_is_named_once_its_structure_is_chosen(kind):
    odd = writers.contour(square(10, 4), kind)
    plan = {"GTV": stack([0, 2]), "CTV": [*stack([0, 2]), odd], "marker": [odd]}
    image = parse(Path(writers.structure_set("a", plan)))
    assert not image.warnings and not image.select(["GTV"]).warnings
    [text] = image.select(["CTV"]).warnings
    assert "'CTV'" in text and f"1 of the type {kind}" in text
    with pytest.raises(InputError, match=f"a.dcm: 'marker'.*{kind}"):
        image.select(["marker"])


def test_a_crooked_structure_spoils_only_itself():
    crooked = [*stack([0, 2]), square(10, 4)[:, [2, 0, 1]]]
    name = writers.structure_set("a", {"crooked": crooked, "GTV": stack([0, 2])})
    assert chosen(name) == (400, [])
    with pytest.raises(InputError, match="'crooked' are not in parallel planes"):
        chosen(name, "crooked")


@pytest.mark.parametrize("seed", range(5))
def test_tilted_planes_with_rounded_coordinates(seed):
    turn = Rotation.random(rng=seed)
    plan = {"GTV": [circle(10, z)[::5] for z in range(0, 20, 2)], "speck": [square(2, 30)]}
    plan = {name: [turn.apply(c).round(1) for c in own] for name, own in plan.items()}
    mask = parse(Path(writers.structure_set("a", plan))).select([*plan])
    assert mask.volume() == pytest.approx(20 * 2000 * np.sin(np.pi / 20) + 8, rel=0.01)
    assert ndimage.label(mask.data)[1] == 2 and not mask.warnings


def test_entries_that_do_not_match_the_list():
    name = writers.structure_set("a", {"GTV": stack([0, 2]), "a": stack([4]), "b": stack([6, 8])})
    with writers.edited(name) as dataset:
        del dataset.StructureSetROISequence[1:]
        dataset.ROIContourSequence[1].ReferencedROINumber = 1
    assert chosen(name) == (600, ["stray-parts"])
    assert "2 contours belong to the numbers 3" in parse(Path(name)).warnings[0]
    with writers.edited(name) as dataset:
        dataset.StructureSetROISequence.append(writers.item(ROINumber=1, ROIName="CTV"))
    with pytest.raises(InputError, match="'GTV' and 'CTV' share the number 1"):
        chosen(name)


def test_structures_in_two_frames():
    name = writers.structure_set("a", {"GTV": stack([0, 2]), "CTV": stack([0, 2])}, frame="1.2")
    with writers.edited(name) as dataset:
        dataset.StructureSetROISequence[1].ReferencedFrameOfReferenceUID = "1.3"
    image = parse(Path(name))
    assert [image.select([k]).frame_uid for k in (1, 2)] == ["1.2", "1.3"]
    assert "'GTV' and 'CTV' state different frames" in image.select([1, 2]).warnings[0]


def random_mask(rng):
    """Blobs with holes, and islands in those; specks; and empty slices."""
    shape = 16, 16, int(rng.integers(3, 24))
    noise = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0.7, 2.5))
    mask = noise > np.quantile(noise, rng.uniform(0.3, 0.9))
    k = rng.integers(shape[2])
    for margin in (2, 4, 6):
        mask[margin:-margin, margin:-margin, k] = margin != 4
    mask &= rng.random(shape[2]) < rng.choice([0.15, 0.6, 1])
    mask ^= rng.random(shape) < rng.choice([0, 0.0005, 0.01])
    mask[tuple(rng.integers(shape))] = True
    return np.pad(mask, 1)


def by_contourpy(masks, affine, rng):
    """Traced by matplotlib's library, and saved by pydicom in any order and sense."""
    digits, kind = rng.choice([1, 2, 6]), rng.choice(["CLOSED_PLANAR", "CLOSEDPLANAR_XOR"])
    plan = {name: [] for name in masks}
    for name, mask in masks.items():
        for k in rng.permutation(mask.shape[2]):
            for line in contourpy.contour_generator(z=1.0 * mask[:, :, k].T).lines(0.5):
                indices = np.insert(line[:: rng.choice([-1, 1])], 2, k, axis=1)
                points = nibabel.affines.apply_affine(affine, indices).round(digits)
                plan[name].append(writers.contour(points, str(kind)))
    stated = rng.random() < 0.3
    spacing = f"{np.linalg.norm(affine[:3, 2]):.6g}" if stated else None
    return writers.structure_set("a", plan, spacing), stated


def round_trip(seed):
    """Whether the mask came back. If not, the file must lack what the reader says it lacks."""
    rng = np.random.default_rng(seed)
    masks = {"GTV": (mask := random_mask(rng))}
    if rng.random() < 0.6:
        masks["Brain"] = np.pad(np.ones(np.subtract(mask.shape, 2), bool), 1)
    turn = Rotation.random(rng=rng).as_matrix() if rng.random() < 0.5 else np.eye(3)
    sides = [*2 * [rng.uniform(1, 2)], rng.choice([1, 1.25, 2, 2.5, 3])]
    affine = nibabel.affines.from_matvec(turn * sides, rng.uniform(-100, 100, 3))
    name, stated = by_contourpy(masks, affine, rng)
    slices = np.flatnonzero(sum(masks.values()).any(axis=(0, 1)))
    if len(slices) == 1 and not stated:
        with pytest.raises(InputError, match="No structure has two parallel planes"):
            parse(Path(name))
        return False
    found = parse(Path(name)).select(["GTV"])
    centers = nibabel.affines.apply_affine(affine, np.argwhere(np.ones_like(mask)))
    codes = {*map(code_of, found.warnings)}
    assert codes <= {"guessed-slices", "bridged-contours", "skipped-slices"}
    if np.array_equal(found.at(centers, nearest=True) > 0, mask.ravel()):
        return True
    assert not stated, f"seed {seed} gave another mask"
    if "bridged-contours" in codes:
        gaps = np.unique(np.diff(np.flatnonzero(mask.any(axis=(0, 1)))))
        assert len(gaps) == 1 and gaps[0] > 1
    elif "Brain" in masks or 1 in np.diff(slices):  # else the file is also that of thicker slices
        assert "guessed-slices" in codes and "Brain" not in masks, f"seed {seed} gave another mask"
    return False


@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_random_mask_comes_back_or_the_cause_is_named(count, tmp_path, monkeypatch):
    exact = 0
    for seed in range(count):
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(folder)
        exact += round_trip(seed)
    print(exact, "of", count)
    assert exact >= 0.85 * count


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_a_dropped_contour_fails_the_round_trip(seed, monkeypatch):
    add_entry = contours._add_entry

    def careless(roi, entry):
        add_entry(roi, entry)
        if roi.name == "GTV":
            roi.contours.remove(roi.contours[0])

    assert round_trip(seed)
    monkeypatch.setattr(contours, "_add_entry", careless)
    with pytest.raises(AssertionError, match="gave another mask"):
        round_trip(seed)
