"""The hopping rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real

import numpy as np

Probability = float | Fraction


@dataclass(frozen=True)
class Rule:
    """The probability that a cell hops to the empty neighbouring site that it has picked.

    It depends on how many of the m sites next to both ends of the hop are full. On hex m is 2, and
    on fcc and hcp it is 4. Give either `p` or `rates`, as floats or as fractions.

    Args:
        p: the rule of Deroulers et al. (2009): the probability is p if any of those sites is full,
            and otherwise 1 − p.
        rates: a general rule: the m + 1 probabilities for 0 to m full sites.

    Example:
        >>> paper, general = lattice.Rule(p=0.8), lattice.Rule(rates=[0.2, 0.8, 0.8])
        >>> lattice.derive("hex", paper) == lattice.derive("hex", general)
        True
    """

    p: Probability | None = None
    rates: Sequence[Probability] | None = None

    def __post_init__(self) -> None:
        if (self.p is None) == (self.rates is None):
            raise ValueError("A rule needs either p or rates, and not both.")
        for value in [self.p] if self.rates is None else np.ravel(self.rates).tolist():  # type: ignore[arg-type]
            if not isinstance(value, Real):
                raise ValueError(
                    f"Give a number as p, or a list of numbers as rates, not {value!r}."
                )
            if not 0 <= float(value) <= 1:
                raise ValueError(f"p and rates must lie between 0 and 1, unlike {value}.")

    def exact(self, common: int) -> list[Fraction]:
        """w_0 … w_m for m = `common`. A float counts as the decimal that it prints as."""
        if self.rates is None:
            p = Fraction(str(self.p))
            return [1 - p] + [p] * common
        if len(self.rates) != common + 1:
            raise ValueError(f"On this lattice, rates must hold {common + 1} probabilities.")
        return [Fraction(str(rate)) for rate in self.rates]

    def floats(self, common: int) -> tuple[float, ...]:
        return tuple(map(float, self.exact(common)))
