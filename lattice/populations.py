"""Kinds of cell that share a lattice, and the transitions between them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from .rule import Rule
from .sites import Density


@dataclass(frozen=True, eq=False)
class Population:
    """One kind of cell, for `simulate_populations`.

    A site holds at most one cell of any kind, and a cell of any kind counts as a contact.

    Args:
        rule: its probabilities of a hop.
        initial: the probability that a site starts with such a cell, as for `simulate`.
        growth: the probability that it puts a daughter of its own kind on the empty site that it
            has picked. It is a number, an array with one for each site, or a function of position.
        motility: multiplies its probabilities of a hop, and is given likewise. With 0 it is fixed.
        fixed: its density in each reservoir, by name. In each, those of all kinds must add up to
            the reservoir's own.

    Example:
        >>> torus = lattice.box("hex", [10, 10], periodic=["x", "y"])
        >>> dead = lattice.Population(lattice.Rule(p=0.5), initial=0.3, motility=0)
        >>> run = lattice.simulate_populations(torus, {"dead": dead}, 10, replicas=8)["dead"]
        >>> print(np.array_equal(*run.snapshots))
        True
    """

    rule: Rule
    _: KW_ONLY
    initial: Density = 0.0
    growth: Density = 0.0
    motility: Density = 1.0
    fixed: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Transition:
    """Cells of one `Population` turn into another, or are cleared, where they are.

    Args:
        source: the name of the population that they leave.
        target: the name of the one that they join, or `None`.
        rate: per cell and step: a number, an array with one for each site, or a function of
            position.

    Example:
        >>> torus = lattice.box("hex", [20, 20], periodic=["x", "y"])
        >>> cells = {"live": lattice.Population(lattice.Rule(p=0.5), initial=1)}
        >>> dying = [lattice.Transition("live", None, rate=np.log(2) / 10)]
        >>> run = lattice.simulate_populations(torus, cells, 10, transitions=dying, replicas=64)
        >>> print(run["live"].density.mean(axis=1).round(1))
        [1.  0.5]
    """

    source: str
    target: str | None
    rate: Density


@dataclass(frozen=True, eq=False)
class Phase:
    """The rates of these populations and transitions hold from that `time` on."""

    time: float
    populations: Mapping[str, Population]
    transitions: Sequence[Transition]
