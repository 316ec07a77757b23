"""Kinds of cell that share the room, the transitions between them, and substances."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from meshes.errors import InputError, choices, number

from .laws import Law
from .terms import check_name

MAX_FIELDS = 12
# Stored files have columns and arrays of these names beside the user's.
_STORED = """all time position density error cavity occupancy growth
displacement jacobian pressure mechanics"""


def _rate(key: str, value: object) -> None:
    if not isinstance(value, str):
        number(key, value, 0)


def _check_table(key: str, value: object) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must map names to values, and not be a {type(value).__name__}.")


@dataclass(frozen=True)
class Population:
    """One kind of cell, for the `populations` of a `Model`.

    Its density ρ_k takes up room, and ρ is the sum over all populations. Under the mean field,

        ∂ρ_k/∂t = div(κ D_k(ρ) [(1 − ρ) grad ρ_k + ρ_k grad ρ]) + r_k ρ_k (1 − ρ)

    and the model's `mixing` corrects that flux. Its formulas know `rho`, every population and every
    substance by name. docs/methods.md has their flux.

    Args:
        name: for formulas and results. It has letters, digits and `_`.
        law: D_k(ρ); by default the model's.
        growth: r_k, as a number or a formula; by default the model's.
        motility: a factor on its κ, as a number or a formula. With 0 its cells are fixed.
        reaction: a formula in place of r_k ρ_k (1 − ρ), in which `growth` is r_k.
        initial: its own start, as for `solve`, or as a formula of place.
        fixed: what holds for it on named boundaries, as for `solve`. Where one population is held,
            so are the others, by default at 0.
        share: its part of the `initial` and the `fixed` that `solve` is given. By default those
            belong to the first population.
        climbs: χ by the names of substances, for the flux κ χ ρ_k (1 − ρ) grad s up the gradient of
            each. It is a number or a formula, in length²/time over the substance's unit.

    Example:
        >>> # Two colours mix, while their sum stays even.
        >>> red = femdiff.Population("red", initial="0.8 * step(2 - x)")
        >>> blue = femdiff.Population("blue", initial="0.8 - 0.8 * step(2 - x)")
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5), populations=[red, blue])
        >>> result = femdiff.solve(model, meshes.box(3, 1), times=5000)
        >>> print(result.density().round(3), result.of("red").density().round(3))
        [0.8 0.8 0.8 0.8] [0.4 0.4 0.4 0.4]
    """

    name: str
    law: Law | None = None
    growth: float | str | None = None
    _: KW_ONLY
    motility: float | str = 1.0
    reaction: str | None = None
    initial: Any = field(default=None, hash=False)
    fixed: Mapping[str, Any] = field(default_factory=dict, hash=False)
    share: float | None = None
    climbs: Mapping[str, float | str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not (self.law is None or isinstance(self.law, Law)):
            raise InputError(f"{self.name}.law must be a Law. Wrap a function in CustomLaw.")
        _rate(f"{self.name}.growth", 0 if self.growth is None else self.growth)
        _rate(f"{self.name}.motility", self.motility)
        number(f"{self.name}.share", self.share or 0, 0, 1)
        _check_table(f"{self.name}.fixed", self.fixed)
        _check_table(f"{self.name}.climbs", self.climbs)


@dataclass(frozen=True)
class Transition:
    """Cells of one `Population` turn into another where they are, or are cleared.

    Args:
        source: the name of the population that they leave.
        target: the name of the one that they join, or `None`.
        rate: for each cell, in 1/time, as a number or a formula.

    Example:
        >>> cells = [femdiff.Population("live"), femdiff.Population("dead", motility=0)]
        >>> dying = [femdiff.Transition("live", "dead", rate=np.log(2))]
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5), populations=cells, transitions=dying)
        >>> result = femdiff.solve(model, meshes.box(1, 0.5), initial=0.8, times=2)
        >>> print(round(result.of("live").mass, 2), round(result.of("dead").mass, 2))
        0.2 0.6
    """

    source: str
    target: str | None
    rate: float | str

    def __post_init__(self) -> None:
        _rate("The rate of a transition", self.rate)


@dataclass(frozen=True)
class Substance:
    """Something that takes up no room, such as oxygen or a drug, for the `substances` of a `Model`.

    Its concentration s has any unit that you like, is never negative, and obeys

        ∂s/∂t = div(D grad s) + f

    It diffuses alike in all tissue, whatever the cells' κ is.

    Args:
        name: for formulas and results. It has letters, digits and `_`.
        diffusivity: D, in length²/time.
        initial: s at time 0: a number, a formula of place, a function of position, an array with a
            value for each node, or a DOLFINx `Function`.
        reaction: f, as a formula. By default there is none.
        fixed: what holds for it on named boundaries, as for `solve`.

    Example:
        >>> oxygen = femdiff.Substance("oxygen", 1, initial=2, reaction="-rho * oxygen")
        >>> model = femdiff.Model(femdiff.ContactLaw(p=0.5), substances=[oxygen])
        >>> result = femdiff.solve(model, meshes.box(1, 0.5), initial=0.5, times=2 * np.log(2))
        >>> print(result.of("oxygen").density().round(2))
        [1. 1. 1.]
    """

    name: str
    diffusivity: float
    _: KW_ONLY
    initial: Any = field(default=0.0, hash=False)
    reaction: str | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        number(f"{self.name}.diffusivity", self.diffusivity, 0)
        _check_table(f"{self.name}.fixed", self.fixed)


def listed[T](key: str, given: Any, kind: type[T]) -> tuple[T, ...]:
    """One of that kind, or several."""
    found = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(each, kind) for each in found):
        raise InputError(f"{key} must be a list of femdiff.{kind.__name__}.")
    return found


def check_names(names: Sequence[str], parameters: Collection[str]) -> None:
    if len(names) > MAX_FIELDS:
        raise InputError(f"A model has at most {MAX_FIELDS} populations and substances together.")
    taken = {*_STORED.split(), *(name.casefold() for name in parameters)}
    for name in map(str, names):
        check_name(name, "a population or a substance", taken)
        taken.add(name.casefold())


def place_of(key: str, name: object, names: Sequence[str], kind: str = "population") -> int:
    if not names:
        raise InputError(f"{key} names '{name}', but the model has no {kind}s. Add them.")
    if name not in names:
        raise InputError(f"{key}: there is no {kind} '{name}'. {choices(str(name), names)}")
    return names.index(str(name))
