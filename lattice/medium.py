"""What the cells live in: their growth, uneven motility, astrocytes, and a deformed lattice."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from . import disorder
from .bits import Word
from .sites import Density, Sites
from .structure import Array, Structure


class Ground(NamedTuple):
    """A medium as the kernels read it, with all rates divided by some `pace`."""

    rates: Array  # [place]: 1/2κ, and r; infinity and −1 where the site is closed
    astrocytes: float
    weight: float
    deformation: float
    key: Word  # which of the random lattices it is
    vectors: Array  # [class, direction, axis], with three axes


@dataclass(frozen=True, eq=False)
class Medium:
    """What the cells live in: their growth, uneven motility, astrocytes, and a deformed lattice.

    When an attempt finds a cell on site i and its neighbour j empty, at most one of two things
    happens. The cell puts a daughter on j with the probability r_i, or it hops to j with the
    probability

        w κ_ij (2 − ℓ_ij) g_j

    Here w is the rule's probability, and ℓ is the length of the bond, which is 1 unless the lattice
    is deformed. Where r or a factor of w exceeds 1, a step has that many times more attempts, each
    less likely.

    Args:
        growth: r, per step: a number, an array with one for each site, or a function of position
            as for `simulate`.
        motility: κ, without units, given likewise. A bond has the harmonic mean of its two sites.
        astrocytes: the chance that a site carries an astrocyte.
        astrocyte_weight: g on such a site, from 0.01 to 100. It is 1 on the others.
        deformation: each site is moved to a random point within this many lattice steps, at most
            1/2. It keeps its neighbours.
        seed: gives all replicas the same astrocytes and deformation. By default each group of up
            to 64 replicas draws its own.

    Example:
        >>> torus, rule = lattice.box("hex", [20, 20], periodic=["x", "y"]), lattice.Rule(p=0.5)
        >>> medium = lattice.Medium(growth=0.01)
        >>> run = lattice.simulate(torus, rule, 40, initial=0.5, medium=medium, replicas=64)
        >>> print(run.density.mean(axis=1).round(1))  # nearly logistic, to 1 / (1 + exp(−0.4))
        [0.5 0.6]
    """

    growth: Density = 0.0
    motility: Density = 1.0
    astrocytes: float = 0.0
    astrocyte_weight: float = 1.0
    deformation: float = 0.0
    seed: int | None = None

    def __post_init__(self) -> None:
        for name, low, high in (
            ("astrocytes", 0, 1),
            ("astrocyte_weight", 0.01, 100),
            ("deformation", 0, 0.5),
        ):
            value = getattr(self, name)
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(f"{name} must be a number from {low} to {high}, not {value!r}.")

    @property
    def disordered(self) -> bool:
        return bool(self.deformation or (self.astrocytes and self.astrocyte_weight != 1))

    def on(self, sites: Sites) -> tuple[Array, Array]:
        """κ and r on each site."""
        motility, growth = (
            sites.values(name, getattr(self, name)) for name in ("motility", "growth")
        )
        return motility, growth

    @property
    def boost(self) -> float:
        """The largest (2 − ℓ) g."""
        return (1 + 2 * self.deformation) * (
            max(self.astrocyte_weight, 1) if self.astrocytes > 0 else 1
        )

    def key(self, seed: int, group: int) -> Word:
        """Which random lattice a group of a run with this seed has."""
        entropy = (seed, group + 1) if self.seed is None else (self.seed, 0)
        return np.random.SeedSequence(entropy, spawn_key=(0, 0, 0)).generate_state(1, np.uint64)[0]

    def ground(self, cell: Structure, motility: Array, growth: Array, pace: float) -> Ground:
        """From κ and r on each place."""
        rates = np.empty((len(motility), 2), np.float32)
        with np.errstate(divide="ignore", over="ignore"):
            rates[:, 0] = pace / 2 / motility
            rates[:, 1] = growth / pace
        share, weight = float(self.astrocytes), float(self.astrocyte_weight)
        vectors = np.pad(cell.vectors, ((0, 0), (0, 0), (0, 3 - cell.dimension)))
        return Ground(rates, share, weight, float(self.deformation), np.uint64(0), vectors)

    def drawn(self, sites: Sites) -> tuple[Array, Array]:
        """For the lattice of `seed`: a flag for each site with an astrocyte, and its position."""
        if self.seed is None:
            raise ValueError("Each group has a lattice of its own. Give the medium a seed.")
        places = sites.tables.entries >> 8
        dim = sites.structure.dimension
        flags, shifts = disorder.of_places(places, self.key(0, 0), float(self.astrocytes), dim)
        return flags, sites.points + self.deformation * shifts[:, :dim]

    def mean_field_factor(self, dimension: int, densities: Array) -> Array:
        """What astrocytes and deformation multiply the mean-field D(ρ) by.

        The deformation gives 2 − ⟨ℓ⟩. At rest, a site is full with the probability
        f = λg / (1 + λg), for the λ that makes ⟨f⟩ = ρ. A bond then carries ⟨w⟩ ⟨g (1 − f)⟩² times
        the difference in λ, and dρ/dλ = ⟨g (1 − f)²⟩.
        """
        squared = self.deformation**2
        share = self.astrocytes
        g = self.astrocyte_weight
        series = squared / 4 + 5 * squared**2 / 192 + 7 * squared**3 / 512
        stretch = series if dimension == 2 else 2 * squared / 5
        rho = np.clip(densities, 1e-7, 1 - 1e-7)
        a, b = g * (1 - rho), 1 - share + share * g - rho * (1 + g)  # a λ² + b λ = ρ
        fugacity = (np.sqrt(b * b + 4 * a * rho) - b) / (2 * a)
        kinds = [(1 - share, 1, 1 / (1 + fugacity)), (share, g, 1 / (1 + g * fugacity))]
        first, second = (sum(c * w * empty**n for c, w, empty in kinds) for n in (1, 2))
        return np.asarray((1 - stretch) * first**2 / second)


@dataclass(frozen=True, eq=False)
class Deaths:
    """Cells that die at one moment, as in a treatment. Give a list of these to `simulate`.

    Args:
        time: the moment, in steps.
        survival: the probability that a cell lives on: a number, an array with one for each site,
            or a function of position as for `simulate`.
        closed: a flag for each site that is emptied, and stays closed to hops and births.
        sensitivity: for `simulate_populations`, the power of the survival that a population has, by
            its name. The others have 1.
        into: likewise, the name of a population that the cells turn into, in place of vanishing.

    Example:
        >>> torus, rule = lattice.box("hex", [20, 20], periodic=["x", "y"]), lattice.Rule(p=0.5)
        >>> dose = lattice.Deaths(time=5, survival=0.3)
        >>> run = lattice.simulate(torus, rule, [4, 5], initial=1, deaths=[dose], replicas=64)
        >>> print(run.density.mean(axis=1).round(1))
        [1.  1.  0.3]
    """

    time: float
    survival: Density = 1.0
    closed: Array | None = None
    _: KW_ONLY
    sensitivity: Mapping[str, float] | None = None
    into: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.time < math.inf:
            raise ValueError(f"The time of deaths must be at least 0, not {self.time}.")

    def on(self, sites: Sites) -> Array:
        """The chance of survival on each site."""
        survival = sites.values("survival", self.survival, 1)
        if self.closed is None:
            return survival
        if np.shape(self.closed) != (len(sites),) or np.asarray(self.closed).dtype != bool:
            raise ValueError(f"closed needs a flag for each of the {len(sites)} sites.")
        return np.where(self.closed, 0, survival)


def with_closed(ground: Ground, places: Array) -> Ground:
    rates = ground.rates.copy()
    rates[places] = np.inf, -1
    return ground._replace(rates=rates)
