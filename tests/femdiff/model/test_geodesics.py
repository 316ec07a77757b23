"""Seeds on curved surfaces and lines, against distances that are known in closed form."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import ConvexHull, Delaunay

import femdiff
from meshes.domain import Mesh
from tests.helpers import ROOT, python

MODEL = femdiff.Model(femdiff.ContactLaw(0.5))


def folded(s):
    """A hairpin by its arc length: two banks 2 apart, which a half circle joins at |s| < π/2."""
    angle = np.clip(s, -np.pi / 2, np.pi / 2)
    return np.column_stack([np.cos(angle) - np.abs(s - angle), np.sin(angle)])


def sheet(cell_type, comm=MPI.COMM_SELF):
    """That hairpin, drawn out along z; and the place of each node when it is unfolded."""
    flat = np.mgrid[-10:10:101j, 0:12:41j].reshape(2, -1).T
    first = np.arange(len(flat)).reshape(101, 41)[:-1, :-1].ravel()
    cells = first[:, None] + [0, 41, 1, 42]
    if cell_type == "triangle":
        inner = (flat[:, 1] > 0) & (flat[:, 1] < 12) & (np.abs(flat[:, 0]) < 10)
        flat[inner] += np.random.default_rng(0).uniform(-0.09, 0.09, (inner.sum(), 2))
        cells = Delaunay(flat).simplices
    whole = np.column_stack([folded(flat[:, 0]), flat[:, 1]]), cells
    return Mesh.from_root(comm, cell_type, *(whole if comm.rank == 0 else (None, None))), flat


def distances(domain, center, width=5):
    """As a Gaussian shows them."""
    return width * np.sqrt(-2 * np.log(femdiff.Gaussian(center, width).on(domain, MODEL)))


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_on_a_fold_the_distance_is_that_of_the_unfolded_sheet(cell_type):
    domain, flat = sheet(cell_type)
    center = [*folded(np.array([6.0]))[0], 6]
    true = np.linalg.norm(flat - [6, 6], axis=1)
    # The chords of the bend are 0.2² / 24 shorter than its arcs, or 0.005 over all of it.
    assert distances(domain, center) == pytest.approx(true, abs=0.02)
    ball = femdiff.Ball(center, 3.5).on(domain, MODEL)
    assert not ball[flat[:, 0] < 0].any()
    assert ball @ domain.weights == pytest.approx(np.pi * 3.5**2, rel=0.005)
    seeds = femdiff.Seeds([center, [*folded(np.array([-8.0]))[0], 2]], 1, [0.5, 0.25])
    other = np.linalg.norm(flat - [-8, 2], axis=1)
    expected = 0.5 * np.exp(-(true**2) / 2) + 0.25 * np.exp(-(other**2) / 2)
    assert seeds.on(domain, MODEL) == pytest.approx(expected, abs=1e-4)


def test_on_a_sphere_the_distance_is_the_arc_and_a_shell_within_gets_nothing():
    points = np.random.default_rng(0).normal(size=(20_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells = ConvexHull(points).simplices
    both = np.vstack([points, 0.9 * points]), np.vstack([cells, cells + len(points)])
    density = femdiff.Gaussian(points[0], 1).on(Mesh(MPI.COMM_SELF, "triangle", *both), MODEL)
    arcs = np.arccos(np.clip(points @ points[0], -1, 1))
    assert np.sqrt(-2 * np.log(density[: len(points)])) == pytest.approx(arcs, rel=0.01, abs=1e-6)
    assert not density[len(points) :].any()


def test_on_a_line_the_distance_is_its_length():
    s = np.linspace(-10, 10, 401)
    line = Mesh(MPI.COMM_SELF, "interval", folded(s), np.arange(400)[:, None] + [0, 1])
    assert distances(line, folded(np.array([6.01]))[0]) == pytest.approx(abs(s - 6.01), abs=1e-3)


def test_any_number_of_ranks_agree():
    script = f"""
import sys; sys.path.insert(0, {str(ROOT)!r})
from {__name__} import *
from meshes.parallel import gather
center = [*folded(np.array([3.0]))[0], 6]
for seed in femdiff.Ball(center, 5), femdiff.Seeds([center], 2, [1]):
    shared, alone = (sheet("triangle", comm)[0] for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    difference = gather(shared.comm, seed.on(shared, MODEL)) - seed.on(alone, MODEL)
    assert abs(difference).max() < 1e-12
"""
    python("-c", script, ranks=3, timeout=120)
