"""What the tests of the readers share."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from meshes.files import reading
from meshes.files.formats import parse


def load(path):
    """As `read_mesh`, without a new process for each file."""
    return reading.as_domain(parse(Path(path)), 1.0, MPI.COMM_SELF)


def box_of(domain, nodes=slice(None)):
    points = domain.points[nodes]
    return pytest.approx(np.array([points.min(axis=0), points.max(axis=0)]), abs=1e-6)


def said(domain, *words):
    """Whether the warnings are just those with these words."""
    assert len(domain.warnings) == len(words), domain.warnings
    return all(any(word in text for text in domain.warnings) for word in words)
