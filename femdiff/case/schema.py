"""The tables and keys of a case file. After reading, every number is in the case's units."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from meshes import InputError
from meshes.errors import choices

from .. import units
from ..model.job import Output
from ..model.laws import LATTICES
from ..model.problem import TOLERANCE
from ..notices import Notice, checked_codes
from ..units import Scale
from . import dates
from .clinical_schema import (
    CalibrateSection,
    CohortSection,
    FollowUpSection,
    ScanSection,
    SegmentationKeys,
    TreatmentSection,
)
from .values import (
    Condition,
    Coordinate,
    Direction,
    Duration,
    File,
    Flag,
    Formula,
    Fraction,
    Integer,
    Labels,
    LaterTime,
    Length,
    Listed,
    NotNegative,
    Number,
    NumberOrFormula,
    Parameter,
    Point,
    Positive,
    Rate,
    RateOrFormula,
    Scan,
    Section,
    Time,
    one_of,
    quantity,
)


def _wall_time(value: object) -> float:
    return Scale(1.0, 1.0).convert(value, units.TIME)


class UnitsSection(Section):
    """The units of every plain number in the case, and of its results. Without this table, lengths
    are lattice steps and times are steps of the automaton.

    Attributes:
        length: The unit of length, as in `"mm"`.
        time: The unit of time, as in `"day"`.
    """

    length: str
    time: str

    def scale(self) -> Scale:
        return Scale(units.size_of(self.length, units.LENGTH), units.size_of(self.time, units.TIME))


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

    @property
    def has_formulas(self) -> bool:
        """Whether the equation is other than the logistic one with even coefficients."""
        return isinstance(self.growth, str) or not (self.reaction is self.motility is None)

    @model_validator(mode="after")
    def _keys_fit_law(self) -> Self:
        common = ["law", "diffusivity", "growth", "reaction", "motility", "cell_size", "capacity"]
        if self.law == "power":
            self._only("the power law", ["exponent"], common)
        elif self.law == "table":
            rule = self._pick("p", "rates") or ""
            self._only("a law from a table", ["file"], [*common, "lattice", rule])
        else:
            self._only("the contact law", [self._pick("p", "rates") or "p"], common)
        return self


class DomainSection(Section):
    """Where the cells move. Give a [shape or a mesh](geometry.md), or [maps of tissue](scans.md).
    Maps may also be laid on a shape or a mesh.

    Attributes:
        shape: A simple shape.
        size: The one to three sides of a box, which starts at the origin.
        radius: The radius of a disk or ball about the origin.
        core: The radius of a hole in its middle.
        radial: Whether to solve along the radius alone, which is far faster.
        spacing: The size of the mesh's cells. For maps it defaults to the size of a voxel.
        mesh: A mesh or a closed surface.
        mesh_unit: That file's unit of length, if it is not the case's.
        fill: Whether a closed surface is filled with tetrahedra. By default the kind of file
            decides.
        atlas: The brain atlas that is installed with femdiff.
        white: A map of the fraction of white matter.
        grey: A map of the fraction of grey matter.
        labels: A label map, in place of those two maps.
        white_labels: Its labels of white matter.
        grey_labels: Its labels of grey matter.
        register_to: A patient's skull-stripped scan or brain mask, [onto which the maps are
            moved](registration.md).
        threshold: A voxel is tissue where white + grey reaches this.
        grey_ratio: How many times slower cells diffuse in grey matter: κ = white + grey /
            `grey_ratio`.
        dura: Whether [the falx and the tentorium](scans.md#the-falx-and-the-tentorium) are
            walls. Only the atlas has them, and there the default is `true`.
        slice: Keeps one layer of the maps as a 2D domain, as in `{z = 30}`.
        tensor: An image of diffusion tensors.
        tensor_convention: The tool that wrote the tensors. A NRRD file needs none.
        tensor_frame: The axes of the tensors, if they are not that tool's usual ones.
        smooth: Whether to mesh the brain with tetrahedra in place of voxels. `spacing` then
            defaults to 1.5 voxels.
        fine_center: The point around which a smooth brain is finest. The default is the centre of
            the start.
        fine_radius: The radius of that fine part. The default is 25 times `spacing`.
        far_spacing: The size of the cells far from it. The default is 4 times `spacing`.
    """

    atlas: Annotated[str, one_of("mni152")] | None = None
    white: Scan | None = None
    grey: Scan | None = None
    labels: Scan | None = None
    white_labels: Labels = []
    grey_labels: Labels = []
    register_to: Scan | None = None
    threshold: Annotated[Fraction, Positive] = 0.5
    grey_ratio: Annotated[Number, Positive] = 10.0
    dura: Flag | None = None
    shape: Annotated[str, one_of("box", "disk", "ball")] | None = None
    size: Annotated[list[Length], Field(min_length=1, max_length=3), Listed] | None = None
    radius: Length | None = None
    core: Annotated[Coordinate, NotNegative] = 0.0
    radial: Flag = False
    spacing: Length | None = None
    mesh: File | None = None
    mesh_unit: str | None = None
    fill: Flag | None = None
    slice: dict[Annotated[str, one_of("x", "y", "z")], Coordinate] | None = None
    tensor: Scan | None = None
    tensor_convention: Annotated[str, one_of("fsl", "mrtrix", "ants", "dipy")] | None = None
    tensor_frame: Annotated[str, one_of("fsl", "voxel", "world")] | None = None
    smooth: Flag = False
    fine_center: Point | None = None
    fine_radius: Annotated[Coordinate, NotNegative] | None = None
    far_spacing: Length | None = None

    @property
    def has_dura(self) -> bool:
        return bool(self.atlas) and self.dura is not False

    @property
    def has_tissue(self) -> bool:
        return bool(self.atlas or self.white or self.grey or self.labels)

    @model_validator(mode="after")
    def _one_domain(self) -> Self:
        maps = self._pick("atlas", "white", "labels") or ("white" if self.grey else "")
        needed = {
            "": [],
            "atlas": ["atlas"],
            "white": ["white", "grey"],
            "labels": ["labels", "white_labels", "grey_labels"],
        }[maps]
        allowed = ["register_to", "threshold", "grey_ratio", "tensor"] if maps else []
        if self.dura and not self.atlas:
            raise InputError("Only the atlas knows where the dura lies. Remove the key 'dura'.")
        allowed.append("dura")
        if maps and self.tensor:
            allowed += ["tensor_convention", "tensor_frame"]
        if self._pick("mesh", "shape") == "mesh":
            self._only("a mesh file", ["mesh", *needed], [*allowed, "mesh_unit", "fill", "spacing"])
        elif self.shape == "box":
            self._only("a box", ["shape", "size", "spacing", *needed], allowed)
        elif self.shape:
            needed += ["shape", "radius", "spacing"]
            self._only(f"a {self.shape}", needed, [*allowed, "core", "radial"])
        elif not maps:
            raise InputError("Give one of: atlas, white and grey, labels, shape, or mesh.")
        elif self.smooth:
            allowed += ["smooth", "spacing", "fine_center", "fine_radius", "far_spacing"]
            self._only("a smooth brain", needed, allowed)
        else:
            self._only("a brain of voxels", needed, [*allowed, "smooth", "spacing", "slice"])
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
        value: Alone, a uniform density. With a shape it is the peak, and defaults to 1.
        shape: The shape of a seed.
        center: The centre of the seed. The default is the origin.
        centers: The centres of several Gaussians, which add up.
        values: The peak of each of those.
        width: The width of a Gaussian: ρ = value · exp(−distance² / (2 width²)).
        radius: The radius of a ball, whose edge is one cell wide.
        profile: A CSV file with the columns `position` and `density`.
        along: The direction of that profile.
        image: An image of the density.
        falloff: The length over which the density falls off beyond the oedema.
        front: Whether a segmentation is given the profile of [the model's own
            front](calibration.md#the-fit-of-the-equation).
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
            self._only("a start from an image", ["image"])
        elif source == "segmentation":
            self._only(
                "a start from a segmentation",
                [],
                [*SegmentationKeys.model_fields, "falloff", "front", "oedema_shift", "core_shift"],
            )
        else:
            self._only("a uniform start (one with no shape)", [], ["value"])
        return self


class TimeSection(Section):
    """How long the run lasts, and how it steps. Give either `end` or `steady`.

    Attributes:
        start: The date of time 0.
        end: The last time.
        steady: Whether to solve for the steady state instead.
        save: Further times at which to save the density, besides the start and the end.
        tolerance: The relative error allowed in one step.
        step: A fixed length of step, with no control of the error.
        checkpoint_every: The time on the clock between [checkpoints](clusters.md#checkpoints), as
            in `"10 min"`. A plain number is in seconds.
    """

    start: Annotated[str, BeforeValidator(dates.start_of)] | None = None
    end: LaterTime | None = None
    steady: Flag = False
    save: Annotated[list[Time], Listed] = []
    tolerance: Annotated[Fraction, Positive] = TOLERANCE
    step: Duration | None = None
    checkpoint_every: Annotated[float, BeforeValidator(_wall_time), NotNegative] = 600.0

    @model_validator(mode="after")
    def _keys_fit_steady(self) -> Self:
        if self.steady:
            self._only("a steady state", [], ["steady", "tolerance", "checkpoint_every"])
        return self


class OutputSection(Section):
    """What is recorded in the [results](results.md).

    Attributes:
        probes: Points at which ρ is recorded.
        profile: The direction of the recorded profile. The default is the radius for a disk, a ball
            or a start with a centre, and otherwise x.
        center: The centre of that radius. The default is the origin of a disk or ball, and
            otherwise the centre of the start.
        thresholds: Densities above which the volume is recorded.
        report: Whether to write `report.html`.
        note: A sentence that is printed with the result, and heads the report.
        silence: The codes of [warnings](warnings.md) that are not to be shown.
        plan_margin: Draws two [plans of radiotherapy](patients.md#plans): the standard one with
            this margin, and the model's of the same volume.
    """

    probes: list[Point] = []
    profile: Direction | None = None
    center: Point | None = None
    thresholds: Annotated[list[Annotated[Fraction, Positive]], Listed] = list(Output.thresholds)
    report: Flag = True
    note: Annotated[str, Field(strict=True)] | None = None
    silence: Annotated[list[str], AfterValidator(checked_codes), Listed] | None = None
    plan_margin: Length | None = None


_FITTED = "diffusivity", "growth", "p", "capacity", "core", "exponent"


def _fitted(value: object, info: ValidationInfo) -> str:
    assert info.context
    parameters = sorted(info.context["names"])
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
            `exponent` and the names under `[parameters]`. The case holds their first guesses.
        weighted: Whether to weight each row by the table's column `sd`.
        estimate: The least squares, which is the default, or the likeliest values under the
            estimated noise.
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
        pixel: The length that 1 stands for in a column without a unit.
        frame_interval: The time between frames, if times are frame numbers.
        bin: For coordinates of cells: the width of the bins in which they are counted.
        field_width: For coordinates of cells: the width of the field of view across the profile.
        center: For coordinates of cells: the centre of a spheroid.
        edge: The density at the edge of a wound or a spheroid. The default is 0.1.
    """

    free: Fitted = []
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
    bin: Length | None = None
    field_width: Length | None = None
    center: Point | None = None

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


class SolverSection(Section):
    """Choices of the finite-element solver.

    Attributes:
        restrict: Whether a large mesh is [solved only where the tumour has
            come](model.md#the-numerical-method).
        estimate_error: Whether to [measure the error](model.md#the-error-of-a-run) on a coarser
            mesh. The default is `true` for `run` and the demos, and `false` for other commands.
    """

    restrict: Flag = True
    estimate_error: Flag | None = None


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


class Case(Section):
    """A case file that has been read and checked. Get one from `read_case`.

    Each table of docs/case-reference.md is an attribute, with its numbers in the case's units. Any
    command takes a `Case` in place of a path.

    Example:
        >>> case = femdiff.read_case("case.toml", {"model.p": 0.9})
        >>> case.model.p
        0.9
    """

    units: UnitsSection | None = None
    model: ModelSection
    domain: DomainSection
    regions: dict[str, RegionSection] = {}
    parameters: dict[str, Parameter] = Field(
        {},
        description="Each key is a name that [formulas](equations.md) may use, and its value is a "
        'number or a quantity, as in `lag = "12 h"`. A fit or a calibration can estimate it.',
    )
    boundary: dict[str, Condition] = Field(
        {},
        description="Each key is the name or number of a boundary of the domain. Its value is the "
        "density that is held there, as in `core = 1`, or the inflow, as in `xmax = {flux = 0.1}`. "
        "Either may be a [formula](equations.md#boundaries). All other boundaries are closed.",
    )
    initial: InitialSection = InitialSection.model_construct()
    time: TimeSection = TimeSection.model_construct()
    output: OutputSection = OutputSection.model_construct()
    treatment: Annotated[list[TreatmentSection], Listed] = []
    follow_up: FollowUpSection | None = None
    scan: Annotated[list[ScanSection], Listed] = []
    calibrate: CalibrateSection = CalibrateSection.model_construct()
    cohort: CohortSection = CohortSection.model_construct()
    automaton: AutomatonSection = AutomatonSection.model_construct()
    fit: FitSection = FitSection.model_construct()
    solver: SolverSection = SolverSection.model_construct()
    petsc: dict[str, bool | int | float | str] = Field(
        {},
        description="Each key is a PETSc option for SNES, KSP, PC or Mat, as in "
        '`pc_type = "gamg"` or `snes_monitor = true`. Options that load code or write files belong '
        "in the environment variable `PETSC_OPTIONS` instead.",
    )

    _path: Path = PrivateAttr(Path("case.toml"))
    _scale: Scale = PrivateAttr(Scale())
    _tables: dict[str, object] = PrivateAttr({})  # as they were read, for `changed`
    _warnings: list[Notice] = PrivateAttr([])  # of what was changed for the user

    def __repr__(self) -> str:
        return f"Case({str(self.path)!r}, with {', '.join(self._tables)})"

    @property
    def path(self) -> Path:
        return self._path

    @property
    def scale(self) -> Scale:
        return self._scale

    @property
    def starts_from_scans(self) -> bool:
        """Whether only a calibration can find its start."""
        return bool(self.scan) and not (self.initial.model_fields_set or self.scan[0].assimilate)

    @field_validator("petsc")
    @classmethod
    def _solver_options_only(cls, options: dict[str, object]) -> dict[str, object]:
        """PETSc can load code and write files, which a case file must not make it do."""
        for name, value in options.items():
            text = f"{name} {value}".lower()
            solver = re.fullmatch(r"-?(snes|ksp|pc|sub|mg|mat)_\w+ [\w.,+-]*", text)
            if not solver or re.search("python|socket|saws|draw|binary|matlab", text):
                raise InputError(
                    f"'{name}' with that value cannot be set from a case file, which takes plain "
                    "snes_, ksp_, pc_, sub_, mg_ and mat_ options. Use PETSC_OPTIONS for it."
                )
        return options
