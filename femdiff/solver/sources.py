"""What changes ∫ρ on a patch: the reaction, and then each boundary of the problem in its order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meshes.facets import boundary_weights
from meshes.parallel import Array, raise_on_all_ranks

from ..model.formulas import AXES
from ..model.problem import Problem
from ..model.terms import FormulaTerm, Term
from .generation import generate
from .matrices import Matrices


def nodal_growth(problem: Problem, matrices: Matrices) -> Array:
    """The model's r on the patch."""
    model = problem.model
    domain = problem.domain
    patch = matrices.patch
    nodal = model.nodal_growth(domain)
    if nodal is not None:
        return patch.pull(nodal)
    return matrices.at_nodes(patch.pull_cells(model.growth_on(domain, patch.cells)))


@dataclass(frozen=True)
class _Lumped:
    """The source with that `number` brings `weights` times its `term` to each node."""

    number: int
    term: Term
    weights: Array

    @cached_property
    def nodes(self) -> Array | slice:
        return slice(None) if self.weights.all() else np.flatnonzero(self.weights)


class Sources:
    """The loops evaluate a reaction that is a formula. Other terms are `given` to them from here.

    Attributes:
        code, arguments: for the loops.
        fixed: the nodes on which the density is held. One that is on two such boundaries takes
            their mean density, and its flux is `split` between them, by a row for each source.
    """

    def __init__(self, problem: Problem, matrices: Matrices) -> None:
        self._problem = problem
        self._comm = problem.domain.comm
        domain = problem.domain
        patch = matrices.patch
        reaction = problem.model.reaction_term
        is_open = ~matrices.removed
        room = matrices.room
        self._points = np.zeros((patch.size, 0))
        if problem.boundaries or reaction.uses(*AXES):
            self._points = np.asfortranarray(patch.pull(domain.points))  # users get its transpose

        self._terms = [_Lumped(0, reaction, room)]
        member = np.zeros((1 + len(problem.boundaries), patch.size), dtype=bool)
        for number, boundary in enumerate(problem.boundaries, 1):
            if boundary.is_flux:
                weights = patch.pull(boundary_weights(domain, boundary.name)) * is_open
                self._terms.append(_Lumped(number, boundary.term, weights))
            else:
                member[number] = patch.pull(domain.boundary(boundary.name)) & is_open
        self.fixed = np.flatnonzero(member.any(axis=0))
        self.split = member[:, self.fixed] / member[:, self.fixed].sum(axis=0)

        self._in_python = self._terms[1:] if isinstance(reaction, FormulaTerm) else self._terms
        self._arrays = {"room": room}
        if reaction.uses(*AXES):
            self._arrays.update(zip(AXES, self._points.T.copy(), strict=False))
        if reaction.uses("growth") and problem.model.uniform_growth is None:
            self._arrays["growth"] = nodal_growth(problem, matrices)
        if self._in_python:
            self._arrays.update(given=np.zeros(patch.size), given_slope=np.zeros(patch.size))
        self.code, self.arguments = generate(reaction, self._arrays)
        self.inflows = np.zeros(len(member))

    def fixed_density(self, time: float) -> Array:
        density = np.zeros(len(self.fixed))
        with raise_on_all_ranks(self._comm):
            for boundary, shares in zip(self._problem.boundaries, self.split[1:], strict=True):
                if len(own := np.flatnonzero(shares)):
                    points = self._points[self.fixed[own]]
                    density[own] += shares[own] * boundary.density(points, time)
        return density

    def _give(self, name: str, evaluate: Callable[[Term, Array | slice], Array]) -> Array:
        """Fill that array from each term on its nodes. Returns this rank's sum for each source."""
        given = self._arrays[name]
        sums = np.zeros(len(self.split))
        for each in self._in_python:
            given[each.nodes] = 0
        with raise_on_all_ranks(self._comm):
            for each in self._in_python:
                if len(weights := each.weights[each.nodes]):
                    values = weights * evaluate(each.term, each.nodes)
                    given[each.nodes] += values
                    sums[each.number] = values.sum()
        return sums

    def give_values(self, density: Array, time: float) -> None:
        """Also leave this rank's part of the `inflows` through the boundaries that have a flux."""
        if self._in_python:
            sums = self._give("given", lambda f, at: f(density[at], self._points[at], time))
            self.inflows[1:] = sums[1:]

    def give_slopes(self, density: Array, time: float) -> None:
        if self._in_python:
            self._give("given_slope", lambda f, at: f.slope(density[at], self._points[at], time))

    def at(self, nodes: Array, density: Array, time: float) -> Array:
        """[source, node]: the mass that each brings in unit time, if those nodes have that ρ."""
        found = np.zeros((len(self.split), len(nodes)))
        growth = self._arrays["growth"][nodes] if "growth" in self._arrays else np.zeros(len(nodes))
        with raise_on_all_ranks(self._comm):
            for each in self._terms:
                if len(own := np.flatnonzero(each.weights[nodes])):
                    given = density[own], self._points[nodes[own]], time, growth[own]
                    found[each.number, own] = each.weights[nodes[own]] * each.term.checked(*given)
        return found
