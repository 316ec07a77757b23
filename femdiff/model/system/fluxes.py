"""The flux of one population along an edge from node a to node b, over the coupling −K_ab.

Under the mean field it is D̄ [u_a (1 − ρ_b) − u_b (1 − ρ_a)], where u is the population's density
and D̄ = (Φ(ρ_a) − Φ(ρ_b)) / (ρ_a − ρ_b). So equal populations add up to Φ(ρ_a) − Φ(ρ_b), which is
the flux of one. Nothing leaves a node that has none, and nothing enters one that is full.

A quantity at an end has a name such as `a:viable`. `a:rho.within` is ρ kept within [0, 1].
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from lattice.theory.tracer import tracer_factor

from ..formulas import Formula, apply

ENDS = "a", "b"
_TINY = 1e-12  # where both ends are empty, or both are full
_EVEN = 1e-12  # the square of a difference in ρ below which that in Φ is rounding


class Ends(NamedTuple):
    a: Formula
    b: Formula

    @classmethod
    def of(cls, name: str) -> "Ends":
        return cls(*(Formula(f"{end}:{name}") for end in ENDS))

    @property
    def mean(self) -> Formula:
        return 0.5 * (self.a + self.b)

    @property
    def drop(self) -> Formula:
        return self.a - self.b


_TOTAL, _WITHIN = Ends.of("rho"), Ends.of("rho.within")


def on_edge(formula: Formula, nodal: Collection[str]) -> Formula:
    """With each of the `nodal` names at the mean of the two ends."""
    return formula.substitute({name: Ends.of(name).mean for name in nodal})


def polynomial_mean(coefficients: Sequence[Formula]) -> Formula:
    """D̄, from Φ's coefficients of ρ, ρ², …, by Horner's rule for a divided difference."""
    partial = mean = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        partial = partial * _WITHIN.a + coefficient
        mean = mean * _WITHIN.b + partial
    return mean


def nodal_mean(potential: Ends, diffusivity: Ends) -> Formula:
    """D̄, from Φ and D at the ends."""
    drop = _TOTAL.drop
    return (potential.drop * drop + _EVEN * diffusivity.mean) / (drop * drop + _EVEN)


def cell_flux(own: Ends, mean: Formula, lattice: str | None, drift: Formula | None) -> Formula:
    """For D̄ = `mean`, with the tracer's factor f of a `lattice`, and with the `drift` Σ χ Δs.

    The part of the flux that mixes goes as the harmonic mean of ρ_a (1 − ρ_b) and ρ_b (1 − ρ_a),
    and 1 − f of it is taken off. Since f > 1/2, that leaves each direction's hops positive.
    """
    forwards = own.a * (1 - _TOTAL.b)
    backwards = own.b * (1 - _TOTAL.a)
    flux = mean * (forwards - backwards)
    least = mean  # of the rates of those hops
    if lattice:
        a, b = _WITHIN
        lost = 2 * (1 - tracer_factor(lattice, _WITHIN.mean))
        room = (1 - a) * (1 - b) / (a * (1 - b) + b * (1 - a) + _TINY)
        flux = mean * (forwards - backwards - lost * room * (own.a * b - own.b * a))
        least = mean * (1 - lost)
    if drift is None:
        return flux
    # Central differences, with as much more diffusion as keeps the hops positive.
    upwinding = apply("max", 0.5 * apply("abs", drift) - least, 0.0)
    return flux + 0.5 * drift * (forwards + backwards) + upwinding * (forwards - backwards)
