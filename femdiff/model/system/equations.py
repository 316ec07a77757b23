"""A model's populations and substances as one system, M du/dt = −Σ fluxes + Σ sources.

A *field* is a population or a substance. Fields go by their places in `names`, populations first.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meshes.errors import InputError, number
from meshes.parallel import Array

from ..boundaries import Boundary, Condition
from ..equation import Model
from ..formulas import AXES, Formula, apply
from ..frame import Frame, extended
from ..laws import Law
from ..populations import Population, Substance, Transition, place_of
from ..terms import FormulaTerm, Term
from .fluxes import Ends, cell_flux, nodal_mean, on_edge, polynomial_mean
from .guards import singular_in, within_bounds

REACTIONS, TRANSITIONS = 0, -1  # accounts of the budget. Those between are the boundaries'.


@dataclass(frozen=True)
class Source:
    """Each field that it `changes` gains that multiple of the formula.

    That is in a unit of the domain's measure, or else of its `boundary`.
    """

    key: str
    formula: Formula
    changes: Mapping[int, float]
    account: int = REACTIONS
    boundary: str | None = None


@dataclass(frozen=True)
class Held:
    """A field is held at its `share` of a boundary's value."""

    field: int
    boundary: Boundary
    share: float = 1.0


def _shares(populations: Sequence[Population]) -> list[float]:
    if all(each.share is None for each in populations):
        return [1.0, *[0.0] * (len(populations) - 1)]
    shares = [each.share or 0.0 for each in populations]
    if abs(sum(shares) - 1) > 1e-9:
        raise InputError(f"The populations' shares add up to {sum(shares):g}. Make that 1.")
    return shares


class System:
    """With the `fixed` conditions that the populations have `shares` of.

    Substances without populations act on a single one, whose name is rho.

    Attributes:
        numbers: the value of each constant that the formulas name. As arguments of the loops, they
            can change with no new compilation.
        rates: the formulas that must not be negative, by their keys.
        births: r_k of each population.
        motilities: the factor of κ that each has on edges, or None where its cells are fixed.
        tabulated: the laws that are no polynomials, by their fields.
    """

    def __init__(self, model: Model, fixed: Mapping[str, Condition]) -> None:
        if model.populations and model.reaction is not None:
            raise InputError("model.reaction has no room for populations. Give each its reaction.")
        self.model = model
        self.populations = model.populations or (Population("rho", reaction=model.reaction),)  # type: ignore[arg-type]
        self.substances = model.substances
        self.fields: list[Population | Substance] = [*self.populations, *self.substances]
        self.names = [each.name for each in self.fields]
        self.count = len(self.populations)
        self.laws = model.laws
        self.shares = _shares(self.populations)
        self.numbers = dict(model.parameters)
        self.rates: dict[str, Formula] = {}
        self.tabulated: dict[int, Law] = {}
        self.uses_growth = False
        self._given: list[FormulaTerm] = []
        if model.uniform_growth is not None:
            self.numbers["growth"] = model.uniform_growth

        self.births = [self._births(each) for each in self.populations]
        self.motilities = [self._motility(each) for each in self.populations]
        self._drifts = [self._drift(each) for each in self.populations]
        self.sources = [*self._reactions()]
        self.sources += [self._transition(*each) for each in enumerate(model.transitions, 1)]
        self.start_terms = [
            model.term(f"{each.name}.initial", each.initial, AXES)
            for each in self.fields
            if isinstance(each.initial, str)
        ]
        self.held: list[Held] = []
        self.boundaries: list[Boundary] = []
        own = [name for each in self.fields for name in each.fixed]
        self.boundary_names = list(dict.fromkeys([*fixed, *own]))
        for account, name in enumerate(self.boundary_names, 1):
            self._add_conditions(name, account, fixed.get(name))

    def _constant(self, key: str, value: float) -> Formula:
        self.numbers[key] = number(key, value)
        return Formula(key)

    def _read(self, key: str, given: float | str, growth: Formula | None = None) -> Formula:
        """A number or a formula, in which `growth` is that, or else the model's."""
        if not isinstance(given, str):
            return self._constant(key, given)
        term = self.model.term(key, given, (*self.model.unknowns, "t", *AXES, "growth"))
        return self._written_out(term, growth)

    def _written_out(self, term: FormulaTerm, growth: Formula | None = None) -> Formula:
        self._given.append(term)
        if not term.uses("growth"):
            return term.formula
        return replace(
            term, formula=term.formula.substitute({"growth": growth or self._growth()})
        ).formula

    def _growth(self) -> Formula:
        self.uses_growth = True
        if (term := self.model.growth_term) is None:
            return Formula("growth")
        self._given.append(term)
        return term.formula

    def _not_negative(self, rate: Formula) -> Formula:
        """A survey refuses one that it finds negative, but it cannot try every state."""
        return rate if rate.names <= self.numbers.keys() else apply("max", rate, 0.0)

    def key(self, owner: Population | Substance, key: str) -> str:
        return key if owner.name == "rho" else f"{owner.name}.{key}"

    def _births(self, population: Population) -> Formula:
        if population.growth is None:
            return self._growth()
        return self._read(self.key(population, "growth"), population.growth)

    def _motility(self, population: Population) -> Formula | None:
        if population.motility == 0:
            return None
        key = self.key(population, "motility")
        motility = self._read(f"{population.name}.motility", population.motility)
        if (term := self.model.motility_term) and self.model.motility_is_on_edges:
            motility = motility * self._written_out(term)
        self.rates[key] = motility
        return motility

    def _drift(self, population: Population) -> Formula | None:
        key = f"{population.name}.climbs"
        if population.climbs and population.motility == 0:
            raise InputError(f"{key}: its cells are fixed. Let them move, or remove this.")
        drift = None
        for name, given in population.climbs.items():
            place_of(key, name, self.names[self.count :], "substance")
            part = self._on_edge(self._read(f"{key}.{name}", given)) * (0 - Ends.of(name).drop)
            drift = part if drift is None else drift + part
        return drift

    def _reactions(self) -> Iterator[Source]:
        for k, field in enumerate(self.fields):
            key = self.key(field, "reaction")
            births = self.births[k] if k < self.count else None
            if field.reaction is not None:
                if not isinstance(field.reaction, str):
                    raise InputError(f"{key} must be a formula beside populations or substances.")
                yield Source(key, self._read(key, field.reaction, births), {k: 1})
            elif births and self.numbers.get(str(births.head)) != 0:
                logistic = births * Formula(field.name) * (1 - Formula("rho"))
                yield Source(self.key(field, "growth"), logistic, {k: 1})

    def _transition(self, count: int, given: Transition) -> Source:
        key = f"transition.{count}"
        populations = self.names[: self.count]
        changes = {place_of(key, given.source, populations): -1.0}
        if given.target == given.source:
            raise InputError(f"{key} leads from {given.source} to itself. Name another target.")
        if given.target is not None:
            changes[place_of(key, given.target, populations)] = 1.0
        key += ".rate"
        self.rates[key] = self._read(key, given.rate)
        turning = self._not_negative(self.rates[key]) * Formula(given.source)
        return Source(key, turning, changes, TRANSITIONS)

    def _conditions(self, name: str, shared: Condition | None) -> Iterator[Held]:
        """What each field has on that boundary, be it a value or a flux."""
        common = None if shared is None else Boundary.of(name, shared, self.model)
        for k, field in enumerate(self.fields):
            if name in field.fixed:
                own = Boundary.of(name, field.fixed[name], self.model, field.name, k < self.count)
                yield Held(k, own)
            elif common and k < self.count and self.shares[k]:
                yield Held(k, common, self.shares[k])

    def _add_conditions(self, name: str, account: int, shared: Condition | None) -> None:
        conditions = list(self._conditions(name, shared))
        kinds = {each.boundary.is_flux for each in conditions if each.field < self.count}
        if len(kinds) > 1:
            raise InputError(
                f"On '{name}', one population is held and another has a flux, which could overfill "
                "it. Give all of them the same kind of condition."
            )
        for each in conditions:
            term = each.boundary.term
            self.boundaries.append(each.boundary)
            if not each.boundary.is_flux:
                self.held.append(each)
            elif isinstance(term, FormulaTerm):
                changes = {each.field: each.share}
                self.sources.append(
                    Source(term.key, self._written_out(term), changes, account, name)
                )
            else:
                raise InputError(f"{term.key} must be a formula beside populations or substances.")
        if kinds == {False}:
            empty = Boundary.of(name, 0.0, self.model)
            absent = {*range(self.count)} - {each.field for each in conditions}
            self.held += [Held(k, empty) for k in sorted(absent)]

    def _on_edge(self, formula: Formula) -> Formula:
        if singular_in(formula, self.model.unknowns):
            formula = within_bounds(formula, tuple(self.names))
        return on_edge(formula, [*self.model.unknowns, *AXES, *({"growth"} - self.numbers.keys())])

    def _mean_diffusivity(self, k: int) -> Formula:
        name, law = self.names[k], self.laws[k]
        if not law.polynomials:
            self.tabulated[k] = law
            return nodal_mean(Ends.of(f"{name}.potential"), Ends.of(f"{name}.diffusivity"))
        powers = enumerate(law.polynomials[1][1:], 1)
        return polynomial_mean([self._constant(f"{name}.{m}", value) for m, value in powers])

    @property
    def is_cell(self) -> Array:
        """A flag for each field that is a population."""
        return np.arange(len(self.names)) < self.count

    def fluxes(self, dimension: int, mixing: str | None = None) -> dict[int, Formula]:
        """Along an edge, for each field that moves, in a domain of that dimension."""
        fluxes = {}
        for k, (motility, drift) in enumerate(zip(self.motilities, self._drifts, strict=True)):
            if motility is None:
                continue
            lattice = getattr(self.laws[k], "lattice", "fcc" if dimension == 3 else "hex")
            mixes = (mixing or self.model.mixing) == "tracer" and self.count > 1
            own = Ends.of(self.names[k])
            flux = cell_flux(own, self._mean_diffusivity(k), lattice if mixes else None, drift)
            fluxes[k] = self._not_negative(self._on_edge(motility)) * flux
        for k, each in enumerate(self.substances, self.count):
            if each.diffusivity:
                diffusivity = self._constant(f"{each.name}.diffusivity", each.diffusivity)
                fluxes[k] = diffusivity * Ends.of(each.name).drop
        return fluxes

    def bounds_for(self, source: Source) -> Iterator[tuple[str, float]]:
        """Each variable with a value at which that source must vanish, to keep it in bounds."""
        if source.account == TRANSITIONS:
            return
        (field,) = source.changes
        yield self.names[field], 0.0
        if field < self.count:
            yield "rho", 1.0

    def frame(self, values: Array, cavity: Array | None) -> Frame:
        """From [node, field]."""
        fields = {name: values[:, k].copy() for k, name in enumerate(self.names) if name != "rho"}
        return extended(Frame(values[:, : self.count].sum(axis=1).clip(max=1), cavity), fields)

    def values(self, frame: Frame) -> Array:
        """The other way."""
        return np.column_stack([frame.of(name).density for name in self.names])

    @cached_property
    def terms(self) -> list[Term]:
        """Those that the user gave, with ρ for each field, for the search for switches."""
        alike = dict.fromkeys(self.names, Formula("rho"))
        given = [replace(term, formula=term.formula.substitute(alike)) for term in self._given]
        own = [] if self.model.motility_is_on_edges else [self.model.motility_term]
        return [*given, *filter(None, own), *(each.boundary.term for each in self.held)]
