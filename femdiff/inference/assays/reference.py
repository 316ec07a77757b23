"""The one likelihood of a condition, which all models share.

Its start and its noise are estimated under a flexible law, and not under the case's. Otherwise each
law would count its own misfit as noise, and no two scores could be compared.
"""

import math

import numpy as np

from ...results.fit import Values
from .assay import Assay
from .extents import Extent
from .likelihood import Likelihood
from .search import Search, least_squares, plain_residuals
from .variants import FLEXIBLE, OWN

_FEWEST = 40  # places and times, with fewer of which the linear law stands in for the flexible one
_CLEARLY = 10.0  # the χ² by which the case's own model must beat those, to take their place
_TOLERANCE = 1e-5
_ROUNDS = 3
_SETTLED = 0.1  # the change in χ² below which the noise is not estimated again


def _reference(assay: Assay, own: Values, linear: Values) -> tuple[Assay, Values]:
    """The model under which the noise is estimated, from the least squares of two others."""
    case = assay.setup.case
    if case.has_fields:  # each population would need a flexible law of its own
        return assay, own
    law = "linear" if isinstance(assay, Extent) or assay.spots < _FEWEST else FLEXIBLE
    tried = [
        least_squares([assay.under(law, reaction, linear)], [linear], tolerance=_TOLERANCE)
        for reaction in dict.fromkeys([OWN, *(case.fit.reactions or ())])
    ]
    found = min(tried, key=lambda each: each.best.squares)
    squares = np.square(plain_residuals(assay, own)).sum()
    if squares < found.best.squares * math.exp(-_CLEARLY / assay.spots):
        return assay, own
    return found.search.assays[0], found.values[0]


def likelihood_of(assay: Assay, own: Values, linear: Values) -> Likelihood:
    """The start, the noise and the reference's parameters are estimated in turn.

    Under a model that misfits, whole steps would swing to and fro, so they are then halved.
    """
    reference, values = _reference(assay, own, linear)
    found = Likelihood(reference)
    step = 1.0
    last = None
    for turn in range(_ROUNDS):
        if turn:
            found.smooth_start(values, step)
        found.linearise(values)
        plain = Search([reference], [found.misfit])
        x = plain.unknowns.vector([values])
        found.estimate_noise(values, plain.jacobian(x))
        if turn == _ROUNDS - 1:
            break
        search = Search([reference], [found.residuals])
        before = search.squares([values])
        best = search.solve([values], tolerance=_TOLERANCE).best
        if before - best.squares < _SETTLED and (turn or not found.bins.starts):
            break
        move = best.x - x
        if last is not None and (best.jacobian @ move) @ (best.jacobian @ last) < 0:
            step = step / 2
        [values] = search.unknowns.values(x + step * move / max(1, 2 * np.abs(move).max()))
        last = move
    return found.under(assay)
