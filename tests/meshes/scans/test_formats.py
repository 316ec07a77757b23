"""One phantom, in every format and orientation, has one size and one place, in and out."""

import itertools
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import femdiff
import meshes
from femdiff import InputError
from femdiff.storage.nifti import write_image
from meshes.scans.reading import parse
from tests.helpers import cli, summary, write
from tests.meshes.scans import writers
from tests.meshes.scans.test_brain import TENSOR, TURN

LABELS = np.zeros((7, 8, 6), "f4")
LABELS[1:6, 1:5, 1:5], LABELS[1:3, 5:7, 1:3], LABELS[3:5, 2:4, 2:5] = 1, 1, 2
AFFINE = nibabel.affines.from_matvec(np.diag([1.0, 1.5, 3]), [11.25, -7, 4])
OBLIQUE = nibabel.affines.from_matvec(Rotation.from_rotvec([0.2, -0.3, 0.25]).as_matrix()) @ AFFINE
ORDERS = [
    np.column_stack(order)
    for order in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    )
]


def reordered(data, affine, order):
    return nibabel.apply_orientation(data, order), affine @ nibabel.orientations.inv_ornt_aff(
        order, data.shape
    )


def moments(data, affine):
    """The volume and the centroid of each label."""
    places = [nibabel.affines.apply_affine(affine, np.argwhere(np.rint(data) == k)) for k in (1, 2)]
    return np.array([[len(p) * abs(np.linalg.det(affine)), *p.mean(axis=0)] for p in places])


def by_itk(path):
    """The array and the RAS affine, as SimpleITK sees a file."""
    image = sitk.ReadImage(str(path))
    corners = np.array(
        [image.TransformIndexToPhysicalPoint(i) for i in np.eye(4, 3, dtype=int).tolist()]
    )
    affine = nibabel.affines.from_matvec((corners[:3] - corners[3]).T, corners[3])
    return sitk.GetArrayFromImage(image).T, writers.LPS @ affine


@pytest.mark.parametrize("affine", [AFFINE, OBLIQUE], ids=["straight", "oblique"])
@pytest.mark.parametrize("form", writers.FORMATS)
def test_every_format_in_all_48_axis_orders(form, affine):
    wanted = moments(LABELS, affine)
    # Contours are filled on pixels of 0.25 mm, which oblique ones cut through.
    close = (
        {"rel": 0.03, "abs": 0.05}
        if form == "rt-structures" and affine is OBLIQUE
        else {"abs": 1e-3}
    )
    for k, order in enumerate(ORDERS):
        image = parse(Path(writers.FORMATS[form](f"a{k}", *reordered(LABELS, affine, order))))
        found = moments(image.data, image.affine)
        assert not image.warnings and found[:, 0] == pytest.approx(wanted[:, 0], **close)
        assert found[:, 1:] == pytest.approx(wanted[:, 1:], abs=close["abs"])
        write_image(Path("out.nii.gz"), image, image.data)
        assert moments(*by_itk("out.nii.gz")) == pytest.approx(found, abs=1e-3)


CASE = """
units = {{length = "cm", time = "day"}}
model = {{p = 0.5, diffusivity = 1e-9}}
domain = {{labels = "{0}", white_labels = [2], grey_labels = [1]}}
initial = {{segmentation = "{0}", core_labels = [2], oedema_labels = [1]}}
follow_up.segmentation = "{0}"
time.end = 1
output.report = false
"""


@pytest.mark.parametrize("form", ["analyze", "minc2", "nrrd", "mhd", "series", "rt-structures"])
@pytest.mark.slow
def test_a_run_writes_where_its_input_lies(form):
    affine = AFFINE if form == "rt-structures" else OBLIQUE
    name = writers.FORMATS[form]("scan", *reordered(LABELS, affine, ORDERS[29]))
    cli("run", write("c.toml", CASE.format(name)), "--out", "out", ranks=1 + (form == "series"))
    assert summary("out")["follow_up"]["core"]["dice"] == 1
    assert moments(*by_itk("out/segmentation.nii.gz")) == pytest.approx(
        moments(LABELS, affine), abs=1e-3
    )


TILTED = AFFINE @ [[1, 0, 0, 0], [0, 1, 0.4, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("sform", [OBLIQUE, TILTED], ids=["turned", "sheared"])
@pytest.mark.parametrize("codes", [(1, 1), (2, 1), (4, 2), (0, 1)])
def test_a_result_lies_on_its_input_whichever_form_a_program_trusts(kind, sform, codes):
    for name, own in (("a.nii", kind), ("for-itk.nii", nibabel.Nifti1Image)):
        image = own(LABELS, None)
        image.set_sform(sform, codes[0])
        image.set_qform(AFFINE, codes[1])
        nibabel.save(image, name)
    write_image(Path("out.nii.gz"), meshes.read_image("a.nii"), LABELS)
    assert by_itk("out.nii.gz")[1] == pytest.approx(by_itk("for-itk.nii")[1], abs=1e-4)
    assert nibabel.load("out.nii.gz").affine == pytest.approx(
        sform if codes[0] else AFFINE, abs=1e-4
    )


@pytest.mark.parametrize("form", ["series", "enhanced", "nrrd-ras"])
@pytest.mark.parametrize("lean", [0.4, -0.25, 1e-3])
def test_results_from_a_tilted_gantry_open_in_itk(form, lean):
    tilted = OBLIQUE @ [[1, 0, 0, 0], [0, 1, lean, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    scan = parse(Path(writers.FORMATS[form]("a", LABELS, tilted)))
    write_image(Path("labels.nii"), scan, LABELS.astype("u1"))
    found, wanted = moments(*by_itk("labels.nii")), moments(LABELS, tilted)
    assert found[:, 0] == pytest.approx(wanted[:, 0], rel=1e-4)
    assert found[:, 1:] == pytest.approx(wanted[:, 1:], abs=0.75)  # half a voxel
    write_image(Path("density.nii"), scan, LABELS)
    data, affine = by_itk("density.nii")
    middles = [
        nibabel.affines.apply_affine(matrix, ndimage.center_of_mass(values))
        for values, matrix in ((data, affine), (LABELS, tilted))
    ]
    assert data.sum() == pytest.approx(LABELS.sum())
    assert middles[0] == pytest.approx(middles[1], abs=0.01)


@pytest.mark.parametrize("orient", range(5))
def test_analyze_without_its_mat_file(orient):
    image = nibabel.AnalyzeImage(LABELS, None)
    image.header["orient"] = bytes([orient])
    nibabel.save(image, "a.img")
    found, codes = meshes.read_image("a.hdr"), ["LAS", "LSA", "ASL", "LPS", "LIA"][orient]
    assert "".join(nibabel.aff2axcodes(found.affine)) == codes and codes in found.warnings[0]


def test_nrrd_spaces_and_units():
    metres = np.diag([1e-3] * 3 + [1]) @ OBLIQUE
    name = writers.nrrd(
        "a", LABELS, metres, "left-anterior-superior", more='space units: "m" "m" "m"\n'
    )
    assert parse(Path(name)).affine == pytest.approx(OBLIQUE)
    Path(name).write_bytes(
        Path(name).read_bytes().replace(b"left-anterior-superior", b"3D-right-handed")
    )
    assert "no anatomical space" in parse(Path(name)).warnings[0]


@pytest.mark.parametrize("values", [(1, 2), (1, 1), None], ids=["distinct", "repeated", "old"])
def test_slicers_overlapping_segments(values):
    more = "".join(
        f"Segment{k}_ID:=s{k}\nSegment{k}_Name:={name}\n"
        + (f"Segment{k}_Layer:={k}\nSegment{k}_LabelValue:={values[k]}\n" if values else "")
        for k, name in enumerate(["Whole tumour", "Core"])
    )
    layers = np.stack([LABELS > 0, LABELS == 2], axis=-1) * np.array(values or 1)
    image = meshes.read_image(writers.nrrd("a.seg", layers, OBLIQUE, more=more))
    assert np.array_equal(image.data, LABELS) and bool(image.warnings) == (values != (1, 2))
    assert np.array_equal(image.select(["whole tumour"]).data, LABELS > 0)
    with pytest.raises(InputError, match="Did you mean 'Core'"):
        femdiff.Segmentation(image, ["cor"]).require_tumour()


@pytest.mark.parametrize("dimension", [3, 4])
def test_slicers_early_segmentations_start_at_their_extent(dimension):
    name = writers.early_slicer("a.seg", LABELS == 2, OBLIQUE, (3, 1, 2), dimension)
    image = meshes.read_image(name).select(["GTV"])
    assert [image.volume(), *image.middle()] == pytest.approx(moments(LABELS, OBLIQUE)[1])
    assert not image.warnings


@pytest.mark.parametrize("kind", ["3D-matrix", "3D-symmetric-matrix", "3D-masked-symmetric-matrix"])
def test_slicers_tensors_in_their_measurement_frame(kind):
    frame = writers.LPS[:3, :3] @ TURN  # the columns are the frame's axes, in the file's LPS
    stored = TURN.T @ TENSOR @ TURN
    upper = stored[np.triu_indices(3)]
    values = {"3D-matrix": stored.ravel(), "3D-symmetric-matrix": upper}.get(kind, [1, *upper])
    more = f"measurement frame: {' '.join(f'({x},{y},{z})' for x, y, z in frame.T)}\n"
    name = writers.nrrd(
        "t", np.tile(values, (*LABELS.shape, 1)), OBLIQUE, "left-posterior-superior", kind, more
    )
    brain = meshes.brain(*(meshes.Image(0 * LABELS + k, OBLIQUE) for k in (1, 0)), tensor=name)
    found = femdiff.Model(femdiff.PowerLaw(0)).conductivity_on(brain)
    assert not brain.warnings and np.abs(found - TENSOR).max() < 1e-5


def test_a_series_by_any_of_its_files_and_with_a_tilted_gantry():
    writers.series("scan", LABELS, TILTED), writers.rt_dose("scan/plan", LABELS, AFFINE)
    shutil.copy("scan/IM1", "scan/IM1 (copy)"), write("scan/notes.txt", "no DICOM")
    image = parse(Path("scan/IM3"))
    assert image.affine == pytest.approx(TILTED) and np.array_equal(image.data, LABELS)
    with pytest.raises(InputError, match=r"2 DICOM series.*CT '' in IM0; RTDOSE '' in plan\.dcm"):
        parse(Path("scan"))
    Path("scan/IM0").unlink()
    with pytest.raises(InputError, match="from 3 to 6 mm apart"):
        parse(Path("scan/IM3"))


@pytest.mark.slow
def test_a_changed_slice_stops_a_restart():
    case = write("c.toml", CASE.format(writers.series("scan", LABELS, AFFINE) + "/IM0"))
    femdiff.run(case, "out")
    Path("scan/IM4").write_bytes(Path("scan/IM4").read_bytes()[:-2] + b"\1\1")
    with pytest.raises(InputError, match="the case has changed"):
        femdiff.run(case, "out", restart=True)


def test_a_dose_on_uneven_planes():
    ramp = np.indices(LABELS.shape)[2] * 1.0
    image = parse(Path(writers.rt_dose("a", ramp, AFFINE, planes=[0, 1, 3, 5])))
    assert image.affine == pytest.approx(AFFINE) and image.data == pytest.approx(ramp)


def circle(radius, z, x=0):
    turns = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    return np.column_stack([x + radius * np.cos(turns), radius * np.sin(turns), 0 * turns + z])


def test_contours_with_holes_gaps_and_slices_of_two_thicknesses():
    heights = [0, 2, 4, 30, 32, 34]
    tube = [circle(r, z, 5) for z in heights for r in (10, 4)]
    image = parse(Path(writers.structure_set("a", {"tube": tube, "point": []})))
    assert moments(2 * image.data - (np.indices(image.shape)[2] > 5) * image.data, image.affine)[
        1
    ] == pytest.approx([np.pi * 84 * 6, 5, 0, 2], rel=5e-3, abs=0.01)
    assert image.data.sum() * np.prod(image.voxel_size) == pytest.approx(np.pi * 84 * 12, rel=5e-3)
    assert "labels [2]; it has {1: 'tube'}" in image.absent_labels(["point"])
    rod = parse(
        Path(writers.structure_set("b", {"rod": [circle(8, z) for z in (0, 1, 2, 5, 8, 11)]}))
    )
    assert rod.data.sum() * np.prod(rod.voxel_size) == pytest.approx(np.pi * 64 * 13, rel=5e-3)


@pytest.mark.parametrize(
    "form", ["minc2", "nrrd", "nrrd-ras", "mha", "mhd", "series", "rt-dose", "rt-structures"]
)
def test_a_file_that_was_cut_is_refused(form):
    name = writers.FORMATS[form]("a", LABELS, AFFINE)
    file = Path({"mhd": "a.raw", "series": "a/IM2"}.get(form, name))
    file.write_bytes(file.read_bytes()[: -40 if form != "rt-structures" else -2000])
    with pytest.raises(InputError, match=name):
        meshes.read_image(name)


def test_a_compression_that_only_itk_decodes():
    writer = sitk.ImageFileWriter()
    writer.SetFileName("a.dcm"), writer.UseCompressionOn(), writer.SetCompressor("JPEG")
    writer.KeepOriginalImageUIDOn()
    image = writers.itk_image(LABELS[:, :, 2:3].astype("i2"), OBLIQUE)
    for key, value in {"0008|0060": "CT", "0028|1052": "-1000", "0028|1053": "1"}.items():
        image.SetMetaData(key, value)
    writer.Execute(image)
    assert "JPEG Lossless" in writers.pydicom.dcmread("a.dcm").file_meta.TransferSyntaxUID.name
    found = parse(Path("a.dcm"))
    assert np.array_equal(found.data, LABELS[:, :, 2:3])
    assert found.affine[:, [0, 1, 3]] == pytest.approx(OBLIQUE[:, [0, 1, 3]], abs=1e-4)


def test_a_structure_is_the_same_whatever_else_the_plan_holds():
    plan = {
        "GTV": [circle(5, z) for z in range(0, 10, 2)],
        "between": [circle(3, z, 20) for z in np.arange(0.2, 10)],
        "sagittal": [circle(5, x)[:, [2, 0, 1]] for x in (1, 2, 3)],
        "Body": [circle(120, round(z, 1)) for z in np.arange(-100, 100, 1.25)],
        "one plane": [circle(5, 3)],
    }
    image = meshes.read_image(writers.structure_set("a", plan), millimetre=0.1)
    for name, volume in (("GTV", 250), ("sagittal", 75), ("Body", 120**2 * 200)):
        mask = image.select([name])
        assert mask.data.sum() * np.prod(mask.voxel_size) == pytest.approx(
            np.pi * volume / 1e3, rel=0.01
        )
    assert image.select(["one plane"]).middle() == pytest.approx([0, 0, 0.3], abs=1e-3)
