"""Surface files, and the frames that they state."""

import gzip
import itertools
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import meshes
from tests.helpers import write
from tests.meshes.files import samples
from tests.meshes.files.checks import box_of, load, said
from tests.meshes.files.samples import CORNERS, TRIANGLES

SURFACES = {
    "a.obj": (samples.OBJ.encode(), "floor"),
    "a.off": (samples.OFF.encode(), None),
    "a.ply": (samples.ply("ascii"), 1),
    "b.ply": (samples.ply("binary_little_endian"), 1),
    "c.ply.gz": (gzip.compress(samples.ply("binary_big_endian")), 1),
}


@pytest.mark.parametrize("name", SURFACES)
def test_surfaces_with_concave_faces_and_groups(name):
    data, floor = SURFACES[name]
    Path(name).write_bytes(data)
    domain = meshes.read_mesh(name)
    assert (
        domain.measure == pytest.approx(6)
        and said(domain)
        and load(name).measure == pytest.approx(22)
    )
    assert not floor or np.array_equal(domain.boundary(floor), domain.points[:, 2] == 0)


def test_the_solids_of_an_stl_file():
    domain = meshes.read_mesh(write("a.stl", samples.STL))
    assert domain.measure == pytest.approx(1) and domain.boundary("floor").sum() == 4


@pytest.mark.parametrize("form", ["stl", "stl_ascii", "ply", "obj", "off"])
def test_surfaces_that_trimesh_writes(form):
    import trimesh

    ring = trimesh.creation.torus(3, 1, 9, 7).apply_translation([5, 6, 7])
    ring.visual.face_colors, name = [200, 0, 0, 255], f"a.{form[:3]}"
    assert len(ring.vertex_normals) and ring.export(name, form)
    domain = meshes.read_mesh(name)
    assert domain.measure == pytest.approx(ring.volume, rel=1e-6) and said(domain)
    assert domain.extent == pytest.approx(ring.bounds, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.obj", b"# exported", b"# 3D Slicer output. SPACE=LPS"),
        ("a.ply", b"comment x", b"comment SPACE=LPS"),
    ],
)
def test_surfaces_in_lps(name, old, new):
    Path(name).write_bytes(SURFACES[name][0].replace(old, new))
    assert box_of(load(name)) == [[-2, -2, 0], [0, 0, 2]]


ORDERS = [
    np.eye(3)[list(p)] * s
    for p in itertools.permutations(range(3))
    for s in itertools.product((1, -1), repeat=3)
]


def save_gifti(name, points, meta=None, system=None):
    arrays = [
        nibabel.gifti.GiftiDataArray(points.astype("f4"), "pointset", meta=meta, coordsys=system),
        nibabel.gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle"),
    ]
    nibabel.GiftiImage(darrays=arrays).to_filename(name)
    return name


def test_freesurfer_volume_geometry_in_any_orientation():
    """By FreeSurfer's own rule, scanner = vox2ras · vox2ras_tkr⁻¹ · surface, in nibabel's terms."""
    world = CORNERS * [1, 2, 3] + [20, -30, 10]
    for axes in [*ORDERS, Rotation.from_rotvec([0.3, 0.2, -0.5]).as_matrix()]:
        affine = nibabel.affines.from_matvec(axes * [1, 2, 0.5], [4, 5, -6])
        header = nibabel.MGHImage(np.zeros((4, 6, 8), "f4"), affine).header
        surface = nibabel.affines.apply_affine(
            header.get_vox2ras_tkr() @ np.linalg.inv(affine), world
        )
        vectors = dict(zip("XYZC", [*header["Mdc"], header["Pxyz_c"]], strict=True))
        info = {
            "head": [2, 0, 20],
            "valid": "1",
            "filename": "a",
            "volume": [4, 6, 8],
            "voxelsize": [1, 2, 0.5],
        }
        info |= {f"{key.lower()}ras": vector for key, vector in vectors.items()}
        nibabel.freesurfer.write_geometry("lh.pial", surface, TRIANGLES, volume_info=info)
        meta = {
            f"VolGeom{k}_{x}": str(v)
            for k in vectors
            for x, v in zip("RAS", vectors[k], strict=True)
        }
        for name in ("lh.pial", save_gifti("lh.gii.gz", surface, meta)):
            assert load(name).points == pytest.approx(world, abs=1e-4)


@pytest.mark.parametrize(
    ("space", "target", "shift", "moved"),
    [(0, 1, 7, 7), (0, 3, 7, 5), (1, 1, 0, 0), (1, 4, 7, 0), (3, 3, 0, 0), (3, 4, 7, 7)],
)
def test_gifti_is_moved_once(space, target, shift, moved):
    system = nibabel.gifti.GiftiCoordSystem(
        space, target, nibabel.affines.from_matvec(np.eye(3), [shift, 0, 0])
    )
    domain = load(save_gifti("a.gii", CORNERS, {"VolGeomC_R": "5"}, system))
    assert domain.extent[0, 0] == moved and bool(domain.warnings) == ((space, target) != (1, 1))
