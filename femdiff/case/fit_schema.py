"""The table of a case file that describes a fit to an assay."""

from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    model_validator,
)

from meshes import InputError
from meshes.errors import choices

from .values import (
    Duration,
    Flag,
    Fraction,
    Integer,
    Length,
    Listed,
    NotNegative,
    Point,
    Positive,
    Section,
    Time,
    one_of,
)

_FITTED = "diffusivity", "growth", "p", "capacity", "core", "exponent"
_LAWS = "linear", "porous", "power", "contact", "case"


def _reaction(text: str) -> str:
    name = text.strip().casefold()
    return name if name in ("logistic", "gompertz", "case") else text


def _axes(names: list[str]) -> list[str]:
    if names not in (["x"], ["x", "y"]):
        raise InputError('Give ["x", "y"] or ["x"]. For a profile along y, set output.profile.')
    return names


def _fitted(value: object, info: ValidationInfo) -> str:
    assert info.context
    parameters = sorted(info.context["names"])
    if "." in str(value) and info.context["fields"]:  # a fit knows which of those are numbers
        return str(value).strip()
    name = value if value in parameters else str(value).strip().casefold()
    if name not in (known := [*_FITTED, *parameters]):
        raise InputError(f"'{value}' is not known. {choices(name, known)}")
    return str(name)


Fitted = Annotated[list[Annotated[str, BeforeValidator(_fitted)]], Listed]


class FitSection(Section):
    """What `femdiff fit` [estimates from an assay](fitting.md), and how it reads the table of
    measurements.

    Attributes:
        free: The parameters to estimate: any of `diffusivity`, `growth`, `p`, `capacity`, `core`,
            `exponent` and the names under `[parameters]`; and [keys of
            populations](populations.md#fitting), as in `"red.diffusivity"`. The case holds their
            first guesses.
        laws: [Laws to compare](fitting.md#comparing-models): any of `linear`, `porous`, `power`,
            `contact`, and `case` for the case's own.
        reactions: Likewise any of `logistic`, `gompertz` and `case`, or formulas.
        axes: `["x", "y"]` fits [a field](fitting.md#fields) in place of a profile. `["x"]`
            says that an average along y is meant.
        weighted: Whether to weight each row by the table's column `sd`.
        estimate: Which values the summary's `parameters` and the stored run have: the least
            squares, which is the default, or the likeliest ones, which are printed in any case.
        conditions: The column whose values are [fitted
            apart](fitting.md#conditions-and-replicates).
        shared: The free parameters that all conditions have in common.
        sheet: The sheet of a workbook that holds several tables.
        measured: What the table holds. By default its headings tell.
        header_line: The number of the line that holds the headings, or 0 if none does.
        headings: A heading for each column, in place of the table's own, as in `["time (h)",
            "position (um)", "density"]`.
        leave_out: Columns that are not to be read, by their headings or as in `["C", "Z:AW"]`.
        replicates: The columns that tell replicates or wells apart, in place of any guess. With
            `[]`, none does.
        time_column: The heading of the times, if it is not recognised.
        position_column: The same for the positions.
        density_column: The same for the densities.
        across: Whether a wide table has a column for each time or for each position.
        pixel: The length that 1 stands for in a column without a unit, or of a picture's pixel.
        frame_interval: The time between frames, if times are frame numbers or the data pictures.
        times: For [pictures](fitting.md#pictures): the time of each.
        bin: For coordinates of cells or pictures: the width of the bins in which they are counted.
        field_width: For coordinates of cells: the width of the field of view across the profile.
        center: For coordinates of cells or pictures: the centre of a spheroid or of the disk.
        edge: The density at the edge of a wound or a spheroid. The default is 0.1.
    """

    free: Fitted = []
    laws: Annotated[list[Annotated[str, one_of(*_LAWS)]], Listed] | None = None
    reactions: Annotated[list[Annotated[str, AfterValidator(_reaction)]], Listed] | None = None
    axes: Annotated[list[str], Listed, AfterValidator(_axes)] | None = None
    weighted: Flag = False
    estimate: Annotated[str, one_of("least-squares", "likelihood")] | None = None
    conditions: str | None = None
    shared: Fitted = []
    sheet: str | None = None
    measured: Annotated[str, one_of("profile", "cells", "width", "radius")] | None = None
    across: Annotated[str, one_of("time", "position")] | None = None
    header_line: Annotated[Integer, Field(ge=0)] | None = None
    headings: list[str] | None = None
    leave_out: Annotated[list[str], Listed] | None = None
    replicates: Annotated[list[str], Listed] | None = None
    time_column: str | None = None
    position_column: str | None = None
    density_column: str | None = None
    edge: Annotated[Fraction, Positive] | None = None
    pixel: Length | None = None
    frame_interval: Duration | None = None
    times: Annotated[list[Annotated[Time, NotNegative]], Listed] | None = None
    bin: Length | None = None
    field_width: Length | None = None
    center: Point | None = None

    @property
    def is_field(self) -> bool:
        return self.axes == ["x", "y"]

    @property
    def columns(self) -> dict[str, str]:
        """The headings that are given, by their roles."""
        named = {role: getattr(self, f"{role}_column") for role in ("time", "position", "density")}
        return {role: heading for role, heading in named.items() if heading}

    @model_validator(mode="after")
    def _shared_are_free(self) -> Self:
        if self.shared and not self.conditions:
            raise InputError("shared goes with conditions. Name their column, or remove it.")
        for name in sorted(set(self.shared) - set(self.free)):
            raise InputError(f"{name} is shared but not free. Add it to free.")
        return self
