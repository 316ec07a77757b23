"""The best parameters of one model for all of an assay's conditions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from meshes.parallel import Array

from ...results.fit import Values
from ...results.labels import kind_of
from .assay import Assay
from .extents import Extent
from .least_squares import Optimum, minimise, slopes
from .setup import LINEAR, is_shape
from .unknowns import Unknowns

Part = Callable[[Values], Array]  # one condition's residuals


class Search:
    """The sum of the squares of some `parts`, over the free parameters."""

    def __init__(
        self, assays: Sequence[Assay], parts: Sequence[Part], also_shared: Collection[str] = ()
    ) -> None:
        self.assays = assays
        self.unknowns = Unknowns(assays, {*assays[0].setup.case.fit.shared, *also_shared})
        # A nudge to one condition's parameter leaves the others' residuals as they were.
        self._parts = [
            lru_cache(len(self.unknowns.free) + 2)(lambda items, part=part: part(dict(items)))
            for part in parts
        ]

    def residuals(self, x: Array) -> Array:
        pairs = zip(self._parts, self.unknowns.values(x), strict=True)
        return np.concatenate([part(tuple(values.items())) for part, values in pairs])

    def squares(self, values: Sequence[Values]) -> float:
        return float(np.square(self.residuals(self.unknowns.vector(values))).sum())

    def jacobian(self, x: Array) -> Array:
        return slopes(self.residuals, x, self.unknowns.bounds, self.residuals(x))

    def solve(
        self, start: Sequence[Values], *others: Sequence[Values], tolerance: float = 1e-7
    ) -> "Solution":
        """If one of the `others` is better than what that finds, it goes on from there."""
        unknowns = self.unknowns
        best = minimise(self.residuals, unknowns.vector(start), unknowns.bounds, tolerance)
        for other in others:
            if self.squares(other) < best.squares:
                best = minimise(self.residuals, unknowns.vector(other), unknowns.bounds, tolerance)
        return Solution(self, best)


@dataclass(frozen=True)
class Solution:
    search: Search
    best: Optimum

    @property
    def values(self) -> list[Values]:
        return self.search.unknowns.values(self.best.x)

    def free_values(self, condition: int) -> Values:
        return {name: self.values[condition][name] for name in self.search.unknowns.free}


def as_linear(assay: Assay, values: Sequence[Values]) -> list[Values]:
    """The linear law's `values`, with the shapes that make the assay's own law linear."""
    flat = {name: LINEAR[kind_of(name)] for name in assay.setup.free if is_shape(name)}
    return [own | flat for own in values]


def plain_residuals(assay: Assay, values: Values) -> Array:
    return (assay.predict(values) - assay.data.value) * assay.data.weight / assay.scale


def first_guess(assay: Assay) -> Values:
    """A wound that has closed gives no slope, so an extent's D* is first looked for coarsely."""
    guess = assay.setup.guess
    if not (isinstance(assay, Extent) and "diffusivity" in assay.setup.free):
        return guess
    assay.freeze_steps(guess)
    tried = [guess | {"diffusivity": guess["diffusivity"] * 2.0**k} for k in range(-7, 8)]
    return min(tried, key=lambda values: np.square(plain_residuals(assay, values)).sum())


def with_own_steps(
    assays: Sequence[Assay],
    parts: Sequence[Part],
    start: Sequence[Values],
    *others: Sequence[Values],
    tolerance: float = 1e-7,
) -> Solution:
    """Roughly with the time steps that suit the start, and then with those of what that finds."""
    unknowns = Unknowns(assays, ())
    values = unknowns.values(unknowns.vector(start))
    for own_tolerance in (1e-3, tolerance):
        for assay, own in zip(assays, values, strict=True):
            assay.freeze_steps(own)
        found = Search(assays, parts).solve(values, *others, tolerance=own_tolerance)
        values = found.values
    return found


def least_squares(
    assays: Sequence[Assay], *starts: Sequence[Values], tolerance: float = 1e-7
) -> Solution:
    parts = [partial(plain_residuals, assay) for assay in assays]
    return with_own_steps(assays, parts, *starts, tolerance=tolerance)
