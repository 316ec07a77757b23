"""How each population responds to a treatment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meshes.errors import InputError, number
from meshes.parallel import Array

from ..events import Treatment
from ..populations import place_of


class Response(NamedTuple):
    """A population's survival is the treatment's to the power of its `sensitivity`.

    The cells that are hit join the field `into`, or are gone. Substances have no sensitivity.
    """

    sensitivity: Array
    into: int | None

    @property
    def generator(self) -> Array:
        """A in du/dt = −c(t) A u, for a drug that kills at the rate c."""
        matrix = np.diag(self.sensitivity)
        if self.into is not None:
            matrix[self.into] -= self.sensitivity
        return matrix

    def after(self, values: Array, survival: Array | float) -> Array:
        """[node, field], from the values before."""
        left = values * np.power(np.reshape(survival, (-1, 1)), self.sensitivity)
        if self.into is not None:
            left[:, self.into] += (values - left).sum(axis=1)
        return left


def response_to(treatment: Treatment, populations: Sequence[str], fields: int) -> Response:
    """Of that many fields, among which the named `populations` come first."""
    key = treatment.kind
    sensitivity = np.zeros(fields)
    sensitivity[: max(len(populations), 1)] = 1
    given = {} if treatment.sensitivity is None else treatment.sensitivity
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: sensitivity must map the names of populations to numbers.")
    for name, value in given.items():
        place = place_of(f"{key}: sensitivity", name, populations)
        sensitivity[place] = number(f"{key}: the sensitivity of {name}", value, 0)
    if treatment.into is None:
        return Response(sensitivity, None)
    into = place_of(f"{key}: into", treatment.into, populations)
    sensitivity[into] = 0
    return Response(sensitivity, into)
