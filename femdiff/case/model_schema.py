"""The tables of a case file that describe the equation and its start."""

from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from lattice.theory.tracer import MIXINGS
from meshes.scans.pictures import is_picture

from .. import units
from ..model.laws import LATTICES
from .clinical_schema import (
    SegmentationKeys,
)
from .values import (
    Coordinate,
    Direction,
    File,
    Flag,
    Formula,
    Fraction,
    Length,
    Listed,
    NotNegative,
    Number,
    NumberOrFormula,
    Point,
    Positive,
    Rate,
    RateOrFormula,
    Scan,
    Section,
    one_of,
    quantity,
)


class ModelSection(Section):
    """The equation ∂ρ/∂t = div(κ D(ρ) grad ρ) + f, which [the model](model.md) explains. The
    reaction f is r ρ (1 − ρ), unless you give [your own](equations.md). The law D(ρ) is the
    paper's contact law unless `law` is `power` or `table`.

    Attributes:
        law: The lattice whose contact law is used, or another kind of law. The default is `hex` in
            1D and 2D, and `fcc` in 3D.
        p: The paper's rule: the probability of a hop that keeps contact with another cell. At 0.5,
            D is constant.
        rates: A general rule, in place of `p`: the probability of a hop with 0, 1, … m full common
            neighbours.
        exponent: For `power`: n in D = D* ρⁿ.
        file: For `table`: a CSV file with the columns `density` and `relative`, which is D/D*.
        lattice: For `table`: the lattice on which `automaton` and `compare` run its `p` or `rates`.
        diffusivity: The scale D* of the law. In lattice units it defaults to the automaton's own.
        growth: The growth rate r, or a formula for it of place and time.
        reaction: A formula for f, as in `"growth * rho * log(1 / rho)"`.
        motility: The relative motility κ, or a formula for it of place and time. The default is 1.
        cell_size: The lattice step. The default is 35.2 µm, or 1 in lattice units.
        capacity: Cells per unit length, area or volume at ρ = 1. The default is a close packing of
            `cell_size`.
        mixing: How fast [populations](methods.md#populations) mix. The default is `tracer`.
    """

    law: Annotated[str, one_of(*LATTICES, "power", "table")] | None = None
    file: File | None = None
    lattice: Annotated[str, one_of(*LATTICES)] | None = None
    p: Fraction | None = None
    rates: list[Fraction] | None = None
    exponent: Annotated[Number, NotNegative] | None = None
    diffusivity: Annotated[float, quantity(units.DIFFUSIVITY), Positive] | None = None
    growth: RateOrFormula = 0.0
    reaction: Formula | None = None
    motility: NumberOrFormula | None = None
    cell_size: Length | None = None
    capacity: object = None  # converted once the domain's dimension is known
    mixing: Annotated[str, one_of(*MIXINGS)] | None = None

    @property
    def has_formulas(self) -> bool:
        """Whether the equation is other than the logistic one with even coefficients."""
        return isinstance(self.growth, str) or not (self.reaction is self.motility is None)

    @model_validator(mode="after")
    def _keys_fit_law(self) -> Self:
        common = ["law", "diffusivity", "growth", "reaction", "motility", "cell_size", "capacity"]
        common.append("mixing")
        if self.law == "power":
            self._only("the power law", ["exponent"], common)
        elif self.law == "table":
            rule = self._pick("p", "rates") or ""
            self._only("a law from a table", ["file"], [*common, "lattice", rule])
        else:
            self._only("the contact law", [self._pick("p", "rates") or "p"], common)
        return self


class RegionSection(Section):
    """Properties of the regions of a mesh file. Give one table for each, by the region's name or
    number, as in `[regions.insulation]`. Where regions overlap, the later table wins.

    Attributes:
        motility: The relative motility κ there.
        growth: The growth rate r there.
    """

    motility: Annotated[Number, NotNegative] | None = None
    growth: Rate | None = None


class InitialSection(SegmentationKeys):
    """The density at time 0. Give a `value` alone, a `shape`, a `profile`, an `image` or a
    `segmentation`. Without this table the domain starts empty.

    Attributes:
        value: Alone, a uniform density. With a shape or a microscope's mask it is the peak, and
            defaults to 1.
        shape: The shape of a seed.
        center: The centre of the seed. The default is the origin.
        centers: The centres of several Gaussians, which add up.
        values: The peak of each of those.
        width: The width of a Gaussian: ρ = value · exp(−distance² / (2 width²)).
        radius: The radius of a ball, whose edge is one cell wide.
        profile: A CSV file with the columns `position` and `density`.
        along: The direction of that profile.
        image: An image of the density, or [a microscope's picture](fitting.md#pictures).
        pixel: The size of a pixel of a PNG or TIFF, if the file does not tell it.
        falloff: The length over which the density falls off beyond the oedema.
        front: Whether a segmentation is given the profile of [the model's own
            front](methods.md#the-fit-of-the-equation).
        oedema_shift: How far that front's outline of the oedema is moved outwards.
        core_shift: The same for the core.
    """

    shape: Annotated[str, one_of("gaussian", "ball")] | None = None
    center: Point | None = None
    centers: Annotated[list[Point], Field(min_length=1)] | None = None
    values: Annotated[list[Fraction], Listed] | None = None
    width: Length | None = None
    radius: Length | None = None
    value: Fraction | None = None
    profile: File | None = None
    along: Direction | None = None
    image: Scan | None = None
    pixel: Length | None = None
    falloff: Length | None = None
    front: Flag | None = None
    oedema_shift: Coordinate | None = None
    core_shift: Coordinate | None = None

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        source = self._pick("shape", "profile", "image", "segmentation")
        if self.shape == "gaussian" and self.centers:
            self._only(
                "a start from seeds",
                ["shape", "centers", "width"],
                [self._pick("value", "values") or ""],
            )
        elif source == "shape":
            size = "width" if self.shape == "gaussian" else "radius"
            self._only(f"a {self.shape} start", ["shape", size], ["center", "value"])
        elif source == "profile":
            self._only("a start from a profile", ["profile"], ["along", "center"])
        elif source == "image":
            more = ["pixel", "value"] if is_picture(self.image) else []
            self._only("a start from an image", ["image"], more)
        elif source == "segmentation":
            self._only(
                "a start from a segmentation",
                [],
                [*SegmentationKeys.model_fields, "falloff", "front", "oedema_shift", "core_shift"],
            )
        else:
            self._only("a uniform start (one with no shape)", [], ["value"])
        return self
