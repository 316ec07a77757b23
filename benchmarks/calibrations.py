"""A calibration to one scan of each public patient, beside the last release."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import Pairs, process, row, whole
from tests.helpers import SHARED

_CASE = """
units = {{length = "mm", time = "day"}}
model = {{p = 0.95, diffusivity = 0.13, growth = 0.025}}
domain = {{atlas = "mni152", register_to = "{0}/brain.nii.gz", spacing = 2}}

[[scan]]
time = 0
segmentation = "{0}/tumour.nii.gz"
core_labels = [1, 3, 4]
oedema_labels = [2]
"""


def calibration() -> None:
    """On one rank, with the registration in the cache."""
    row("patient", "seconds", "the release's", "times faster", "GB", "Dice", "the release's")
    for patient in sorted(SHARED.glob("patients/*/")):
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder, "case.toml")
            case.write_text(_CASE.format(patient))
            for release in (False, True):
                process("-m", "femdiff", "check", case, release=release)
            run = partial(process, "-m", "femdiff", "calibrate", case)
            pairs = Pairs.of(run, partial(run, release=True), 1)
        scores = (timing.found["scans"][0]["scores"].values() for timing in pairs.runs[0])
        dices = (", ".join(f"{part['dice']:.3f}" for part in parts) for parts in scores)
        row(patient.name, *pairs.times(whole), pairs.gigabytes, *dices)
