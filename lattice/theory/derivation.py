"""The mean-field diffusion law of a rule, derived in exact fractions."""

import itertools
import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cache

import numpy as np

from ..medium import Medium
from ..rule import Rule
from ..structure import structure


def derive(lattice: str, rule: Rule) -> list[Fraction]:
    """Derive the mean-field diffusivity D(ρ) of a rule, as a polynomial in exact fractions.

    The mean field takes sites to be independent. If each site has z neighbours, a bond along
    the vector e then carries the current ⟨w⟩ (ρ_i − ρ_j) / z, and so

        D = Σ_e ⟨w⟩ e ⊗ e / (2z)

    Here ⟨w⟩ is the mean probability of a hop, over all fillings of the bond's common neighbours.
    That tensor is the same in every direction on these lattices, so its mean eigenvalue is taken.

    Args:
        lattice: "hex", "fcc" or "hcp".

    Returns:
        The coefficients of 1, ρ, ρ² and so on, in a²/step, where a is one lattice step.

    Example:
        >>> print(*lattice.derive("hex", lattice.Rule(p=1)))  # D = ρ/2 − ρ²/4
        0 1/2 -1/4
    """
    cell = structure(lattice)
    rates = rule.exact(cell.common)
    coefficients = [Fraction(0)] * (cell.common + 1)
    for bond in itertools.chain(*cell.bonds):
        length = sum(x * x * s for x, s in zip(bond.vector, cell.squared_pitch, strict=True))
        weight = Fraction(length, 2 * cell.neighbours * cell.dimension * len(cell.bonds))
        for filling in itertools.product((0, 1), repeat=len(bond.common)):
            full, empty = filling.count(1), filling.count(0)
            for k in range(empty + 1):  # ρ^full (1 − ρ)^empty, multiplied out
                coefficients[full + k] += weight * rates[full] * math.comb(empty, k) * (-1) ** k
    return coefficients


def mean_field_diffusivity(
    lattice: str, rule: Rule, densities: Iterable[float], medium: Medium | None = None
) -> list[float]:
    """The mean-field D(ρ) of `derive` at each density, in a²/step, with a medium's disorder."""
    law = derive(lattice, rule)
    at = list(densities)
    values = [float(sum(c * Fraction(x) ** k for k, c in enumerate(law))) for x in at]
    if not (medium and medium.disordered):
        return values
    return (medium.mean_field_factor(structure(lattice).dimension, np.array(at)) * values).tolist()


@cache
def free_diffusivity(lattice: str) -> float:
    """D*, the diffusivity at p = 1/2, in a²/step."""
    return mean_field_diffusivity(lattice, Rule(0.5), [0])[0]
