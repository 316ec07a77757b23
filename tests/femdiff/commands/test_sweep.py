"""Sweeps over lists of values."""

import csv
from pathlib import Path

import numpy as np
import pytest

import femdiff
from femdiff import InputError
from tests.cases import CASE
from tests.helpers import cli, write


@pytest.mark.slow
def test_sweep_shares_skips_and_gathers():
    path = write("case.toml", CASE + "[output]\nreport = false\n")
    vary = ["--vary", "model.diffusivity=0.01,1240 um^2/h", "--out", "out"]
    cli("sweep", path, "--vary", "model.p=0.5", *vary, ranks=2)
    made = {file: file.stat().st_mtime_ns for file in Path("out").glob("*/summary.json")}
    done = cli("sweep", path, "--vary", "model.p=0.5,0.9,1", *vary, ranks=2)
    assert "Made 4 runs and skipped 2" in done.stdout and Path("out/sweep.png").exists()
    assert len(made) == 2 and made == {file: file.stat().st_mtime_ns for file in made}
    with open("out/sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["model.p"] for row in rows] == ["0.5", "0.5", "0.9", "0.9", "1", "1"]
    alone = femdiff.run(femdiff.read_case(path, {"model.p": 0.9}), "alone")
    assert float(rows[3]["mass"]) == pytest.approx(alone.mass)
    with pytest.raises(InputError, match=r"another case: time.end was 1.5 and is 2"):
        femdiff.sweep(
            femdiff.read_case(path, {"time.end": 2}),
            {"model.p": np.arange(1, 2), "model.diffusivity": [0.01]},
            "out",
        )


def test_a_failed_run_does_not_stop_a_sweep():
    path = write("case.toml", CASE + "[output]\nreport = false\n")
    found = femdiff.sweep(path, {"output.probes": [[[9, 9]], [[1, 0]]]}, "out").summary
    assert (
        not found["finished"]
        and "outside" in found["runs"][0]["error"]
        and found["runs"][1]["mass"]
    )
