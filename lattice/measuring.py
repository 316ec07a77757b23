"""The true D(ρ), from how fast a small ripple of density decays in the automaton."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .estimates import Estimate, over_groups
from .layers import Layers
from .medium import Medium
from .replicas.groups import FEWEST_GROUPS, LANES, Experiment, Progress
from .rule import Rule
from .runs.schedule import attempts_between
from .runs.workers import Workers
from .shapes import box
from .sites import Sites
from .structure import structure
from .theory.derivation import mean_field_diffusivity
from .theory.meanfield import mean_field

_TORUS = {2: [55.4, 16], 3: [32, 5.7, 5.7]}
_ATTEMPTS = 4e8  # for each density, at an effort of 1
_LONGEST = 50_000  # steps


def _ratio(
    sites: Sites,
    rule: Rule,
    density: float,
    mean: float,
    effort: float,
    seed: int,
    workers: Workers,
    medium: Medium | None,
) -> Estimate:
    """The automaton's rate of decay over that of the mean field on the plain lattice.

    The ratio cancels the effects of the ripple's finite height and wavelength. `mean` is a guess
    at D, which sets how long the run lasts.
    """
    assert sites.size is not None
    layers = Layers(sites)
    wavenumber = 2 * math.pi / sites.size[0]
    wave = np.cos(wavenumber * layers.position)
    start = density + min(0.1, 0.8 * density, 0.8 * (1 - density)) * wave[layers.index]
    rate = wavenumber**2 * mean
    # Sites start out independent. The first quarter lets the correlations form, and is left out.
    times = np.array([0.25, 1.25]) / max(rate, 1.25 / _LONGEST)
    experiment = Experiment(sites, rule, layers, None, seed, 0, medium)
    plan = np.column_stack([attempts_between(experiment.pace * times, sites), [0, 1], [-1, -1]])
    groups = max(FEWEST_GROUPS, int(effort * _ATTEMPTS / (times[1] * len(sites) + 1e5)))
    heights = np.array(
        workers.map(
            lambda k: (
                experiment.run(experiment.start(k, LANES, start), plan).profile[:, :-1] @ wave
            ),
            range(groups),
        )
    )
    left = over_groups(heights[:, 1], heights[:, 0])
    narrow = box(
        sites.structure.name,
        [sites.size[0], *[4.2] * (len(sites.size) - 1)],
        periodic="xyz"[: len(sites.size)],
    )
    planes = Layers(narrow)
    smooth = mean_field(narrow, rule, times.tolist(), initial=layers.mean(start)[planes.index])
    first, second = (planes.mean(row) @ wave for row in smooth[1:])
    expected = math.log(first / second)
    return Estimate(np.maximum(-np.log(left.mean) / expected, 0), left.error / left.mean / expected)


def measure_diffusivity(
    lattice: str,
    rule: Rule,
    densities: Sequence[float],
    *,
    medium: Medium | None = None,
    effort: float = 1.0,
    seed: int = 0,
    comm: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Measure the automaton's true diffusivity, from how fast a small ripple along x decays.

    At the densities 0 and 1, where a lone cell or hole walks freely, the result is the exact value.
    With astrocytes or a deformation there is none, so the ratio to the mean field is carried over
    from 0.05 and 0.95.

    Args:
        lattice: "hex", "fcc" or "hcp".
        densities: those at which to measure, from 0 to 1.
        medium: gives astrocytes or a deformation. It may have no growth, and a motility of 1 only.
        effort: the relative amount of work. Four times the effort halves the errors.
        seed, comm, threads, progress: as for `simulate`.

    Returns:
        An `Estimate` of D at each density, in a²/step, where a is one lattice step.

    Example:
        >>> found = lattice.measure_diffusivity("hex", lattice.Rule(p=0.5), [0.5], effort=0.05)
        >>> print((8 * found.mean).round(1))  # at p = 1/2, D is exactly 1/8
        [1.]
    """
    if not 0 < effort < math.inf:
        raise ValueError(f"effort must be greater than 0, not {effort}.")
    dim = structure(lattice).dimension
    workers = Workers(comm, threads)
    sites = box(lattice, _TORUS[dim], periodic="xyz"[:dim])
    motility, growth = (medium or Medium()).on(sites)
    if growth.any() or (motility != 1).any():
        raise ValueError("D is measured without growth, and at a motility of 1. Leave them out.")
    values = np.array(mean_field_diffusivity(lattice, rule, densities, medium))
    errors = np.zeros(len(values))
    for k, (density, mean) in enumerate(zip(densities, values.tolist(), strict=True)):
        at = (
            {0.0: 0.05, 1.0: 0.95}.get(density, density)
            if medium and medium.disordered
            else density
        )
        if 0 < at < 1 and mean:
            plain, guess = (
                mean_field_diffusivity(lattice, rule, [at], m)[0] for m in (None, medium)
            )
            ratio = _ratio(
                sites, rule, at, guess, effort, seed * len(densities) + k, workers, medium
            )
            scale = mean * (plain / guess)
            values[k], errors[k] = scale * ratio.mean, scale * ratio.error
        if progress:
            progress((k + 1) / len(densities), f"ρ = {density:g}")
    return Estimate(values, errors)
