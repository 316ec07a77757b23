"""Following a page of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import femdiff
from tests.cases import save_patient
from tests.helpers import ROOT, finish, summary, write
from tests.patients import Patient, turn


def shell(script):
    path = f"{Path('bin').resolve()}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    env = {**os.environ, "PATH": path}
    done = finish(
        subprocess.Popen(
            ["bash", "-ec", script], env=env, text=True, start_new_session=True, **pipes
        ),
        400,
    )
    assert done.returncode == 0, done.stderr


def stand_in(name, script):
    Path("bin").mkdir(exist_ok=True)
    write(f"bin/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)


def code_blocks(page):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [block for block in blocks if block[0] not in ("text", "pycon")]


def follow(page):
    """Run each block of code on a page, as a reader would."""
    # A coarser copy of the case that the first demo leaves, for the pages that build on it.
    if "femdiff demo spheroid" not in page.read_text():
        Path("results/spheroid").mkdir(parents=True)
        coarse = (ROOT / "demos/spheroid.toml").read_text().replace("spacing = 12", "spacing = 30")
        write("results/spheroid/spheroid.toml", coarse + "report = false\n")
        write("case.toml", coarse + "report = false\n")
    if 'register_to = "brain.nii.gz"' in page.read_text():
        Patient((3, 3, 3)).save()
        Patient((3, 3, 3), turn([8, 0, 0])).save("later-")
    stand_in("make", f'exec /usr/bin/env -i PATH=/usr/bin:/bin make -n -C "{ROOT}" "$@"')
    stand_in("srun", 'exec "$@"')
    for language, code in code_blocks(page):
        if language == "python":
            exec(code, {})
        elif language in ("sh", "bash"):
            shell(code)
        elif "diameter =" in code:
            speed = femdiff.calibrate(write("page.toml", code)).summary["speed"]
            assert speed[0] < 4 < speed[2] and abs(speed[1] - 4) < 0.5
        elif "[[scan]]" in code:
            assert femdiff.check(write("page.toml", code))["registration"]["dice"] > 0.95
        elif "[fit]" in code:
            x = np.arange(0, 1901, 100)
            gap = {t: np.exp(-((x - 950) ** 2) / (3e4 + 900 * t)) * 20 / (20 + t) for t in (0, 12)}
            pairs = [(t, *pair) for t in gap for pair in zip(x, 1e-3 * (1 - gap[t]), strict=True)]
            rows = [",".join(map(str, row)) for row in pairs]
            case = femdiff.read_case(
                write("page.toml", code), {"domain.spacing": 50, "time.tolerance": 1e-3}
            )
            assert femdiff.fit(case, write("data.csv", "\n".join(rows))).summary["rms"] < 0.1
        else:
            assert language == "toml"
            save_patient()
            Path("later.nii").write_bytes(Path("tumour.nii").read_bytes())
            femdiff.run(write("page.toml", code), "page")
            assert summary("page")["finished"]
