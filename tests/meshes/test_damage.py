"""A short, seeded run of tests/fuzz.py."""

import json
import os

import pytest

from tests import fuzz
from tests.helpers import ROOT, python


@pytest.mark.parametrize(
    ("parsers", "count"),
    [
        (fuzz.MESHES, 150),
        ([k for k in fuzz.SCANS if k != "jpeg"], 150),
        (["formulas"], 150),
        (["jpeg"], 10),
    ],
    ids=["meshes", "scans", "formulas", "jpeg"],  # the last starts a process for each file
)
@pytest.mark.slow
def test_a_damaged_file_gives_a_result_or_a_refusal(parsers, count):
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    lines = python(
        "-m", "tests.fuzz", ",".join(parsers), 600, 0, count, env=env
    ).stdout.splitlines()
    counts = dict(line.split(" ", 1) for line in lines if line.partition(" ")[0] in parsers)
    assert list(counts) == list(parsers)
    for found in map(json.loads, counts.values()):
        assert found["results"] + found["refusals"] == count
