"""The best parameters of an assay's conditions: by least squares, and then by the likelihood."""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...results.fit import Values
from ...results.labels import kind_of
from .assay import Assay
from .extents import Extent
from .least_squares import Optimum, minimise, slopes
from .likelihood import Likelihood
from .unknowns import LINEAR, Unknowns, is_shape

Part = Callable[[Values, bool], Array]  # one condition's residuals, under its law or the linear one
_ROUNDS = 3
_SETTLED = 0.1  # the change in χ² below which the noise is not estimated again


class Search:
    """The sum of the squares of some `parts`, over the free parameters."""

    def __init__(
        self,
        assays: Sequence[Assay],
        parts: Sequence[Part],
        linear: bool = False,
        also_shared: Collection[str] = (),
    ) -> None:
        given = assays[0].setup.case.fit
        free = [name for name in dict.fromkeys(given.free) if not (linear and is_shape(name))]
        self.unknowns = Unknowns(assays, free, {*given.shared, *also_shared})
        # A nudge to one condition's parameter leaves the others' residuals as they were.
        self._parts = [
            lru_cache(len(free) + 2)(lambda items, part=part: part(dict(items), linear))
            for part in parts
        ]

    def residuals(self, x: Array) -> Array:
        pairs = zip(self._parts, self.unknowns.values(x), strict=True)
        return np.concatenate([part(tuple(values.items())) for part, values in pairs])

    def best(self, start: Sequence[Values]) -> tuple[Optimum, list[Values]]:
        found = minimise(self.residuals, self.unknowns.vector(start), self.unknowns.bounds)
        return found, self.unknowns.values(found.x)


def _plain(assay: Assay, values: Values, linear: bool) -> Array:
    return (assay.predict(values, linear) - assay.data.value) * assay.data.weight / assay.scale


def _first_guess(assay: Assay) -> Values:
    """A wound that has closed gives no slope, so an extent's D* is first looked for coarsely."""
    guess = assay.setup.guess
    assay.freeze_steps(guess)
    if not (isinstance(assay, Extent) and "diffusivity" in assay.setup.case.fit.free):
        return guess
    tried = [guess | {"diffusivity": guess["diffusivity"] * 2.0**k} for k in range(-7, 8)]
    return min(tried, key=lambda values: np.square(_plain(assay, values, False)).sum())


def both_laws(
    assays: Sequence[Assay], parts: Sequence[Part], start: Sequence[Values]
) -> tuple[Search, Optimum, Search, Optimum]:
    """The search and its optimum for the case's law, and the same for the linear law."""
    search, straight = Search(assays, parts), Search(assays, parts, linear=True)
    (best, _), (linear, values) = search.best(start), straight.best(start)
    if any(map(is_shape, search.unknowns.free)) and linear.squares < best.squares:
        # That was a local minimum, since the linear law is among the case's.
        flat = {name: LINEAR[kind_of(name)] for name in start[0] if is_shape(name)}
        best = min(best, search.best([own | flat for own in values])[0], key=lambda o: o.squares)
    return search, best, straight, linear


def least_squares(assays: Sequence[Assay]) -> tuple[Search, Optimum, Search, Optimum]:
    setup = assays[0].setup
    parts = [partial(_plain, assay) for assay in assays]
    if not setup.case.fit.free or set(setup.case.fit.free) - set(setup.guess):
        raise InputError(
            "fit.free: list some of diffusivity, growth, capacity, and p if the law has one, "
            "exponent for the power law, core for a disk or ball that has one and a round start, "
            "or names under [parameters]. A growth that is a formula has its own parameters."
        )
    _, values = Search(assays, parts).best([_first_guess(assay) for assay in assays])
    for assay, own in zip(assays, values, strict=True):
        assay.freeze_steps(own)
    return both_laws(assays, parts, values)


def likelihoods(
    assays: Sequence[Assay], values: list[Values], rounds: int = _ROUNDS
) -> tuple[list[Likelihood], list[Values], bool]:
    """Estimate the start, the noise and the parameters in turn, beginning at these `values`.

    Also tells whether that settled. Under a model that misfits, whole steps would swing to and fro.
    """
    found = [Likelihood(assay) for assay in assays]
    step = 1.0
    last = None
    for turn in range(rounds):
        for each, own in zip(found, values, strict=True):
            if turn:
                each.smooth_start(own, step)
            each.linearise(own)
            alone = Search([each.assay], [each.misfit])
            x = alone.unknowns.vector([own])
            jacobian = slopes(alone.residuals, x, alone.unknowns.bounds, alone.residuals(x))
            each.estimate_noise(own, jacobian)
        search = Search(assays, [each.residuals for each in found])
        x = search.unknowns.vector(values)
        before = np.square(search.residuals(x)).sum()
        best, values = search.best(values)
        if before - best.squares < _SETTLED and (turn or not any(e.bins.starts for e in found)):
            return found, values, True
        move = best.x - x
        if last is not None and (best.jacobian @ move) @ (best.jacobian @ last) < 0:
            step = step / 2
        if turn < rounds - 1:
            values = search.unknowns.values(x + step * move / max(1, 2 * np.abs(move).max()))
            last = move
    return found, values, False
