"""One anatomy, saved in many ways, must give one tumour in world coordinates."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import femdiff
import meshes
from femdiff import Gaussian, InputError, Model, Output, PowerLaw, solve
from tests.helpers import cli, phantom, save_image, write

WHITE, GREY, AFFINE = phantom()
SEED = np.array([8, -1, 3.0])
PROBES = SEED + np.random.default_rng(10).uniform(-4, 4, (30, 3))
TURN = Rotation.from_rotvec([0.4, -0.3, 0.6]).as_matrix()


def grow(domain, turn=None, **options):
    turn = np.eye(3) if turn is None else turn
    model = Model(femdiff.ContactLaw(0.8, "fcc", 0.13), 0.025)
    result = solve(model, domain, initial=Gaussian(turn @ SEED, 2.5, 0.5), times=60, **options)
    return np.array([domain.measure / 1e4, result.mass / 1e3, *result.sample(PROBES @ turn.T)])


@pytest.fixture(scope="module")
def reference():
    return grow(meshes.brain(meshes.Image(WHITE, AFFINE), meshes.Image(GREY, AFFINE)))


def reoriented(data, code):
    image = nibabel.Nifti1Image(data.astype("f4"), AFFINE)
    return image.as_reoriented(nibabel.orientations.axcodes2ornt(code))


def with_bad_qform(data):
    image = nibabel.Nifti1Image(data, AFFINE)
    image.set_qform(np.diag([-1.5, 1.5, 1.5, 1]), 1)
    return image


def in_qform_and_metres(data):
    image = nibabel.Nifti1Image(data, None)
    image.set_qform(np.diag([1e-3] * 3 + [1]) @ AFFINE, 1)
    image.header.set_xyzt_units("meter")
    return image


def thin_slices(data):
    affine = AFFINE @ [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, -0.25], [0, 0, 0, 1]]
    return nibabel.Nifti1Image(data.repeat(2, axis=2), affine)


FORMS = {  # how each map is saved, the warning, and the tolerance
    "flipped": (lambda d: reoriented(d, "LAS"), None, 1e-5),
    "permuted": (lambda d: reoriented(d, "ILP"), None, 1e-5),
    "mgz": (
        lambda d: nibabel.MGHImage(reoriented(d, "LIA").dataobj, reoriented(d, "LIA").affine),
        None,
        1e-5,
    ),
    "nifti2": (lambda d: nibabel.Nifti2Image(d[..., None], AFFINE), None, 1e-5),
    "bytes": (
        lambda d: nibabel.Nifti1Image((255 * d).round().astype("u1"), AFFINE),
        "0 to 255",
        1e-3,
    ),
    "percent": (lambda d: nibabel.Nifti1Image(100 * d, AFFINE), "0 to 100", 1e-5),
    "nan": (lambda d: nibabel.Nifti1Image(np.where(d, d, np.nan), AFFINE), "NaN", 1e-5),
    "qform": (with_bad_qform, "The sform was used", 1e-5),
    "metres": (in_qform_and_metres, None, 1e-5),
    "thin slices": (thin_slices, None, 2e-2),  # another mesh, so another discretisation error
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_anatomy(form, reference):
    save, warning, tolerance = FORMS[form]
    names = [f"{name}.{'mgz' if form == 'mgz' else 'nii.gz'}" for name in "wg"]
    for name, data in zip(names, (WHITE, GREY), strict=True):
        nibabel.save(save(data), name)
    domain = meshes.brain(*names)
    assert warning in domain.warnings[0] if warning else not domain.warnings
    found = grow(domain, out="out", output=Output(report=False))
    assert found == pytest.approx(reference, abs=tolerance)
    image, source = nibabel.load("out/density.nii.gz"), nibabel.load(names[0])
    assert image.shape == tuple(source.shape[:3]) and np.allclose(image.affine, source.affine)
    back = meshes.read_image("out/density-t0.nii.gz")
    assert back.centers(np.unravel_index(back.data.argmax(), back.shape)) == pytest.approx(
        SEED, abs=1.6
    )


def test_oblique_affine(reference):
    affine = nibabel.affines.from_matvec(TURN) @ AFFINE
    domain = meshes.brain(save_image("w.nii", WHITE, affine), save_image("g.nii", GREY, affine))
    assert grow(domain, TURN) == pytest.approx(reference, abs=1e-5)


def test_maps_on_different_grids(reference):
    nibabel.save(reoriented(GREY, "PIR").slicer[1:], "g.nii")
    domain = meshes.brain(save_image("w.nii", WHITE, AFFINE), "g.nii")
    assert "resampled" in domain.warnings[0] and grow(domain) == pytest.approx(reference, abs=1e-5)


def test_labels_match_their_maps():
    labels = np.where(WHITE + GREY > 0, np.where(WHITE > 0.5, 41, 3), 0)
    maps = meshes.brain(*(meshes.Image(1.0 * (labels == k), AFFINE) for k in (41, 3)))
    domain = meshes.brain(
        labels=save_image("l.nii", labels, AFFINE), white_labels=[2, 41], grey_labels=[3]
    )
    assert "labels [2]" in domain.warnings[0] and grow(domain) == pytest.approx(grow(maps))
    with pytest.raises(InputError, match="give a label map as labels"):
        meshes.brain("l.nii", "l.nii")
    with pytest.raises(InputError, match="whole numbers"):
        meshes.brain(labels=save_image("w.nii", WHITE, AFFINE), white_labels=[1])


@pytest.mark.parametrize(("spacing", "tolerance"), [(0.75, 0.02), (2, 0.06)])
def test_spacing_keeps_the_anatomy(spacing, tolerance, reference):
    domain = meshes.brain(meshes.Image(WHITE, AFFINE), meshes.Image(GREY, AFFINE), spacing=spacing)
    assert domain.spacing == pytest.approx(spacing) and not domain.warnings
    assert grow(domain) == pytest.approx(reference, abs=tolerance)


@pytest.mark.parametrize("plane", [8, 9, 10])
def test_a_bridged_fissure_is_announced(plane):
    white = np.ones((18, 12, 12))
    white[plane] = 0
    maps = meshes.Image(white, np.eye(4)), meshes.Image(0 * white, np.eye(4))
    assert "bridges fissures" in meshes.brain(*maps, spacing=3).warnings[0]
    for spacing in (None, 0.5):
        domain = meshes.brain(*maps, spacing=spacing)
        result = solve(Model(PowerLaw(0)), domain, initial=lambda x: x[0] < 5, times=50)
        assert not domain.warnings and not result.density()[result.points[:, 0] > plane].any()


def test_a_slice_is_a_2d_domain():
    save_image("w.nii", WHITE, AFFINE), save_image("g.nii", GREY, AFFINE)
    case = """
units = {length = "cm", time = "day"}
model = {p = 0.5, diffusivity = "0.02 mm^2/day"}
domain = {white = "w.nii", grey = "g.nii", slice = {z = "3 mm"}}
initial = {shape = "gaussian", center = [0.6, -0.1, 0.3], width = 0.2}
time.end = 10
"""
    result = femdiff.run(write("case.toml", case), "out")
    layer = (WHITE + GREY)[:, :, 11] >= 0.5
    assert result.summary["measure"] == pytest.approx(layer.sum() * 0.15**2)
    assert result.summary["case"]["model"]["law"] == "hex"
    image = nibabel.load("out/density.nii.gz").get_fdata()
    assert np.count_nonzero(image) == np.count_nonzero(image[:, :, 11])
    assert image.sum() == pytest.approx(result.mass / 0.15**2)


TENSOR = Rotation.from_rotvec([0.5, 0.8, -0.4]).as_matrix()
TENSOR = TENSOR @ np.diag([2.5, 0.25, 0.25]) @ TENSOR.T  # 10 to 1, of trace 3
ORDERS = {
    "fsl": ([0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]),
    "mrtrix": ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]),
    "ants": ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]),
    "dipy": ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]),
}


def tensor_brain(convention, sign, change=None, size=26):
    axes = TURN * [sign, 1, 1]
    affine = nibabel.affines.from_matvec(axes * [1, 1.1, 0.9])
    affine[:3, 3] = -affine[:3, :3].sum(axis=1) * (size - 1) / 2
    frame = np.eye(3) if convention == "mrtrix" else axes.copy()
    if convention in ("fsl", "dipy") and sign > 0:
        frame[:, 0] *= -1
    data = np.tile(7e-4 * (frame.T @ TENSOR @ frame)[ORDERS[convention]], (size, size, size, 1))
    if change:
        change(data)
    save_image("t.nii", data if convention in ("fsl", "mrtrix") else data[:, :, :, None], affine)
    maps = (meshes.Image(np.full((size,) * 3, k), affine) for k in (1.0, 0.0))
    return meshes.brain(*maps, tensor="t.nii", tensor_convention=convention)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("convention", ORDERS)
def test_covariance_grows_with_the_tensor(convention, sign):
    domain = tensor_brain(convention, sign)
    assert len(domain.warnings) == (convention == "dipy")
    model = Model(femdiff.ContactLaw(0.5, "fcc", 0.1))
    result = solve(model, domain, initial=Gaussian([0, 0, 0], 2), times=5)
    before, after = (
        np.cov(domain.points.T, aweights=domain.weights * result.density(t), ddof=0) for t in (0, 5)
    )
    assert after - before == pytest.approx(2 * 0.1 * 5 * TENSOR, abs=5e-3)


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_bounds_hold_at_an_anisotropy_of_ten(p):
    domain, model = (
        tensor_brain("mrtrix", 1, size=14),
        Model(femdiff.ContactLaw(p, "fcc", 0.1), 0.05),
    )
    result = solve(model, domain, initial=lambda x: (x**2).sum(axis=0) < 12, times=20)
    assert result.series["min"].min() >= 0 and result.series["max"].max() <= 1
    assert result.summary["mass_moved"] > 0 and result.summary["budget"]["error"] < 1e-12


def test_bad_tensors_are_repaired_and_counted():
    def spoil(data):
        data[0, 0, :3], data[1, 0, :2], data[2, 0, 0] = [1, 1, -0.2, 0, 0, 0], 0, np.nan

    domain = tensor_brain("mrtrix", 1, spoil, size=6)
    assert "3 tensors in the tissue were not positive" in domain.warnings[1]
    assert "3 voxels of tissue have no tensor" in domain.warnings[2]
    tensors = Model(PowerLaw(0)).conductivity_on(domain)
    assert np.linalg.eigvalsh(tensors).min() > 0 and np.einsum("nii->n", tensors) == pytest.approx(
        3
    )
    with pytest.raises(InputError, match=r"ants writes \(X, Y, Z, 1, 6\)"):
        meshes.brain(
            domain.tissue.white, domain.tissue.grey, tensor="t.nii", tensor_convention="ants"
        )


def dice(first, second):
    a, b = (nibabel.load(f"{out}/density.nii.gz").get_fdata() >= 0.16 for out in (first, second))
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def test_smooth_and_voxel_meshes_give_one_tumour():
    voxels = meshes.brain(meshes.Image(WHITE, AFFINE), meshes.Image(GREY, AFFINE))
    smooth = meshes.smooth_brain(voxels, 1.2, fine_center=SEED, fine_radius=9, far_spacing=3)
    near = np.linalg.norm(smooth.midpoints() - SEED, axis=1)
    even = meshes.smooth_brain(voxels, 1.2)
    assert smooth.sizes()[near < 8].mean() == pytest.approx(even.spacing, rel=0.15)
    assert smooth.cell_count < 0.7 * even.cell_count
    assert smooth.measure == pytest.approx(voxels.measure, rel=0.03) and not smooth.warnings
    for out, domain in (("voxels", voxels), ("smooth", smooth)):
        grow(domain, out=out, output=Output(report=False))
    assert dice("voxels", "smooth") > 0.9


def test_a_smooth_mesh_needs_no_margin_around_the_tissue():
    def cube(margin):
        affine = np.diag([2, 2, 2, 1])
        affine[:3, 3] = -2 * margin
        white = meshes.Image(np.pad(np.ones((10, 10, 10)), margin), affine)
        return meshes.smooth_brain(meshes.brain(white, white.with_data(0 * white.data)), 5)

    filled, framed = cube(0), cube(5)
    assert filled.measure == pytest.approx(framed.measure, rel=0.01)
    assert filled.extent == pytest.approx(framed.extent, abs=0.05)


def test_a_smooth_mesh_that_loses_volume_says_so():
    white = meshes.Image(np.pad(np.ones((20, 20, 20)), 10), np.eye(4))
    voxels = meshes.brain(white, white.with_data(0 * white.data))
    fine, coarse = (meshes.smooth_brain(voxels, spacing) for spacing in (1.5, 5))
    assert fine.measure == pytest.approx(20**3, rel=0.1) and not fine.warnings
    [text] = coarse.warnings
    assert coarse.measure < 0.9 * 20**3 and f"has {coarse.measure / 20**3:.0%} of the" in text


@pytest.mark.long
def test_smooth_atlas():
    for out in ("false", "true"):
        cli("demo", "glioma", "--set", f"domain.smooth={out}", "--out", out, ranks=2, timeout=900)
    print("Dice", dice("false", "true"))
    assert dice("false", "true") > 0.9


def test_tissue_on_any_mesh():
    brain = meshes.brain(meshes.Image(WHITE, AFFINE), meshes.Image(GREY, AFFINE))
    inside = meshes.with_tissue(meshes.box([6, 2, 2], 1), brain)
    assert not inside.warnings and Model(PowerLaw(0)).motility_on(inside)[-1] == 1
    assert "of the mesh overlaps" in meshes.with_tissue(meshes.ball(40, 8), brain).warnings[0]
    with pytest.raises(InputError, match="units and registration"):
        meshes.with_tissue(meshes.ball(900, 200, core=700), brain)


@pytest.mark.parametrize("name", ["cut.nii", "cut.nii.gz", "series.nii"])
def test_a_bad_scan_exits_2_on_two_ranks(name):
    save_image(name, np.stack([WHITE, GREY], axis=-1) if name == "series.nii" else WHITE, AFFINE)
    if "cut" in name:
        Path(name).write_bytes(Path(name).read_bytes()[:900])
    case = "units = {length = 'mm', time = 'd'}\nmodel.p = 1\ntime.end = 1\n"
    case += f"domain = {{white = '{name}', grey = '{name}'}}"
    done = cli("run", write("case.toml", case), ranks=2, status=2, timeout=60)
    assert name in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.filterwarnings("ignore")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(st.integers(0, 347), st.integers(0, 255))
def test_a_changed_header_is_read_or_refused_clearly(place, byte):
    data = bytearray(nibabel.Nifti1Image(np.ones((3, 4, 5), "f4"), AFFINE).to_bytes())
    data[place] = byte
    Path("x.nii.gz").write_bytes(gzip.compress(data))
    try:
        outcome = meshes.read_image("x.nii.gz")
    except InputError as error:
        outcome = str(error)
    assert "x.nii.gz" in outcome if isinstance(outcome, str) else np.isfinite(outcome.data).all()
