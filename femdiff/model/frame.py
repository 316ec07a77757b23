"""The state at one saved time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain
from meshes.domain import Sampler
from meshes.parallel import Array

from .deformation import Deformation

FIELD, MECHANICS = "field.", "mechanics."  # before the names of arrays in a checkpoint


def open_weights(domain: Domain, cavity: Array | None) -> Array:
    """The measure that each node stands for, outside the cavity."""
    if cavity is None:
        return domain.weights
    weights = domain.weights - domain.lump(1.0, cavity)
    return np.where(weights > 1e-10 * domain.weights, weights, 0)


def sample_by_side(domain: Domain, sampler: Sampler, points: Array, nodal: Array) -> Array:
    """In a cell that the dura runs through, a point follows the nodes on its own side alone."""
    values = sampler(nodal)
    dura = domain.tissue and domain.tissue.dura
    if not dura or domain.walls is None:
        return values
    own = np.where(sampler.in_cells(domain.walls), dura.sides(points), 0)
    sides = domain.sides
    for side in np.unique(own[own > 0]):
        weights = np.maximum(sampler(1.0 * (sides == side)), 1e-9)
        values[own == side] = (sampler(nodal * (sides == side)) / weights)[own == side]
    return values


class Frame(NamedTuple):
    """This rank's part of the state at one saved time. Get one from `Result.frame`.

    Attributes:
        density: ρ at this rank's nodes, which are the `points` of the domain. It is zero inside a
            cavity, and nodes on the cavity's wall hold the density of the tissue beside it.
        cavity: a flag for each of this rank's mesh cells that has been resected, or `None` if
            there is no cavity.
        fields: the values of each population and substance at the same nodes, by its name.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(4, 1)
        >>> surgery = femdiff.Resection(1, mask=lambda x: x[0] > 2)
        >>> frame = femdiff.solve(model, line, initial=0.5, treatments=surgery, times=2).frame()
        >>> print(frame.density.round(3), frame.cavity)
        [0.5 0.5 0.5 0.  0. ] [False False  True  True]
    """

    density: Array
    cavity: Array | None = None

    def __repr__(self) -> str:
        return f"Frame({len(self.density):,} nodes, {'no' if self.cavity is None else 'a'} cavity)"

    @property
    def fields(self) -> Mapping[str, Array]:
        return {}

    @property
    def deformation(self) -> Deformation | None:
        return None

    def of(self, name: str) -> "Frame":
        """With one of its `fields` in place of ρ, or with ρ itself for "rho"."""
        own = Frame(self.density if name == "rho" else self.fields[name], self.cavity)
        return extended(own, {}, self.deformation)

    def arrays(self) -> dict[str, Array]:
        """By their names in a checkpoint."""
        own = {name: array for name, array in self._asdict().items() if array is not None}
        if self.deformation:
            own |= {f"{MECHANICS}{name}": each for name, each in self.deformation.arrays.items()}
        return own | {f"{FIELD}{name}": array for name, array in self.fields.items()}

    def masses(self, domain: Domain) -> Array:
        """Each node's share of ∫ρ."""
        return self.room(domain) * self.density

    def room(self, domain: Domain) -> Array:
        """The measure that each node stands for now."""
        weights = open_weights(domain, self.cavity)
        return weights * self.deformation.on_nodes["jacobian"] if self.deformation else weights

    def places(self, domain: Domain) -> Array:
        """Where the nodes are now."""
        moved = self.deformation
        return domain.points + moved.on_nodes["displacement"] if moved else domain.points

    def sampler(self, domain: Domain, points: ArrayLike) -> Sampler:
        """Of the tissue that is now at these points."""
        return Sampler(domain, self.deformation.origins(points) if self.deformation else points)

    def at(self, sampler: Sampler) -> Array:
        values = sampler(self.density)
        return values if self.cavity is None else np.where(sampler.in_cells(self.cavity), 0, values)


class _ExtendedFrame(Frame):
    """A frame is a pair for good, so all else is an attribute."""

    _own: Mapping[str, Array]
    _deformation: Deformation | None

    @property
    def fields(self) -> Mapping[str, Array]:
        return self._own

    @property
    def deformation(self) -> Deformation | None:
        return self._deformation


def extended(
    frame: Frame, fields: Mapping[str, Array], deformation: Deformation | None = None
) -> Frame:
    if not (fields or deformation):
        return frame
    found = _ExtendedFrame(*frame)
    found._own = fields
    found._deformation = deformation
    return found
