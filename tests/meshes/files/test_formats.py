"""One solid, in every format and kind of cell, has one measure, one place and the same groups."""

from pathlib import Path

import numpy as np
import pytest

import meshes
from meshes.files.formats import READERS
from meshes.files.source import ending_of
from tests.helpers import long, python
from tests.meshes.files import writers
from tests.meshes.files.checks import load

EXPECTED = "straightened", "split into simplices"


def group(groups, tag):
    return groups.get(writers.GROUPS[tag], groups.get(str(tag)))


def check_solid(domain, seed, name):
    matrix, offset = writers.placement(seed)
    # Nastran's small fields hold 8 characters, and Netgen's neutral format 6 decimals.
    slack = 1e-3 if "bdf" in name.lower() else 1e-5 if "neutral" in name else 1e-9
    volume = 2 * np.linalg.det(matrix)
    assert domain.measure == pytest.approx(volume, rel=slack)
    box, middles = (
        (p - offset) @ np.linalg.inv(matrix).T for p in (domain.points, domain.midpoints())
    )
    assert np.array([box.min(axis=0), box.max(axis=0)]).ravel() == pytest.approx(
        [0, 0, 0, 2, 1, 1], abs=slack
    )
    assert np.array_equal(group(domain.regions, 1), middles[:, 0] < 1)
    assert np.array_equal(group(domain.regions, 2), middles[:, 0] > 1)
    for tag, x in ((11, 0), (12, 2)):
        there = np.flatnonzero(np.abs(box[:, 0] - x) < 1e-2)
        if "neutral" in name:  # which numbers its faces itself
            assert any(np.array_equal(nodes, there) for nodes in domain.boundaries.values())
        else:
            assert np.array_equal(group(domain.boundaries, tag), there)
    # Pieces that were not joined would have nodes that coincide, and a warning of it.
    assert not [text for text in domain.warnings if not any(word in text for word in EXPECTED)]


@pytest.mark.parametrize(
    ("seed", "cells", "order"),
    [
        (1, "tet", 1),
        (2, "tet", 2),
        (3, "hex", 1),
        (4, "mixed", 1),
        (5, "mixed", 2),
        *(long(seed, *kind) for seed in range(6, 10) for kind in (("hex", 2), ("prism", 1))),
    ],
)
def test_one_solid_in_every_format(seed, cells, order):
    python(writers.__file__, seed, cells, order)
    files = [f for f in sorted(Path().iterdir()) if ending_of(f) in (*READERS, ".meshb", ".avs")]
    assert len(files) > 28
    faults = {}
    for file in files:
        try:
            check_solid(
                meshes.read_mesh(file) if file.suffix == ".med" else load(file), seed, file.name
            )
        except (AssertionError, meshes.InputError) as error:
            faults[file.name] = str(error)[:300]
    assert not faults, "\n".join(f"{name}: {fault}" for name, fault in faults.items())
