"""The brain case by explicit finite volumes over the whole brain: the variant, and steps."""

import importlib.util
import json
import sys
import time
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

DIFFUSIVITY, GROWTH, END, SEED = 0.13, 0.025, 300, (28, 10, 30)


def setup() -> tuple[Any, list[Any]]:
    """The start and each axis's face conductances, cropped to the brain's bounding box."""
    spec = importlib.util.find_spec("nilearn")
    assert spec and spec.origin
    name = "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"
    scans: list[Any] = [
        nibabel.load(Path(spec.origin).parent / name.format(k)) for k in ("wm", "gm")
    ]
    white, grey = (np.asarray(scan.dataobj) for scan in scans)
    tissue = white.astype(int) + grey >= 128
    spans = [np.flatnonzero(tissue.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    crop = tuple(slice(span[0], span[-1] + 1) for span in spans)
    kappa = np.pad(np.ascontiguousarray(tissue[crop] * (white[crop] + grey[crop] / 10) / 255), 1)
    axes = np.ix_(*(np.arange(s[0] - 1, s[-1] + 2) for s in spans))
    squared = sum(
        (i + o - c) ** 2 for i, o, c in zip(axes, scans[0].affine[:3, 3], SEED, strict=True)
    )
    start = np.where(squared < 1200, 0.5 * np.exp(-squared / 18), 0) * (kappa > 0)
    others = (np.roll(kappa, -1, axis) for axis in range(3))
    return start, [DIFFUSIVITY * 2 * kappa * k / np.maximum(kappa + k, 1e-30) for k in others]


def with_numpy(density: Any, faces: list[Any], steps: int) -> Any:
    """On flat arrays and in place, which is the fastest that NumPy gets."""
    dt, strides = END / steps, [s // density.itemsize for s in density.strides]
    u, conductances = density.ravel(), [dt * face.ravel() for face in faces]
    change, flow = np.empty_like(u), np.empty_like(u)
    for _ in range(steps):
        np.multiply(u, -dt * GROWTH, out=change)
        change += dt * GROWTH
        change *= u
        for s, conductance in zip(strides, conductances, strict=True):
            np.subtract(u[s:], u[:-s], out=flow[:-s])
            flow[:-s] *= conductance[:-s]
            change[:-s] += flow[:-s]
            change[s:] -= flow[:-s]
        u += change
    return u


def with_plain_numpy(density: Any, faces: list[Any], steps: int) -> Any:
    """The same sums as whole-array expressions, which is how such solvers are usually written."""
    for _ in range(steps):
        change = GROWTH * density * (1 - density)
        for axis, face in enumerate(faces):
            flow = face * (np.roll(density, -1, axis) - density)
            change = change + flow - np.roll(flow, 1, axis)
        density = density + END / steps * change
    return density


def with_numba(density: Any, faces: list[Any], steps: int) -> Any:
    from benchmarks.peers.stencil_kernel import step

    other = np.zeros_like(density)
    for _ in range(steps):
        step(density, other, *faces, END / steps, GROWTH)
        density, other = other, density
    return density


if __name__ == "__main__":
    began = time.perf_counter()
    end = {"plain": with_plain_numpy, "numpy": with_numpy, "numba": with_numba}[sys.argv[1]](
        *setup(), int(sys.argv[2])
    )
    print(json.dumps({"mass": end.sum(), "warm": time.perf_counter() - began}))
