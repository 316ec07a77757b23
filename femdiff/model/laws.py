"""Diffusion laws: D(ρ) and its integral Φ(ρ), for densities ρ in [0, 1]."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from meshes.errors import InputError, choices, number, positive
from meshes.parallel import Array

from ..notices import Notice, notice

# For each lattice: its dimension, and the number m of neighbours common to the ends of a bond.
LATTICES = {"hex": (2, 2), "fcc": (3, 4), "hcp": (3, 4)}
# By dimension, the p above which the variational bound is within 10% of the mean field.
TRUSTED = {2: 0.12, 3: 0.08}


class Law(ABC):
    """A diffusivity D(ρ) ≥ 0, in length²/time, as a function of the density ρ.

    This is the base class of `ContactLaw`, `PowerLaw`, `TableLaw` and `CustomLaw`, which all have
    its methods. For a law of your own, use `CustomLaw` and not a subclass. A law cannot be changed
    once it is made.

    The potential Φ(ρ) is the integral of D from 0 to ρ. In a steady state without growth and with
    an even motility, Φ obeys Laplace's equation.

    Methods:
        __call__: D at the given densities.
        potential: Φ at the given densities.
        density: the inverse of `potential`.

    Example:
        >>> law = femdiff.PowerLaw(exponent=1, diffusivity=2)  # D = 2ρ, so Φ = ρ²
        >>> print(law(0.5), law.potential(0.5), law.density(0.25).round(6))
        1.0 0.25 0.5
    """

    # Up to six coefficients of D and of Φ, in rising powers of ρ. Steps are faster with them.
    polynomials: tuple[Array, Array] | None = None

    @abstractmethod
    def _diffusivity(self, density: Array) -> Array: ...

    @abstractmethod
    def _potential(self, density: Array) -> Array: ...

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"A law cannot be changed. Make a new one with that {name}.")
        super().__setattr__(name, value)

    def __call__(self, density: ArrayLike) -> Array:
        """D at each density, in length²/time. Outside [0, 1] it continues as a constant."""
        return self._diffusivity(np.clip(np.asarray(density, dtype=float), 0, 1))

    def potential(self, density: ArrayLike) -> Array:
        """Φ(ρ), the integral of D from 0 to each density, in length²/time.

        Outside [0, 1], where the solver's iterates may go, it continues as a straight line.
        """
        density = np.asarray(density, dtype=float)
        if density.min(initial=0) >= 0 and density.max(initial=0) <= 1:
            return self._potential(density)
        within = np.clip(density, 0, 1)
        low, high = self([0, 1])
        return self._potential(within) + np.where(density < 0, low, high) * (density - within)

    def density(self, potential: ArrayLike) -> Array:
        """The density in [0, 1] at which Φ has each given value, which is in length²/time."""
        target = np.asarray(potential, dtype=float)
        density = np.zeros(target.shape)
        for bit in 0.5 ** np.arange(1, 54):  # bisection, which is safe where D vanishes
            density += bit * (self._potential(density + bit) <= target)
        return np.where(target <= 0, 0.0, density)

    @cached_property
    def pieces(self) -> tuple[Array, Array]:
        """Where pieces of [0, 1] begin, and Φ on each, in rising powers of ρ less its beginning.

        The solver takes these if there are no `polynomials`. They are the integrals of cubics
        through D, and shrink towards 0 so as to follow a power of ρ.
        """
        from scipy.interpolate import PchipInterpolator

        ends = np.append(0, np.geomspace(2.0**-48, 1, 48 * 256))
        return ends[:-1], PchipInterpolator(ends, self(ends)).antiderivative().c[::-1]

    @property
    def warnings(self) -> list[Notice]:
        """Why results under this law may mislead."""
        return []

    @property
    def leading(self) -> float:
        """The D that sets the width of a front's leading edge.

        That is D(0). Where it vanishes the front is pushed from behind, and Φ(1)/20 stands in.
        """
        return max(float(self(0.0)), float(self.potential(1.0)) / 20)

    @property
    def peak(self) -> float:
        """The largest D."""
        return float(self(np.linspace(0, 1, 257)).max())


def _horner(coefficients: Array, x: Array) -> Array:
    result = np.full(x.shape, coefficients[-1])
    for c in coefficients[-2::-1]:
        result *= x
        result += c
    return result


class ContactLaw(Law):
    """The mean-field `Law` of Deroulers et al. (2009), for cells that interact by contact.

    On a lattice, the two ends of a hop have m neighbours in common. A cell hops to an empty site
    with the probability p if any of those is full, and otherwise with the probability 1 − p. If
    sites are taken to be independent, this gives

        D(ρ) = 2 D* [p + (1 − 2p)(1 − ρ)^m]

    A general rule, with the probability w_s when s common neighbours are full, gives

        D(ρ) = 2 D* Σ w_s C(m, s) ρ^s (1 − ρ)^(m − s)

    where C(m, s) is the binomial coefficient. A run warns if p is below 0.12 in 2D or 0.08 in 3D,
    where this law can lie over 10% above the automaton's true diffusivity.

    Args:
        p: the probability of a hop that keeps contact with another cell. 1/2 gives D = D*.
        lattice: "hex" for the 2D form (m = 2); "fcc" or "hcp" for the 3D form (m = 4).
        diffusivity: D*, in length²/time. By default it is the automaton's own, which is 1/8 in 2D
            and 1/12 in 3D, in squared lattice steps per step of time.
        rates: in place of `p`, the m + 1 probabilities w_s, for s from 0 to m.

    Example:
        >>> law = femdiff.ContactLaw(p=0.95, diffusivity=1000)
        >>> print(law([0, 0.5, 1]).round())  # from 2 D* (1 − p) to 2 D* p
        [ 100. 1450. 1900.]
    """

    def __init__(
        self,
        p: float | None = None,
        lattice: str = "hex",
        diffusivity: float | None = None,
        rates: Sequence[float] | None = None,
    ) -> None:
        if lattice not in LATTICES:
            raise InputError(f"There is no lattice '{lattice}'. {choices(lattice, LATTICES)}")
        dim, m = LATTICES[lattice]
        if (p is None) == (rates is None):
            raise InputError("The contact law needs either p or rates, and not both.")
        if rates is None:
            p = number("p", p, 0, 1)
            rates = [1 - p] + [p] * m
        if len(rates) != m + 1 or not any(rates):
            raise InputError(
                f"rates on {lattice} must hold {m + 1} probabilities, for 0 to {m} full common "
                "neighbours, and not all may be zero."
            )
        self.p = p
        self.lattice = lattice
        self.in_lattice_units = diffusivity is None
        self.rates = tuple(number("rates", w, 0, 1) for w in rates)
        self.diffusivity = positive(
            "diffusivity", 1 / (4 * dim) if diffusivity is None else diffusivity
        )
        # In powers of ρ, the coefficients of a Bernstein sum are forward differences of the w_s.
        terms = [math.comb(m, k) * np.diff(self.rates, k)[0] for k in range(m + 1)]
        law = 2 * self.diffusivity * Polynomial(terms).trim()
        self._d = law.coef
        self._phi = law.integ().coef
        if type(self) is ContactLaw:
            self.polynomials = self._d, self._phi

    def _diffusivity(self, density: Array) -> Array:
        return np.maximum(_horner(self._d, density), 0)

    def _potential(self, density: Array) -> Array:
        return _horner(self._phi, density)

    @property
    def warnings(self) -> list[Notice]:
        low = TRUSTED[LATTICES[self.lattice][0]]
        alone, *others = self.rates
        # The paper's rule is safe at large p. Others count as the p with their ratio of rates.
        slowest, fastest = (
            (others[0], alone) if len(set(others)) == 1 else (min(self.rates), max(self.rates))
        )
        if slowest / (slowest + fastest) >= low - 1e-9:
            return []
        rule = f"--p {self.p}"
        where = f"Below p = {low:g}"
        if self.p is None:
            rule = f"--rates {','.join(map(str, self.rates))}"
            where = "With rates so unequal"
        return [notice("mean-field-off", where=where, lattice=self.lattice, rule=rule)]

    def __repr__(self) -> str:
        rule = f"rates={list(self.rates)}" if self.p is None else f"p={self.p}"
        return f"ContactLaw({rule}, lattice='{self.lattice}', diffusivity={self.diffusivity})"


class PowerLaw(Law):
    """The porous-medium `Law`, D(ρ) = D* ρⁿ.

    Args:
        exponent: n, at least 0. With 0 the diffusion is linear, and above 0 fronts are sharp.
        diffusivity: D*, in length²/time.

    Example:
        >>> print(femdiff.PowerLaw(exponent=2, diffusivity=4)([0, 0.5, 1]))
        [0. 1. 4.]
    """

    def __init__(self, exponent: float, diffusivity: float = 1.0) -> None:
        self.exponent = number("exponent", exponent, 0)
        self.diffusivity = positive("diffusivity", diffusivity)
        if type(self) is PowerLaw and self.exponent in range(5):
            law = self.diffusivity * Polynomial.basis(int(self.exponent))
            self.polynomials = law.coef, law.integ().coef

    def _diffusivity(self, density: Array) -> Array:
        return self.diffusivity * density**self.exponent

    def _potential(self, density: Array) -> Array:
        return self.diffusivity / (self.exponent + 1) * density ** (self.exponent + 1)

    def __repr__(self) -> str:
        return f"PowerLaw(exponent={self.exponent}, diffusivity={self.diffusivity})"


class CustomLaw(Law):
    """A `Law` from any function D(ρ).

    The function is sampled once, at 2049 densities that crowd towards 0 and 1. Cubics that never
    overshoot join the samples, and the potential Φ is their exact integral.

    Args:
        function: takes an array of densities from 0 to 1, and returns D in length²/time. D must be
            finite, not negative, and not zero throughout.

    Example:
        >>> law = femdiff.CustomLaw(lambda rho: 0.1 + rho**2)
        >>> print(law(0.5).round(4), law.potential(1).round(4))  # Φ(1) = 0.1 + 1/3
        0.35 0.4333
    """

    def __init__(self, function: Callable[[Array], ArrayLike]) -> None:
        densities = np.sin(np.linspace(0, np.pi / 2, 2049)) ** 2
        self._interpolate(densities, np.broadcast_to(function(densities.copy()), densities.shape))

    def _interpolate(self, densities: Array, values: Array) -> None:
        from scipy.interpolate import PchipInterpolator

        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"D(ρ) must be finite and not negative on [0, 1], but "
                f"D({densities[bad][0]:.4g}) = {values[bad][0]:.4g}."
            )
        if not values.any():
            raise InputError("D(ρ) is zero at every density. Give a law under which cells move.")
        self._curve = PchipInterpolator(densities, values)
        self._integral = self._curve.antiderivative()
        if type(self) in (CustomLaw, TableLaw):  # a subclass may have another D
            self.pieces = densities[:-1], self._integral.c[::-1]

    def _diffusivity(self, density: Array) -> Array:
        return np.maximum(self._curve(density), 0)

    def _potential(self, density: Array) -> Array:
        return self._integral(density)

    def __repr__(self) -> str:
        return "CustomLaw(...)"


class TableLaw(CustomLaw):
    """A `Law` from a table of D/D*, such as `diffusivity` makes.

    Cubics that never overshoot join the rows, so the potential Φ is smooth and monotone. Beyond the
    first and the last row D is constant, and a run warns unless the table runs from 0 to 1.

    Args:
        density: two or more different densities, from 0 to 1.
        relative: D/D* at each of them.
        diffusivity: D*, in length²/time.

    Example:
        >>> law = femdiff.TableLaw([0, 0.5, 1], relative=[1, 2, 3], diffusivity=10)
        >>> print(law([0, 0.25, 1]).round(3))
        [10. 15. 30.]
    """

    def __init__(self, density: ArrayLike, relative: ArrayLike, diffusivity: float = 1.0) -> None:
        self.diffusivity = positive("diffusivity", diffusivity)
        x, y = np.asarray(density, dtype=float), np.asarray(relative, dtype=float)
        if x.ndim != 1 or x.shape != y.shape or not 1 < len(np.unique(x)) == len(x):
            raise InputError("A law's table needs two or more densities, each once, with a value.")
        if not 0 <= x.min() < x.max() <= 1:
            raise InputError("The densities of a law's table must lie between 0 and 1.")
        self._rows = x, y
        self._span = x.min(), x.max()
        order = np.argsort(x)
        densities = np.union1d(x, [0, 1])
        self._interpolate(densities, self.diffusivity * np.interp(densities, x[order], y[order]))

    def scaled(self, diffusivity: float) -> "TableLaw":
        """The same table with another D*."""
        return TableLaw(*self._rows, diffusivity)

    @property
    def warnings(self) -> list[Notice]:
        low, high = self._span
        return [] if (low, high) == (0, 1) else [notice("short-law-table", low=low, high=high)]

    def __repr__(self) -> str:
        return f"TableLaw(..., diffusivity={self.diffusivity})"
