"""The mean-field equations on the lattice itself: dρ_i/dt = Σ_j ⟨w⟩_ij (ρ_j − ρ_i) / z.

In a medium, ⟨w⟩ is multiplied by the bond's κ, and births add (1 − ρ_i) Σ_j r_j ρ_j / z.
They neglect correlations, but take no continuum limit. So they differ from the automaton by the
first error alone, and from the diffusion equation by the second.
"""

from collections.abc import Sequence

import numpy as np

from ..compiling import kernel
from ..medium import Medium
from ..rule import Rule
from ..runs.schedule import saved_steps
from ..sites import Density, Sites
from ..structure import Array


@kernel
def _conductances(density: Array, bonds: Array, rates: tuple[float, ...]) -> Array:
    """⟨w⟩ on each bond, when its common neighbours are full independently."""
    result, mean, m = np.empty(len(bonds)), np.empty(len(rates)), len(rates) - 1
    for bond in range(len(bonds)):
        for s in range(m + 1):
            mean[s] = rates[s]
        for k in range(m):  # average over one neighbour after another
            site = bonds[bond, 2 + k]
            full = density[site] if site >= 0 else 0.0
            for s in range(m - k):
                mean[s] += full * (mean[s + 1] - mean[s])
        result[bond] = mean[0]
    return result


@kernel
def _gains(density: Array, bonds: Array, conductances: Array) -> Array:
    gains = np.zeros(len(density))
    for bond in range(len(bonds)):
        i, j = bonds[bond, 0], bonds[bond, 1]
        flow = conductances[bond] * (density[i] - density[j])
        gains[i] -= flow
        gains[j] += flow
    return gains


def mean_field(
    sites: Sites,
    rule: Rule,
    times: float | Sequence[float],
    *,
    initial: Density = 0.0,
    medium: Medium | None = None,
) -> Array:
    """Solve the mean-field equations on the sites of a lattice, in time.

    With z neighbours j to each site i, the density obeys

        dρ_i/dt = Σ_j ⟨w⟩_ij (ρ_j − ρ_i) / z

    where ⟨w⟩ is the mean probability of a hop if the common neighbours are full independently.
    These equations neglect correlations, as the diffusion equation does, but take no continuum
    limit. So they tell those two errors apart.

    Args:
        sites, rule, times, initial: as for `simulate`.
        medium: multiplies ⟨w⟩ by the bond's motility, and adds the births
            (1 − ρ_i) Σ_j r_j ρ_j / z. It may have neither astrocytes nor a deformation.

    Returns:
        The density of each site, with a row for the start and one for each of `times`.

    Example:
        >>> torus, rule = lattice.box("hex", [6, 6], periodic=["x", "y"]), lattice.Rule(p=0.8)
        >>> medium = lattice.Medium(growth=0.1)
        >>> density = lattice.mean_field(torus, rule, 10, initial=0.5, medium=medium)
        >>> print(density.mean(axis=1).round(3))  # logistic growth, to 1 / (1 + 1/e)
        [0.5   0.731]
    """
    from scipy.integrate import solve_ivp

    saved = saved_steps(times)
    rates = rule.floats(sites.structure.common)
    scale = sites.free / sites.structure.neighbours

    if medium and medium.disordered:
        raise ValueError("The mean field on the sites takes no astrocytes and no deformation.")
    motility, growth = (medium or Medium()).on(sites)
    i, j = sites.bonds[:, :2].T
    with np.errstate(divide="ignore"):
        harmonic = 2 / (1 / motility[i] + 1 / motility[j]) if medium else 1

    def rate(time: float, density: Array) -> Array:
        gains = _gains(density, sites.bonds, harmonic * _conductances(density, sites.bonds, rates))
        if medium:
            offered = growth * density
            around = np.bincount(i, offered[j], len(sites)) + np.bincount(j, offered[i], len(sites))
            gains += (1 - density) * around
        return scale * gains

    start = sites.with_reservoirs(sites.density(initial))
    return solve_ivp(rate, (0, saved[-1]), start, "RK23", saved, rtol=1e-6, atol=1e-8).y.T


def steady_mean_field(sites: Sites, rule: Rule) -> Array:
    """The steady state of the equations of `mean_field`, on sites that have a reservoir.

    Returns:
        The density of each site.

    Example:
        >>> sites = lattice.cylinder(rings=5, around=4)
        >>> density = lattice.steady_mean_field(sites, lattice.Rule(p=0.5))
        >>> print(density[::4].round(3))  # one site of each ring
        [1.   0.75 0.5  0.25 0.  ]
    """
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import cg

    if not sites.fixed:
        raise ValueError("A steady state needs a reservoir. Fix a boundary.")
    rates = rule.floats(sites.structure.common)
    free = sites.free
    ends = sites.bonds[:, 0], sites.bonds[:, 1]
    density = sites.with_reservoirs(sites.density(float(np.mean(list(sites.fixed.values())))))
    for _ in range(500):
        conductances = _conductances(density, sites.bonds, rates) + 1e-12
        links = coo_array((conductances, ends), shape=(len(sites),) * 2).tocsr()
        links = (links + links.T)[free]
        diagonal = links.sum(axis=1)
        matrix = diags_array(diagonal) - links[:, free]
        gains = _gains(density, sites.bonds, conductances)[free]
        change = cg(matrix, gains, rtol=1e-4, M=diags_array(1 / diagonal))[0]
        density[free] += 0.8 * change
        if np.abs(change).max() < 1e-9:
            return density
    raise RuntimeError("The mean-field equations on the lattice did not settle.")
