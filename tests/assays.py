"""Scratch assays with known parameters, from a finite-volume solver and from the automaton."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import lattice

CASE = """
units = {length = "um", time = "h"}
model = {p = 0.6, diffusivity = 700, growth = 0.04, capacity = 1}
domain = {shape = "box", size = [1900], spacing = 10}
fit.free = ["diffusivity", "growth", "p"]
output.report = false
"""
TIMES, POSITIONS = np.arange(0, 49, 12.0), np.arange(25, 1900, 50.0)
NOISES = "independent", "correlated", "counting"
DISK = {"domain": {"shape": "disk", "radius": 1900, "spacing": 10}}  # with a round colony


def scratch(x):
    return 0.65 / (1 + np.exp((380 - np.abs(x - 950)) / 45))


def colony(radius):
    return 0.65 / (1 + np.exp((radius - 900) / 45))


@cache
def profiles(diffusivity, growth, p, exponent=None, is_round=False, is_gompertz=False):
    """ρ at the `POSITIONS`, with a row for each of the `TIMES`."""
    x = np.arange(2.5, 1900, 5)
    faces, volumes = ((x[1:] - 2.5), x) if is_round else (1, 1)

    def rate(_, rho):
        face = ((rho[1:] + rho[:-1]) / 2).clip(0)
        law = 2 * (p + (1 - 2 * p) * (1 - face) ** 2) if exponent is None else face**exponent
        room = -np.log(rho.clip(1e-12)) if is_gompertz else 1 - rho
        flux = np.pad(faces * diffusivity * law * np.diff(rho), 1)
        return np.diff(flux) / (25 * volumes) + growth * rho * room

    options = {"rtol": 1e-8, "atol": 1e-10, "lband": 1, "uband": 1}
    found = solve_ivp(
        rate, TIMES[[0, -1]], (colony if is_round else scratch)(x), "LSODA", TIMES, **options
    ).y.T
    return np.array([np.interp(POSITIONS, x, row) for row in found])


def counted(truth, seed):
    """One run of the automaton, in a well that is 600 µm wide, with a plane of sites each 10 µm."""
    step = 10 / 0.75**0.5
    sites, hour = lattice.box("hex", [1900 / step, 52], periodic="y"), 8 * truth[0] / step**2
    run = lattice.simulate(
        sites,
        lattice.Rule(truth[2]),
        hour * TIMES,
        initial=lambda x: scratch(step * x[0]),
        medium=lattice.Medium(truth[1] / hour),
        replicas=1,
        seed=seed,
        threads=1,
    )
    return run.profile.mean.reshape(len(TIMES), len(POSITIONS), -1).mean(axis=2)


def counted_in_shells(truth, seed):
    """One run of the automaton in the disk, with a lattice step of 16 µm."""
    sites, hour = lattice.disk(1900 / 16), 8 * truth[0] / 16**2
    radii = 16 * np.linalg.norm(sites.points, axis=1)
    keys = {"initial": colony(radii), "medium": lattice.Medium(truth[1] / hour), "seed": seed}
    run = lattice.simulate(
        sites, lattice.Rule(truth[2]), hour * TIMES, replicas=1, threads=1, **keys
    )
    shells = np.minimum(radii // 50, len(POSITIONS) - 1).astype(int)
    return np.array([np.bincount(shells, flags) / np.bincount(shells) for flags in run.snapshots])


def measured(noise, truth, seed, is_round=False):
    """With noise of 0.04: correlated at 0.7, or independent and for odd seeds not at the start."""
    if noise == "counting":
        return (counted_in_shells if is_round else counted)(truth, seed)
    errors = np.random.default_rng(seed).normal(0, 0.04, (len(TIMES), len(POSITIONS)))
    if noise == "correlated":
        for k in range(1, len(POSITIONS)):
            errors[:, k] = 0.7 * errors[:, k - 1] + 0.51**0.5 * errors[:, k]
    elif seed % 2:
        errors[0] = 0
    return profiles(*truth, is_round=is_round) + errors


def save(name, **wells):
    """Several wells get a column that names them."""
    lines = ["time,position,density" + ",group" * (len(wells) > 1)]
    for well, densities in wells.items():
        for time, row in zip(TIMES, densities, strict=True):
            label = f",{well}" * (len(wells) > 1)
            lines += [
                f"{time:g},{x:g},{rho:.5f}{label}" for x, rho in zip(POSITIONS, row, strict=True)
            ]
    Path(name).write_text("\n".join(lines) + "\n")
    return Path(name)
