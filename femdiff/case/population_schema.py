"""The tables of a case file that describe several populations, their transitions and substances."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from meshes import InputError

from .. import units
from .clinical_schema import SegmentationKeys
from .model_schema import InitialSection
from .values import (
    Concentration,
    Condition,
    DiffusivityOrFormula,
    Formula,
    Fraction,
    NotNegative,
    Number,
    NumberOrFormula,
    RateOrFormula,
    Section,
    quantity,
)

Name = Annotated[str, Field(strict=True)]
Diffusivity = Annotated[float, quantity(units.DIFFUSIVITY), NotNegative]


class OwnStart(InitialSection):
    """As `[initial]`, or else a formula of place."""

    formula: Formula | None = None

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if self.model_fields_set & SegmentationKeys.model_fields.keys():
            raise InputError("Give a segmentation as [initial], and each population its share.")
        if self.formula is None:
            return super()._one_start()  # type: ignore[operator]
        self._only("a start from a formula", ["formula"])
        return self


def _own_start(value: object) -> object:
    return (
        value
        if isinstance(value, dict)
        else {"formula" if isinstance(value, str) else "value": value}
    )


class PopulationSection(Section):
    """[Kinds of cell that share the room](populations.md), with one `[[population]]` table for
    each. Their sum is ρ. The law and the growth default to those of `[model]`.

    Attributes:
        name: Its name in formulas and results.
        p: Its own rule, as in `[model]`.
        rates: The same for a general rule.
        exponent: The same for a power law.
        diffusivity: Its own D*. With 0 its cells are fixed.
        motility: A factor on its κ.
        growth: Its r. Births are this times its density times 1 − ρ.
        reaction: A formula in place of those births.
        initial: Its own start: a density, a formula of place, or keys of `[initial]` in braces.
        boundary: Its own conditions, as in `[boundary]`. Where one population is held, the others
            are held too, by default at 0.
        share: Its part of `[initial]` and of `[boundary]`. By default those belong to the first
            population.
        climbs: How fast it [climbs the gradients](populations.md#substances) of substances, as in
            `{oxygen = 0.5}`.
    """

    name: Name
    p: Fraction | None = None
    rates: list[Fraction] | None = None
    exponent: Annotated[Number, NotNegative] | None = None
    diffusivity: Diffusivity | None = None
    motility: NumberOrFormula | None = None
    growth: RateOrFormula | None = None
    reaction: Formula | None = None
    initial: Annotated[OwnStart, BeforeValidator(_own_start)] | None = None
    boundary: dict[str, Condition] | None = None
    share: Fraction | None = None
    climbs: dict[str, DiffusivityOrFormula] | None = None

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        self._pick("p", "rates", "exponent")
        if self.diffusivity == 0 and self.motility is not None:
            raise InputError("With a diffusivity of 0 its cells are fixed. Remove motility.")
        return self


# `from` is a word of Python's, so no class can declare it.
_FROM: dict[str, Any] = {"from": (Name, ...)}
_From: Any = create_model("_From", __base__=Section, __doc__="The key `from`.", **_FROM)


class TransitionSection(_From):  # type: ignore[misc]
    """Cells of one population [turn into another](populations.md#transitions) where they are, with
    one `[[transition]]` table for each way.

    Attributes:
        from: The population that they leave.
        to: The one that they join. Without it, they are cleared.
        rate: The rate for each cell.
    """

    to: Name | None = None
    rate: RateOrFormula


class SubstanceSection(Section):
    """[What takes up no room](populations.md#substances), such as oxygen or a drug, with one
    `[[substance]]` table for each. Its concentration has any unit that you like.

    Attributes:
        name: Its name in formulas and results.
        diffusivity: Its diffusivity, which is the same in all tissue.
        initial: Its concentration at time 0, or a formula of place. The default is 0.
        reaction: A formula for the rate at which it is made, which is negative where it is used up.
        boundary: Its conditions, as in `[boundary]`.
    """

    name: Name
    diffusivity: Diffusivity
    initial: NumberOrFormula | None = None
    reaction: Formula | None = None
    boundary: dict[str, Concentration] | None = None
