"""Text files of MSH 2, in which lines may end anywhere."""

import random

import pytest

from femdiff import InputError
from tests.helpers import write
from tests.meshes.files.checks import load, said

# A strip of 3 by 1: two triangles, one with a further tag, and a line; then two more triangles.
NODES = [[1, 0, 0, 0], [2, 1, 0, 0], [3, 3, 0, 0], [4, 0, 1, 0], [5, 1, 1, 0], [9, 3, 1, 0]]
PARAMETERS = [[0, 1], [1, 1, 0.5], [0, 2], [0, 3], [2, 1, 0.5, 1], [0, 4]]
ELEMENTS = [
    [1, 2, 2, 7, 1, 1, 2, 5],
    [2, 2, 3, 7, 1, 0, 1, 5, 4],
    [3, 1, 2, 5, 1, 1, 4],
    [4, 2, 2, 8, 2, 2, 3, 9],
    [5, 2, 2, 8, 2, 2, 9, 5],
]


def strip(seed, elements=ELEMENTS, count=5):
    rng = random.Random(seed)
    gaps = [" "] * [1, 3, 30][seed % 3] + ["\n"]

    def section(name, count, rows):
        words = [count, *(word for row in rows for word in row)]
        return f"${name}\n" + "".join(f"{w}{rng.choice(gaps)}" for w in words) + f"\n$End{name}\n"

    nodes = section("Nodes", 6, NODES)
    if seed % 2:
        nodes = section("ParametricNodes", 6, map(list.__add__, NODES, PARAMETERS))
    head = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    return write("a.msh", head + nodes + section("Elements", count, elements))


def test_lines_may_end_anywhere():
    for seed in range(200):
        domain = load(strip(seed))
        areas = [domain.shares(domain.region(tag)).sum() for tag in (7, 8)]
        assert areas == pytest.approx([1, 2]) and said(domain)
        assert domain.points[domain.boundary(5)].tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("elements", "count", "message"),
    [
        (ELEMENTS[:4], 5, "announces 5 elements, but holds 4"),
        (ELEMENTS, 4, "announces 4 elements, but holds 5"),
        ([*ELEMENTS[:4], ELEMENTS[4][:-1]], 5, "holds 4 whole ones"),
    ],
)
def test_a_missing_or_extra_element_is_still_noticed(elements, count, message):
    with pytest.raises(InputError, match=message):
        load(strip(0, elements, count))
