"""A microscope's pictures, as a start and as data."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import femdiff
from femdiff import InputError
from femdiff.inference.assays.estimation import read_assays
from femdiff.inference.assays.pooling import Pooling
from tests.helpers import table, write

CASE = """
units = {length = "um", time = "h"}
model = {p = 0.8, diffusivity = 500, capacity = 1}
domain = {shape = "box", size = [400, 200], spacing = 10}
fit = {free = ["diffusivity"], axes = ["x", "y"], bin = 40}
time.end = 1
"""
# Three times of 100 rows and 200 columns, in which a block at the top left grows to the right.
MASKS = np.array([np.outer(np.arange(100) < 40, np.arange(200) < k) for k in (60, 80, 100)])
BYTES = MASKS.astype(np.uint8) * 255
STACK = {"photometric": "minisblack"}
OME = {"axes": "TYX", "PhysicalSizeX": 2000, "PhysicalSizeY": 2, "PhysicalSizeXUnit": "nm"}
BY_HAND = {"fit.pixel": 2, "fit.frame_interval": 6}


def case(keys):
    return femdiff.read_case(write("c.toml", CASE), keys)


def read(data, keys=None):
    found = femdiff.check(case(keys), data=data)
    rows = np.loadtxt(found["tidy"], delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    return rows, found["warnings"]


def imagej(name):
    notes = {"axes": "TYX", "unit": "micron", "finterval": 360, "tunit": "min"}
    tifffile.imwrite(name, BYTES, imagej=True, resolution=(0.5, 0.5), metadata=notes)


def ome(name):
    stamps = {"Plane": {"DeltaT": [0.2, 21600.2, 43200.2]}}
    tifffile.imwrite(name, BYTES, ome=True, compression="zlib", metadata=OME | stamps, **STACK)


def floats(name):
    tifffile.imwrite(name, MASKS.astype(np.float32), **STACK)


def lzw(name):
    first, *others = map(Image.fromarray, BYTES)
    first.save(name, save_all=True, append_images=others, compression="tiff_lzw", dpi=(72, 72))


@pytest.mark.parametrize(
    ("writer", "keys"), [(imagej, {}), (ome, {}), (floats, BY_HAND), (lzw, BY_HAND)]
)
def test_a_stack_has_its_scales_and_its_axes(writer, keys):
    writer("well.tif")
    rows, warnings = read("well.tif", keys)
    time, x, y, density = rows.T
    assert np.unique(time) == pytest.approx([0, 6, 12]) and not warnings
    assert density == pytest.approx(1.0 * (x < 120 + time * 40 / 6) * (y < 80))


def test_single_pictures_are_the_times_of_one_well():
    names = ["t0.png", "t6.png", "t12.png"]
    for name, mask in zip(names, BYTES, strict=True):
        Image.fromarray(mask).convert("RGBA").save(name, dpi=(12700, 12700))
    imagej("well.tif")
    assert read(names, {"fit.frame_interval": 6})[0] == pytest.approx(read("well.tif")[0])
    with pytest.raises(InputError, match="not in the order of their names"):
        read(sorted(names), {"fit.frame_interval": 6})
    rows = read(sorted(names), {"fit.times": [0, "0.5 day", 6]})[0]
    assert rows[rows[:, 0] == 12, 3].sum() == pytest.approx(10)


def test_each_label_is_one_cell_whatever_its_size():
    frames = np.zeros((3, 100, 200), np.uint16)
    for k, size in enumerate((2, 5, 9), 1):
        frames[:, 10 : 10 + size, 30 * k : 30 * k + size] = 1000 * k
    tifffile.imwrite("cells.tif", frames, **STACK)
    rows = read("cells.tif", BY_HAND | {"model.capacity": 1e-3})[0]
    assert rows[:, 3].sum() * 40**2 == pytest.approx(9)


def test_an_inverted_display_changes_no_value():
    frames = [Image.fromarray(~each) for each in BYTES]  # Pillow inverts them as it writes
    keys = {"save_all": True, "append_images": frames[1:], "tiffinfo": {262: 0}}
    for compression in ("raw", "tiff_lzw"):
        frames[0].save(f"{compression}.tif", compression=compression, **keys)
    assert np.array_equal(tifffile.imread("raw.tif"), BYTES)
    assert np.array_equal(read("raw.tif", BY_HAND)[0], read("tiff_lzw.tif", BY_HAND)[0])


def test_wells_share_their_squares_and_lose_none():
    rng = np.random.default_rng(0)
    for count in (900, 1500):
        frames = np.zeros((3, 100 * 200), np.uint16)
        for frame in frames:
            frame[rng.choice(len(frame), count, replace=False)] = np.arange(count) + 1
        tifffile.imwrite(f"{count}.tif", frames.reshape(3, 100, 200), **STACK)
    keys = BY_HAND | {"fit.bin": None, "model.capacity": 0.02}
    assays, understood = read_assays(case(keys), [Path("900.tif"), Path("1500.tif")])
    kept = len(assays[""].data.time) + len(assays[""].first.time)
    assert kept == len(understood.tidy()["density"]) and len(Pooling(assays[""]).replicates) == 2


@pytest.mark.parametrize("center", [None, [261, 81]])
def test_shells_lie_around_the_spheroid(center):
    radii = np.hypot(*(np.indices((100, 200)).T - [40, 130]).T)
    tifffile.imwrite("ball.tif", np.array([radii < r for r in (20, 25, 30)], np.uint8), **STACK)
    keys = {"domain": {"shape": "disk", "radius": 70, "spacing": 2}, "fit.center": center}
    keys |= BY_HAND | {"fit.axes": None, "fit.bin": 10}
    rows = read_assays(case(keys), [Path("ball.tif")])[0][""].first
    assert rows.value == pytest.approx(1.0 * (rows.position < 40), abs=0.03)


def test_stacks_are_conditions_by_their_files():
    imagej("control.tif")
    ome("drug.ome.tif")
    found = femdiff.check(case({"fit.conditions": "file"}), data=["control.tif", "drug.ome.tif"])
    assert [each["conditions"] for each in found["tables"]] == [["control.tif"], ["drug.ome.tif"]]


def test_a_key_that_contradicts_the_file_is_warned_of():
    imagej("well.tif")
    assert "well.tif says 2." in read("well.tif", {"fit.pixel": 1.9})[1][0]
    assert "well.tif says 6." in read("well.tif", {"fit.frame_interval": 5})[1][0]
    assert "well.tif says 6." in read("well.tif", {"fit.times": [0, 2, 4]})[1][0]
    assert not read("well.tif", {"fit.times": [1, 7, 13]})[1]


@pytest.mark.parametrize(
    ("frames", "options", "keys", "message"),
    [
        (BYTES, STACK, {"fit.frame_interval": 6}, "does not tell the size of a pixel"),
        (BYTES, STACK | {"resolution": (300, 300), "resolutionunit": 2}, {}, "size of a pixel"),
        (BYTES, STACK, {"fit.pixel": 2}, "does not tell when"),
        (BYTES, STACK, {"fit.pixel": 2, "fit.times": [0, 1]}, "has 3 pictures"),
        (BYTES, STACK, BY_HAND | {"fit.weighted": True}, "is for tables"),
        (BYTES, {"imagej": True, "metadata": {"axes": "CYX"}}, BY_HAND, "one channel"),
        (np.moveaxis(BYTES, 0, 2), {}, BY_HAND, "in colour"),
        (BYTES // 255 + 1, STACK, BY_HAND, "background is not known"),
        (BYTES, STACK, BY_HAND | {"fit.axes": None, "output.profile": "radius"}, "strips in a box"),
        (np.where(MASKS, np.nan, 0), STACK, BY_HAND, "no finite number"),
        (np.random.default_rng(0).integers(0, 99, BYTES.shape, "u1"), STACK, BY_HAND, "Segment it"),
    ],
)
def test_nothing_is_guessed(frames, options, keys, message):
    tifffile.imwrite("well.tif", frames, **options)
    with pytest.raises(InputError, match=message):
        read("well.tif", keys)


def test_a_damaged_picture_is_named():
    with pytest.raises(InputError, match=r"cut\.png.*cannot be read"):
        read(write("cut.png", "PNG"), BY_HAND)


@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
def test_a_mask_is_a_start(name):
    """With stripes that are finer than the mesh."""
    Image.fromarray(MASKS[0] & (np.arange(200) % 5 > 0)).save(name)
    keys = {"initial": {"image": name, "pixel": 2, "value": 0.5}, "output.report": False}
    result = femdiff.run(case(keys), "out")
    assert table("out/series.csv")["mass"][0] == pytest.approx(0.5 * 0.8 * 120 * 80)
    assert result.sample([[50, 40], [50, 160], [300, 40]], 0) == pytest.approx([0.4, 0, 0])
    with pytest.raises(InputError, match=r"Give it as initial\.pixel"):
        femdiff.check(case({"initial.image": name}))
    with pytest.raises(InputError, match="is flat"):
        femdiff.check(case(keys | {"domain.size": [400]}))
