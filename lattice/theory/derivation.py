"""The mean-field diffusion law of a rule, derived in exact fractions."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import cache, partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ..medium import Medium
from ..rule import Rule
from ..structure import Array, structure
from .tracer import MIXINGS, tracer_factor


@overload
def derive(lattice: str, rule: Rule) -> list[Fraction]: ...
@overload
def derive(
    lattice: str, rule: Sequence[Rule], *, mixing: str = ...
) -> Callable[[ArrayLike], Array]: ...
def derive(lattice: str, rule: Rule | Sequence[Rule], *, mixing: str = "tracer") -> Any:
    """Derive the mean-field diffusivity D(ρ) of a rule, as a polynomial in exact fractions.

    The mean field takes sites to be independent. If each site has z neighbours, a bond along
    the vector e then carries the current ⟨w⟩ (ρ_i − ρ_j) / z, and so

        D = Σ_e ⟨w⟩ e ⊗ e / (2z)

    Here ⟨w⟩ is the mean probability of a hop, over all fillings of the bond's common neighbours.
    That tensor is the same in every direction on these lattices, so its mean eigenvalue is taken.

    Populations with the densities ρ_k, the sum ρ and the shares c_k = ρ_k / ρ have the fluxes

        J_k = −D_k(ρ) [c_k grad ρ + f(ρ) (1 − ρ) ρ grad c_k]

    The mean field has f = 1. That mixes them too fast, since a cell tends to hop back into the hole
    that it left, and Nakazato and Kitahara's correlation factor f of a tracer allows for this.

    Args:
        lattice: "hex", "fcc" or "hcp".
        rule: one rule, or a list with one for each population.
        mixing: for populations: "tracer", or "mean-field" for f = 1.

    Returns:
        For one rule, the coefficients of 1, ρ, ρ² and so on, in a²/step, where a is one lattice
        step. For a list, a function that takes the densities along the last axis of an array, and
        returns the matrices D_kl with which J_k = −Σ D_kl grad ρ_l.

    Example:
        >>> print(*lattice.derive("hex", lattice.Rule(p=1)))  # D = ρ/2 − ρ²/4
        0 1/2 -1/4
        >>> matrix = lattice.derive("hex", [lattice.Rule(p=0.5)] * 2, mixing="mean-field")
        >>> print(8 * matrix([0.1, 0.3]))  # (1 − ρ) δ_kl + ρ_k
        [[0.7 0.1]
         [0.3 0.9]]
    """
    if mixing not in MIXINGS:
        raise ValueError(f"mixing must be one of {', '.join(MIXINGS)}, not {mixing!r}.")
    if not isinstance(rule, Rule):
        laws = [np.array(derive(lattice, each), dtype=float) for each in rule]
        return partial(_cross_diffusion, lattice, laws, mixing)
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


def _cross_diffusion(lattice: str, laws: list[Array], mixing: str, given: ArrayLike) -> Array:
    densities = np.asarray(given, dtype=float)
    if densities.shape[-1:] != (len(laws),):
        raise ValueError(f"Give {len(laws)} densities along the last axis, one for each rule.")
    total = densities.sum(axis=-1)
    own = np.stack([np.polynomial.polynomial.polyval(total, law) for law in laws], axis=-1)
    factor = tracer_factor(lattice, total) if mixing == "tracer" else 1.0
    mixes = (factor * (1 - total))[..., None, None]
    shares = (densities / np.where(total > 0, total, 1)[..., None])[..., None]
    return own[..., None] * (shares + mixes * (np.eye(len(laws)) - shares))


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
