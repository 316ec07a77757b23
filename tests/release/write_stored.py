"""Writes 622c94d-stored.tar.gz in the working directory, with that release on the path.

The archive holds cases with their inputs, and what the release made of them: `whole` runs, fits and
calibrations, and `stopped` ones.
"""

import os
import signal
import tarfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import femdiff
from femdiff.runs.progress import Progress
from femdiff.storage.searches import SearchFile
from tests.helpers import write
from tests.test_examples import TEXTS, save_assay, save_scans

PATIENT = TEXTS["patient.toml"]
COURSES = """treatment = [
    {kind = "radiation", times = [20, 22, 24], dose = 2, alpha = 0.02, margin = 6},
    {kind = "chemotherapy", times = [30, 55], kill = 0.02, half_life = 2},
]
"""
CASES = {
    "treated": """
model = {p = 0.9, diffusivity = 0.05, growth = 0.03}
domain = {shape = "box", size = [170, 130], spacing = 1}
initial = {shape = "gaussian", center = [60, 70], width = 3, value = 0.7}
time = {end = 200, save = [100]}
output = {probes = [[70, 70]], report = false}
treatment = [
    {kind = "resection", time = 60, threshold = 0.6},
    {kind = "radiation", times = [80, 100, 120], dose = 2, alpha = 0.2, margin = 2},
    {kind = "chemotherapy", times = [90, 140], kill = 0.1, half_life = 3},
]
""",
    "cells": """
model = {p = 0.9, growth = 0.01}
domain = {shape = "box", size = [30, 24], spacing = 1}
initial = {shape = "gaussian", center = [14, 12], width = 5, value = 0.8}
time = {end = 30, save = [12]}
automaton.replicas = 64
output.report = false
treatment = [
    {kind = "radiation", times = [0, 8, 16], dose = 2, alpha = 0.1, margin = 2},
    {kind = "resection", time = 12, threshold = 0.45},
    {kind = "chemotherapy", times = [20], kill = 0.05, half_life = 3},
]
""",
    "assay": TEXTS["assay.toml"],
    "scans": PATIENT + COURSES + 'calibrate.free = ["growth", "treatment.1.alpha"]\n',
    "scan": PATIENT.replace('    {time = 50, segmentation = "later.nii"},\n', "")
    + "calibrate.seeds = 2\n",
}


def signal_in_mid_course(self, done, text):
    if done > 0.55:
        os.kill(os.getpid(), signal.SIGUSR1)


def save_and_stop(self, position, save=SearchFile.save):
    save(self, position)
    if position and position["done"] == 2:
        raise KeyboardInterrupt


def main():
    save_assay()
    save_scans()
    for name, text in CASES.items():
        write(f"{name}.toml", text)
    femdiff.run("treated.toml", "whole/treated")
    with mock.patch.object(Progress, "update", signal_in_mid_course):
        femdiff.run("treated.toml", "stopped/treated")
    femdiff.automaton("cells.toml", "whole/cells")
    femdiff.fit("assay.toml", "assay.csv", "whole/assay")
    for name in ("scans", "scan"):
        femdiff.calibrate(f"{name}.toml", f"whole/{name}")
        with mock.patch.object(SearchFile, "save", save_and_stop), suppress(KeyboardInterrupt):
            femdiff.calibrate(f"{name}.toml", f"stopped/{name}")
    files = sorted(Path().iterdir())
    with tarfile.open("622c94d-stored.tar.gz", "w:gz") as archive:
        for file in files:
            archive.add(file)


if __name__ == "__main__":
    main()
