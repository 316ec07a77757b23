"""Models beside each other under one likelihood: the verdict on a law, and a table of several."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from meshes.parallel import Comm, shared_out

from ...notices import Notice, notice
from ...results.fit import Values
from .likelihood import Likelihood
from .search import Search, Solution, as_linear, with_own_steps
from .setup import is_shape
from .uncertainty import Uncertainty
from .variants import OWN

_CORRELATED = 0.3
_CHANCE = 0.01  # of favouring a false law
_SAME = 0.2  # in the AIC, within which a row of the table is the case's own model
_CHI_SQUARED = float(stats.chi2.isf(_CHANCE, 1))


def aic(likelihoods: Sequence[Likelihood], found: Solution) -> float:
    logs = sum(2 * np.log(each.noise.root.diagonal()).sum() for each in likelihoods)
    return float(found.best.squares + logs + 2 * len(found.best.x))


def likeliest(
    likelihoods: Sequence[Likelihood], plain: Solution, *others: list[Values]
) -> Solution:
    """Of the model that has those least squares."""
    assays = plain.search.assays
    parts = [each.under(assay).residuals for each, assay in zip(likelihoods, assays, strict=True)]
    return Search(assays, parts).solve(plain.values, *others)


class Comparison:
    """Of the `whole` fit of the case's own model, and the likeliest one under the `linear` law.

    Attributes:
        gain: by how much the AIC is better for the case's law.
        margin: what that must exceed for a verdict.
    """

    def __init__(self, whole: Uncertainty, linear: Solution) -> None:
        self._whole = whole
        self.linear = linear
        names = whole.unknowns.controls.column("name")
        self._shapes = [k for k, name in enumerate(names) if is_shape(name)]
        noises = [each.noise.summary() for each in whole.likelihoods]
        self._correlation = max(each["neighbour_correlation"] for each in noises)
        # An uncertain noise, or wells that differ, raise the evidence that is needed.
        allowed = max(whole.allowed(k, _CHANCE) for k in self._shapes or range(len(names)))
        allowed /= whole.lack_of_fit  # which is what the comparison is to find
        self._needed = allowed * stats.chi2.isf(_CHANCE, len(self._shapes) or 1) / _CHI_SQUARED
        # Correlated errors may be a misfit of all the models, so they double it.
        self._doubt = 2 if self._correlation > _CORRELATED else 1
        self._dispersion = self._doubt * allowed / _CHI_SQUARED
        self.gain = aic(whole.likelihoods, linear) - aic(whole.likelihoods, whole.found)
        self.margin = float(self._doubt * self._needed - 2 * len(self._shapes))

    @property
    def verdict(self) -> str:
        """A law that holds the linear one cannot lose to it."""
        if self.gain > self.margin:
            return "this law"
        return "linear" if -self.gain > self.margin and not self._shapes else "cannot tell"

    @property
    def warnings(self) -> list[Notice]:
        """If a preference rests on the estimated correlation."""
        preference = self.gain + 2 * len(self._shapes) if self._shapes else abs(self.gain)
        if self._doubt > 1 and 1 < preference / self._needed < 3:
            return [notice("weak-law-preference", correlation=self._correlation)]
        return []

    def _solve(self, law: str, reaction: str, *starts: list[Values]) -> Solution:
        found = [each.under(each.assay.under(law, reaction)) for each in self._whole.likelihoods]
        parts = [each.residuals for each in found]
        return with_own_steps([each.assay for each in found], parts, *starts)

    def _rows(self, laws: Sequence[str], reaction: str) -> list[dict[str, Any]]:
        """Each search also begins at the optima of the laws that its own holds."""
        whole = self._whole
        solved = {"linear": self.linear, OWN: whole.found}
        if reaction != OWN:
            solved = {"linear": self._solve("linear", reaction, self.linear.values)}
        for law in sorted(set(laws) - set(solved)):  # so that porous comes before power
            starts = [as_linear(whole.assays[0].under(law, reaction), solved["linear"].values)]
            starts += [solved["porous"].values] if law == "power" and "porous" in solved else []
            solved[law] = self._solve(law, reaction, *starts)
        return [
            {
                "law": law,
                "reaction": reaction,
                "aic": aic(whole.likelihoods, solved[law]),
                "parameters": [solved[law].free_values(c) for c in range(len(whole.assays))],
            }
            for law in laws
        ]

    def table(self, comm: Comm) -> list[dict[str, Any]]:
        """Each law with each reaction, and the case's own model, from the best. Collective."""
        given = self._whole.assays[0].setup.case.fit
        laws, reactions = (list(dict.fromkeys(k or [OWN])) for k in (given.laws, given.reactions))
        jobs = [partial(self._rows, laws, reaction) for reaction in reactions]
        rows = [*itertools.chain(*shared_out(comm, jobs))]
        [own] = self._rows([OWN], OWN)
        if all(abs(row["aic"] - own["aic"]) > _SAME for row in rows):
            rows.append(own)
        rows.sort(key=lambda row: row["aic"])
        behind = np.array([row["aic"] - rows[0]["aic"] for row in rows]) / self._dispersion
        weights = np.exp(-behind / 2) / np.exp(-behind / 2).sum()
        for row, gap, weight in zip(rows, behind, weights, strict=True):
            row |= {"weight": float(weight), "favoured": bool(gap <= _CHI_SQUARED)}
        return rows
