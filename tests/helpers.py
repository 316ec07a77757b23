"""Starting the product as a user does, and reading what it leaves."""

import contextlib
import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"  # public files, which tests skip without
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# Sends the last rank a signal when a function is called: its name, the signal, and a command.
SIGNALLED = """
import os, sys, pkgutil
from mpi4py import MPI
from femdiff.cli import main

owner, _, name = sys.argv[1].rpartition(".")
owner = pkgutil.resolve_name(owner)
original = getattr(owner, name)

def signalled(*arguments, **options):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        os.kill(os.getpid(), int(sys.argv[2]))
    return original(*arguments, **options)

setattr(owner, name, signalled)
sys.exit(main(sys.argv[3:]))
"""


def long(*values):
    """Parameters for `make validate` alone."""
    return pytest.param(*values, marks=pytest.mark.long)


def start(*args, ranks=1, **options):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, timeout):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    err = re.sub(
        r"(?ms)^-{70,}\nprterun detected.*?^-{70,}\n", "", err or ""
    )  # Open MPI's own notice
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*args, ranks=1, status=0, timeout=240, **options):
    done = finish(start(*args, ranks=ranks, **options), timeout)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*args, **options):
    return python("-m", "femdiff", *args, **options)


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def table(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def frames(folder):
    """Points, cells, times and densities from density.xdmf, by meshio's reader."""
    from meshes.parallel.libraries import load_h5py

    load_h5py()
    from meshio.xdmf import TimeSeriesReader

    with TimeSeriesReader(Path(folder, "density.xdmf").resolve()) as reader:
        points, cells = reader.read_points_cells()
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    return points, cells[0], [s[0] for s in steps], np.array([s[1]["density"] for s in steps])


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def save_image(name, data, affine):
    import nibabel

    nibabel.save(nibabel.Nifti1Image(np.asarray(data, np.float32), affine), name)
    return name


def phantom(shape=(22, 26, 20), voxel=1.5):
    """An ellipsoid of white matter in a rind of grey, with a ventricle off its centre."""
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = -voxel * (np.array(shape) - 1) / 2 + [2, -3, 1]
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    r = np.sqrt(x**2 + y**2 + z**2)
    tissue = (r < 0.95) & ((x + 0.3) ** 2 + y**2 + z**2 > 0.05)
    white = tissue * np.clip((0.8 - r) / 0.2, 0, 1)
    return white, tissue - white, affine
