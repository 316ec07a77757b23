"""The reaction-diffusion equation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lattice.theory.tracer import MIXINGS
from meshes import Domain, InputError
from meshes.domain import ALL, Cells
from meshes.errors import choices, number, positive
from meshes.fields import Field
from meshes.parallel import Array, largest, raise_on_all_ranks
from meshes.scans.tensors import as_matrices

from .fields import Coefficient, check_coefficient, on_cells
from .formulas import AXES, product
from .laws import Law
from .mechanics import Mechanics
from .populations import Population, Substance, Transition, check_names, listed
from .terms import VARIABLES, FormulaTerm, FunctionTerm, Term, checked_parameters, parsed

LOGISTIC = "growth * rho * (1 - rho)"


def outside_walls(domain: Domain, cells: Cells) -> Array | float:
    """0 on the cells that the dura runs through, which alone couple nodes on its two sides."""
    return 1.0 if domain.walls is None else ~domain.walls[cells]


def _at(given: Any, points: Array, time: float) -> Array:
    return given(0.0, points, time) if isinstance(given, Term) else np.full(len(points), given)


@dataclass(frozen=True, repr=False)
class Model:
    """The equation for the density of cells: how they move, and how fast they multiply.

    The density ρ runs from 0, for no cells, to 1, for close packing. It obeys

        ∂ρ/∂t = div(κ D(ρ) grad ρ) + f(ρ, x, t)

    where the reaction f is r ρ (1 − ρ), unless you give your own.

    `growth` and `motility` may vary. Each is a number, a formula of place and time, a function of
    position, a `meshes.Image`, a DOLFINx `Function`, an array with a value for each node, or a
    mapping from the names of regions to numbers. A function gets an array `x` with one row for each
    axis, and returns one value for each point. In a mapping, `"*"` stands for everywhere else, and
    a later region overrides an earlier one. docs/equations.md describes formulas.

    Args:
        law: the diffusivity D(ρ), in length²/time.
        growth: the growth rate r, in 1/time.
        motility: κ, without units. In a brain it is multiplied by white + grey / `grey_ratio`,
            where white and grey are the fractions of the two tissues.
        grey_ratio: how many times more motile cells are in white matter than in grey.
        reaction: f, in 1/time. It is a formula, or a function of `(rho, x, t)` that gets the
            densities at any points `x`, and returns a value for each.
        parameters: numbers by their names, for use in any formula.
        populations: each `Population`, if there are several kinds of cell. ρ is then their sum, and
            the law and the growth above are their defaults.
        transitions: each `Transition` between those.
        substances: each `Substance`, which any formula may then name.
        mixing: how fast populations mix: `"tracer"`, as the cells do, or `"mean-field"`.
        mechanics: a `Mechanics`, with which the tumour moves the tissue.

    Example:
        >>> # The right half is a third as motile, so it takes 3/4 of the steady drop in ρ.
        >>> law = femdiff.ContactLaw(p=0.5, diffusivity=1)
        >>> model = femdiff.Model(law, motility=lambda x: np.where(x[0] < 1, 1, 1 / 3))
        >>> ends = {"xmin": 1, "xmax": 0}
        >>> result = femdiff.solve(model, meshes.box(2, 0.1), fixed=ends, steady=True)
        >>> print(result.sample([[1]]).round(3))
        [0.75]
        >>> # Under Gompertz growth, log ρ decays as exp(−r t).
        >>> model = femdiff.Model(law, growth=1, reaction="growth * rho * log(1 / rho)")
        >>> result = femdiff.solve(model, meshes.box(1, 0.5), initial=0.25, times=np.log(2))
        >>> print(round(result.mass, 3))
        0.5
    """

    law: Law
    growth: Coefficient = 0.0
    motility: Coefficient = 1.0
    grey_ratio: float = 10.0
    _: KW_ONLY
    reaction: str | Callable[[Array, Array, float], ArrayLike] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    populations: Sequence[Population] = ()
    transitions: Sequence[Transition] = ()
    substances: Sequence[Substance] = ()
    mixing: str = MIXINGS[0]
    mechanics: Mechanics | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law):
            raise InputError("law must be a Law. Wrap a function D(ρ) in femdiff.CustomLaw.")
        positive("grey_ratio", self.grey_ratio)
        for name, given in (("growth", self.growth), ("motility", self.motility)):
            if isinstance(given, Real):
                number(name, given, 0)
        object.__setattr__(self, "parameters", checked_parameters(self.parameters))
        kinds = {"populations": Population, "transitions": Transition, "substances": Substance}
        for key, kind in kinds.items():
            object.__setattr__(self, key, listed(key, getattr(self, key), kind))
        check_names(self.names, self.parameters)
        if self.mixing not in MIXINGS:
            raise InputError(
                f"mixing: '{self.mixing}' is not known. {choices(self.mixing, MIXINGS)}"
            )
        if self.transitions and not self.populations:
            raise InputError("transitions need populations to act on. Add those.")
        if self.mixing != MIXINGS[0] and not self.populations:
            raise InputError("mixing needs populations to act on. Add those, or leave it out.")
        if not isinstance(self.mechanics, Mechanics | None):
            raise InputError(
                "mechanics must be a femdiff.Mechanics, as in Mechanics(swelling=0.5)."
            )
        self.terms()  # so that a slip in a formula shows at once

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            plain = isinstance(value, Real | str | Mapping)
            return repr(value) if plain else f"<{type(value).__name__}>"

        usual: dict[str, object] = {"growth": 0, "motility": 1, "grey_ratio": 10, "reaction": None}
        usual |= {"parameters": {}, "mixing": MIXINGS[0]}
        given = {name: getattr(self, name) for name in usual}
        own = [
            f"{name}={shown(value)}"
            for name, value in given.items()
            if isinstance(value, np.ndarray) or value != usual[name]
        ]
        for key in ("populations", "substances"):
            if parts := getattr(self, key):
                own.append(f"{key}=[{', '.join(part.name for part in parts)}]")
        if self.mechanics:
            own.append(f"mechanics=Mechanics(swelling={self.mechanics.swelling:g})")
        return f"Model({', '.join([repr(self.law), *own])})"

    @property
    def names(self) -> list[str]:
        """Of the populations, and then of the substances."""
        return [*(each.name for each in self.populations), *(each.name for each in self.substances)]

    @property
    def laws(self) -> list[Law]:
        """Of each population, or of the only one."""
        return [each.law or self.law for each in self.populations] or [self.law]

    @property
    def unknowns(self) -> tuple[str, ...]:
        """What any formula may depend on beside place and time, if there are those."""
        return ("rho", *self.names) if self.names else ()

    @property
    def uniform_growth(self) -> float | None:
        """r, if it is one number."""
        return float(self.growth) if isinstance(self.growth, Real) else None

    def term(self, key: str, text: str, variables: Sequence[str]) -> FormulaTerm:
        """A formula of those variables and the parameters, among which is a uniform r."""
        values = dict(self.parameters)
        if self.uniform_growth is not None:
            values["growth"] = self.uniform_growth
        known = list(dict.fromkeys([*variables, *values]))
        return FormulaTerm(key, parsed(key, text, known), values)

    def _coefficient(self, key: str, given: Coefficient) -> FormulaTerm | None:
        variables = *self.unknowns, "t", *AXES
        return self.term(key, given, variables) if isinstance(given, str) else None

    @cached_property
    def growth_term(self) -> FormulaTerm | None:
        """r, if it is a formula."""
        return self._coefficient("growth", self.growth)

    @cached_property
    def _growth(self) -> Coefficient | FormulaTerm:
        """One that depends on the unknowns has no value on a mesh alone."""
        term = self.growth_term
        return 0.0 if term and term.uses(*self.unknowns) else term or self.growth

    @cached_property
    def _reaction(self) -> Term:
        """A `System` reads its own reactions."""
        given = LOGISTIC if self.reaction is None or self.names else self.reaction
        if isinstance(given, str):
            return self.term("reaction", given, (*VARIABLES, "growth"))
        return FunctionTerm("reaction", given)

    @property
    def uses_growth(self) -> bool:
        return self._reaction.uses("growth")

    @cached_property
    def reaction_term(self) -> Term:
        """f. An r that changes in time is written out in it."""
        term = self._reaction
        growth = self._growth
        if isinstance(term, FormulaTerm) and isinstance(growth, FormulaTerm) and growth.uses("t"):
            return replace(term, formula=term.formula.substitute({"growth": growth.formula}))
        return term

    @cached_property
    def motility_term(self) -> FormulaTerm | None:
        """κ, if it is a formula."""
        return self._coefficient("motility", self.motility)

    @property
    def motility_is_on_edges(self) -> bool:
        """Whether a `System` applies it to the fluxes, since it changes, and K leaves it out."""
        term = self.motility_term
        return bool(self.names and term and term.uses("t", *self.unknowns))

    @cached_property
    def _motility(self) -> tuple[Coefficient | FormulaTerm, FormulaTerm | None]:
        """κ, apart from any factor that depends on time alone; and that factor."""
        if (term := self.motility_term) is None:
            return self.motility, None
        if self.motility_is_on_edges:
            return 1.0, None
        factors = list(term.formula.factors())
        of_time = [each for each in factors if "t" in each.names and each.names.isdisjoint(AXES)]
        if not of_time:
            return term, None
        rest = product([each for each in factors if each not in of_time])
        return replace(term, formula=rest), replace(term, formula=product(of_time))

    def terms(self) -> list[Term]:
        """The reaction, and the formulas for r and κ."""
        given = self.reaction_term, self._growth, self.motility_term
        return [each for each in given if isinstance(each, Term)]

    @property
    def is_logistic(self) -> bool:
        """Whether f is r ρ (1 − ρ), with an r that stays as it is."""
        return self.reaction is None and not (self.names or self.reaction_term.uses("t"))

    def without_formulas(self) -> Self:
        """With logistic growth and an even motility, in place of any formula for those."""
        motility = 1.0 if isinstance(self.motility, str) else self.motility
        return replace(self, motility=motility, reaction=None, parameters={})

    def growth_on(self, domain: Domain, cells: Cells = ALL) -> Array:
        """r on each of `cells`, at time 0."""
        return on_cells("growth", self._growth, domain, cells, default=0.0)

    def nodal_growth(self, domain: Domain) -> Array | None:
        """r on the domain's block of nodes, if it was given there."""
        if not isinstance(self.growth, Field) or self.growth.by_cell:
            return None
        values = self.growth.on_nodes("growth", domain)
        with raise_on_all_ranks(domain.comm):
            check_coefficient("growth", values, lambda: domain.points)
        return values

    def growth_values(self, domain: Domain) -> Array:
        """This rank's values of r at time 0, wherever they are given."""
        if self.uniform_growth is not None:
            return np.array([self.uniform_growth])
        nodal = self.nodal_growth(domain)
        return self.growth_on(domain) if nodal is None else nodal

    def fastest_growth(self, domain: Domain) -> float:
        """The largest r, at time 0."""
        return largest(domain.comm, self.growth_values(domain))

    def growth_at(self, points: Array) -> Array:
        """r at time 0, if it is a number or a formula."""
        return _at(self._growth, points, 0.0)

    def motility_at(self, points: Array, time: float) -> Array:
        """κ, if it is a number or a formula."""
        return _at(self.motility_term or self.motility, points, time).clip(0)

    def pace(self, time: float) -> float:
        """The factor of κ that depends on time alone, which `motility_on` leaves out."""
        if (term := self._motility[1]) is None:
            return 1.0
        return number(f"motility at time {time:.6g}", term(0.0, np.zeros((1, 1)), time)[0], 0)

    @property
    def motility_moves(self) -> bool:
        """Whether κ changes in time by more than its `pace`."""
        return isinstance(self._motility[0], Term) and self._motility[0].uses("t")

    def motility_on(self, domain: Domain, cells: Cells = ALL, time: float = 0.0) -> Array:
        """κ on each of `cells`."""
        motility = on_cells("motility", self._motility[0], domain, cells, 1.0, time)
        if domain.tissue is not None:
            white = domain.cell_values(domain.tissue.white, cells).astype(float)
            grey = domain.cell_values(domain.tissue.grey, cells).astype(float)
            motility *= white + grey / self.grey_ratio
        return motility * outside_walls(domain, cells)

    def conductivity_on(self, domain: Domain, cells: Cells = ALL, time: float = 0.0) -> Array:
        """κ on each of `cells`, as a matrix where the domain has diffusion tensors."""
        motility = self.motility_on(domain, cells, time)
        if domain.tissue is None or domain.tissue.tensor is None:
            return motility
        tensors = as_matrices(domain.cell_values(domain.tissue.tensor, cells))
        return motility[:, None, None] * tensors[:, : domain.axes, : domain.axes]
