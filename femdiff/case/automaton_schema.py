"""The table of a case file that describes the automaton's runs."""

from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from meshes import InputError

from .values import (
    Flag,
    Fraction,
    Integer,
    Listed,
    Number,
    Positive,
    Section,
    one_of,
)


class AutomatonSection(Section):
    """How `femdiff automaton` and `femdiff compare` run [the automaton](automaton.md). A replica is
    one random run of it.

    Attributes:
        periodic: The axes of a box that wrap around.
        precision: The standard error wanted on the profile. The default is 0.005.
        replicas: In place of `precision`: how many replicas to run.
        seed: The seed of the random numbers.
        max_steps: The number of steps after which a steady state is given up.
        agreement: The difference in ρ that `compare` accepts.
        tiled: Whether to run [at one bit a site](automaton.md#huge-lattices). The default is to do
            so if the sites fill a large mesh.
        astrocytes: The share of the sites that carry [an
            astrocyte](diffusivity.md#astrocytes-and-deformation).
        astrocyte_weight: The weight of a hop onto such a site.
        deformation: How far each site may be moved at random, in lattice steps, up to 0.5.
    """

    periodic: Annotated[list[Annotated[str, one_of("x", "y", "z")]], Listed] = []
    precision: Annotated[Fraction, Positive] | None = None
    replicas: Annotated[Integer, Field(ge=1)] | None = None
    seed: Annotated[Integer, Field(ge=0)] = 0
    max_steps: Annotated[Number, Positive] | None = None
    agreement: Annotated[Fraction, Positive] = 0.02
    tiled: Flag | None = None
    astrocytes: Fraction | None = None
    astrocyte_weight: Annotated[Number, Positive] | None = None
    deformation: Fraction | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        self._pick("precision", "replicas")
        if (self.astrocytes is None) != (self.astrocyte_weight is None):
            raise InputError("astrocytes and astrocyte_weight go together. Give both or neither.")
        return self
