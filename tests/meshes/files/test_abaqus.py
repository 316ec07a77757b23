"""Abaqus input files."""

from pathlib import Path

import numpy as np
import pytest

from femdiff import InputError
from meshes.files.companions import with_companions
from tests.helpers import write
from tests.meshes.files import samples
from tests.meshes.files.checks import box_of, load, said
from tests.meshes.files.samples import NODES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_abaqus_parts_instances_sets_and_surfaces(encoding):
    Path("a.inp").write_bytes(samples.ASSEMBLY.replace("\n", "\r\n").encode(encoding))
    domain = load("a.inp")
    assert domain.measure == pytest.approx(2)
    assert domain.midpoints(domain.region("far one")) == pytest.approx(np.array([[-0.5, 4.5, 0.5]]))
    assert [domain.region(name).tolist() for name in ("core", "A", "b.Core")] == [
        [1, 1],
        [1, 0],
        [0, 1],
    ]
    assert box_of(domain, domain.boundary("Set-1")) == [[0, 4, 0], [0, 5, 0]]
    assert box_of(domain, domain.boundary("A.Set-1")) == [[0, 0, 0], [1, 1, 0]]
    assert box_of(domain, domain.boundary("B.top")) == [[-1, 4, 1], [0, 5, 1]]
    assert domain.boundary("top").sum() == domain.boundary("skin").sum() == 8
    assert said(domain, "SPARE", "MASS", "Weight")


def test_abaqus_includes_count_as_part_of_the_case():
    write("nodes.txt", NODES), write("cells.inp", "*ELEMENT, TYPE=C3D8R\n1, 1,2,3,4,5,6,7,8,\n")
    path = write("a.inp", "*NODE, INPUT=nodes.txt\n*INCLUDE, INPUT=cells.inp\n")
    assert load(path).measure == pytest.approx(1) and len(with_companions(path)) == 3


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*ELGEN\n1, 4\n", "ELGEN is not supported"),
        ("*NODE\n1, 5, 5, 5\n", "node 1 in two places"),
        ("*ELEMENT, TYPE=C3D4\n2, 1, 2, 3, 99\n", "node 99"),
        ("*ELEMENT, TYPE=C3D4\n2, 1, 2\n", "do not have 4 nodes"),
        ("*INCLUDE, INPUT=gone.inp\n", "gone.inp, which is missing"),
    ],
)
def test_what_abaqus_cannot_give_is_named(more, message):
    with pytest.raises(InputError, match=message):
        load(write("a.inp", f"*NODE\n{NODES}*ELEMENT, TYPE=C3D8\n1, 1,2,3,4,5,6,7,8\n{more}"))


def test_abaqus_names_systems_and_nested_includes():
    Path("sub").mkdir()
    write("sub/nodes.inp", NODES), write("sub/mesh.inp", "*NODE\n*INCLUDE, INPUT=sub/nodes.inp\n")
    text = """*Part, name=BRAIN
*System
5, 0, 0, 5, 1, 0
4, 0, 0
*Include, input=sub/mesh.inp
*Element, type=C3D8
1, 1,2,3,4,5,6,7,8
*Surface, name=lid
brain, S2
*Elset, elset=brain
1
*End Part
*Instance, name=one, part=brain
*End Instance
*Nset, nset=Brain, instance=one
1
"""
    domain = load(write("a.inp", text))
    assert box_of(domain) == [[4, 0, 0], [5, 1, 1]] and len(with_companions(Path("a.inp"))) == 3
    assert (list(domain.regions), set(domain.boundaries)) == (["brain"], {"lid", "Brain", "outer"})
