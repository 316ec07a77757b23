"""The linear noise approximation for a system, from its own formulas for fluxes and sources.

A departure δ of all fields follows dδ/dt = J δ + noise. Each hop, birth and transition is a Poisson
event, so its rate is also the variance that it adds in unit time. Substances add none.
"""

import itertools
import math
from typing import Any

import numpy as np

from meshes.parallel import Array

from ...model.formulas import AXES, Formula
from ...model.system.equations import System
from ...model.system.fluxes import ENDS
from ...model.system.guards import guarded

_NUDGE = 1e-6  # of a field's largest value


class FiniteVolumes:
    """A system on `volumes` with those `middles`. States are arrays [field, volume].

    Args:
        links: [field, face]: its area over the distance between the volumes beside it. Beyond an
            end whose link is not zero, the field stays as it is in the last volume.
    """

    def __init__(
        self, system: System, dimension: int, middles: Array, volumes: Array, links: Array
    ) -> None:
        self._system = system
        self._volumes = volumes
        self._links = links
        self._fluxes = system.fluxes(dimension)
        self._mean_field = system.fluxes(dimension, "mean-field")
        self._points = np.pad(middles, ((1, 1), (0, 0)), "edge")

    def _values(self, padded: Array, time: float) -> dict[str, Any]:
        """In the volumes, and on the two sides of each face."""
        system = self._system
        rho = padded[: system.count].sum(axis=0)
        nodal = {"rho": rho, "rho.within": rho.clip(0, 1)}
        nodal.update(zip(system.names, padded, strict=True))
        nodal.update(zip(AXES, self._points.T, strict=False))
        for k, law in system.tabulated.items():
            nodal[f"{system.names[k]}.potential"] = law.potential(rho)
            nodal[f"{system.names[k]}.diffusivity"] = law(rho)
        values: dict[str, Any] = {"t": time, **system.numbers}
        for name, each in nodal.items():
            values |= {
                name: each[1:-1],
                f"{ENDS[0]}:{name}": each[:-1],
                f"{ENDS[1]}:{name}": each[1:],
            }
        return values

    def _sources(self, values: dict[str, Any]) -> list[tuple[Array, Array]]:
        """Each one's change of the fields, and its rate in the volumes."""
        system = self._system
        found = []
        for source in (each for each in system.sources if not each.boundary):
            change = np.zeros(len(system.names))
            change[list(source.changes)] = list(source.changes.values())
            rate = guarded(source.formula, source.formula, tuple(system.names)).evaluate(values)
            found.append((change, rate * np.ones(len(self._volumes))))
        return found

    def _rate(self, padded: Array, time: float) -> Array:
        values = self._values(padded, time)
        rate = np.zeros((len(padded), len(self._volumes)))
        for k, flux in self._fluxes.items():
            rate[k] -= np.diff(self._links[k] * flux.evaluate(values)) / self._volumes
        for change, own in self._sources(values):
            rate += np.outer(change, own)
        return rate

    def _jacobian(self, padded: Array, time: float) -> Array:
        """By differences. Every third volume is nudged at once, since each moves only three."""
        here = self._rate(padded, time)
        fields, count = here.shape
        jacobian = np.zeros((fields, count, fields, count))
        rows = np.arange(count)
        for k, first in itertools.product(range(fields), range(3)):
            nudge = _NUDGE * (1 if k < self._system.count else padded[k].max() or 1)
            nudged = padded.copy()
            nudged[k, 1 + first : -1 : 3] += nudge
            slopes = (self._rate(nudged, time) - here) / nudge
            columns = rows - 1 + (first - rows + 1) % 3
            inside = (columns >= 0) & (columns < count)
            jacobian[:, rows[inside], k, columns[inside]] = slopes[:, inside]
        return jacobian.reshape(here.size, here.size)

    def _hops(self, fluxes: dict[int, Formula], values: dict[str, Any]) -> Array:
        """[field, face]: the rate of those in both directions."""
        hops = np.zeros(self._links.shape)
        for k in (k for k in fluxes if k < self._system.count):
            # It is linear in its own population, so with none on one side it is the other's hops.
            absent = [{f"{end}:{self._system.names[k]}": 0.0} for end in ENDS]
            hops[k] = sum(np.abs(fluxes[k].evaluate(values | each)) for each in absent)
        return hops * self._links

    def _noise(self, padded: Array, time: float) -> Array:
        values = self._values(padded, time)
        is_cell = self._system.is_cell
        # The hops that the tracer's factor takes off move all populations together.
        apart = self._hops(self._fluxes, values)
        together = (self._hops(self._mean_field, values) - apart).clip(0)
        on_faces = together[:, None] * together / np.maximum(together.sum(axis=0), 1e-300)
        on_faces += np.eye(len(padded))[..., None] * apart
        crossings = np.diff(np.eye(len(self._volumes) + 1), axis=0) / self._volumes[:, None]
        noise = np.block([[crossings * each @ crossings.T for each in row] for row in on_faces])
        for change, rate in self._sources(values):
            change = change * is_cell
            noise += np.kron(np.outer(change, change), np.diag(np.abs(rate) / self._volumes))
        return noise

    def step(self, state: Array, time: float, length: float) -> tuple[Array, Array]:
        """The propagator of a step about that state, and the covariance that it adds.

        Both are taken over a tiny part of the step, which is then doubled again and again.
        """
        padded = np.pad(state, ((0, 0), (1, 1)), "edge")
        jacobian = self._jacobian(padded, time)
        doublings = max(
            0, math.ceil(math.log2(4 * length * np.abs(jacobian).sum(axis=1).max() + 1))
        )
        small = jacobian * length / 2**doublings
        forward = np.eye(len(small)) + small + small @ small / 2
        added = self._noise(padded, time) * length / 2**doublings
        added = (added + forward @ added @ forward.T) / 2
        for _ in range(doublings):
            added += forward @ added @ forward.T
            forward = forward @ forward
        return forward, added
