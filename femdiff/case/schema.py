"""The tables and keys of a case file. After reading, every number is in the case's units."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)

from meshes import InputError

from .. import units
from ..model.job import Output
from ..model.problem import TOLERANCE
from ..notices import Notice, checked_codes
from ..units import Scale
from . import dates
from .automaton_schema import AutomatonSection
from .clinical_schema import (
    CalibrateSection,
    CohortSection,
    FollowUpSection,
    ScanSection,
    TreatmentSection,
)
from .fit_schema import FitSection
from .mechanics_schema import MechanicsSection
from .model_schema import InitialSection, ModelSection, RegionSection
from .population_schema import PopulationSection, SubstanceSection, TransitionSection
from .values import (
    Condition,
    Coordinate,
    Direction,
    Duration,
    File,
    Flag,
    Fraction,
    Labels,
    LaterTime,
    Length,
    Listed,
    NotNegative,
    Number,
    Parameter,
    Point,
    Positive,
    Scan,
    Section,
    Time,
    one_of,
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


class SolverSection(Section):
    """Choices of the finite-element solver.

    Attributes:
        restrict: Whether a large mesh is [solved only where the tumour has
            come](methods.md#solving-only-where-the-tumour-is).
        estimate_error: Whether to [measure the error](model.md#the-error-of-a-run) on a coarser
            mesh. The default is `true` for `run` and the demos, and `false` for other commands.
    """

    restrict: Flag = True
    estimate_error: Flag | None = None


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
    population: Annotated[list[PopulationSection], Listed] = []
    transition: Annotated[list[TransitionSection], Listed] = []
    substance: Annotated[list[SubstanceSection], Listed] = []
    mechanics: MechanicsSection | None = None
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
    def has_fields(self) -> bool:
        """Whether it has populations or substances."""
        return bool(self.population or self.substance)

    @property
    def starts(self) -> list[InitialSection]:
        """The one that all cells share, and each population's own."""
        return [self.initial, *(given.initial for given in self.population if given.initial)]

    @property
    def has_start(self) -> bool:
        return any(start.model_fields_set for start in self.starts)

    @property
    def frees_swelling(self) -> bool:
        """That of the mechanics, and not a formula's parameter of the same name."""
        free = self.calibrate.free or None
        return free != self.calibrate.others_free and "swelling" not in self.parameters

    @property
    def starts_from_scans(self) -> bool:
        """Whether only a calibration can find its start."""
        return bool(self.scan) and not (self.has_start or self.scan[0].assimilate)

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
