"""The tables and keys of a case file. After reading, every number is in the case's units."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from meshes import InputError

from ..model.laws import LATTICES
from ..model.problem import TOLERANCE, Output
from ..model.segmentation import Segmentation
from ..model.treatment import DAYS, day_names
from . import dates, units
from .units import Scale
from .values import (
    Coordinate,
    Direction,
    Duration,
    File,
    Flag,
    Fraction,
    Integer,
    Labels,
    Length,
    Listed,
    NotNegative,
    Number,
    Point,
    Positive,
    Rate,
    Scan,
    Section,
    Time,
    one_of,
    quantity,
)

Count = Annotated[Integer, Field(ge=1, le=100_000)]


def _wall_time(value: object) -> float:
    return Scale(1.0, 1.0).convert(value, units.TIME)


class UnitsSection(Section):
    length: str
    time: str

    def scale(self) -> Scale:
        return Scale(units.size_of(self.length, units.LENGTH), units.size_of(self.time, units.TIME))


class ModelSection(Section):
    law: Annotated[str, one_of(*LATTICES, "power", "table")] | None = None
    file: File | None = None
    lattice: Annotated[str, one_of(*LATTICES)] | None = None
    p: Fraction | None = None
    rates: list[Fraction] | None = None
    exponent: Annotated[Number, NotNegative] | None = None
    diffusivity: Annotated[float, quantity(units.DIFFUSIVITY), Positive] | None = None
    growth: Rate = 0.0
    cell_size: Length | None = None
    capacity: object = None  # converted once the domain's dimension is known

    @model_validator(mode="after")
    def _keys_fit_law(self) -> Self:
        common = ["law", "diffusivity", "growth", "cell_size", "capacity"]
        if self.law == "power":
            self._only("the power law", ["exponent"], common)
        elif self.law == "table":
            rule = self._pick("p", "rates") or ""
            self._only("a law from a table", ["file"], [*common, "lattice", rule])
        else:
            self._only("the contact law", [self._pick("p", "rates") or "p"], common)
        return self


class DomainSection(Section):
    atlas: Annotated[str, one_of("mni152")] | None = None
    white: Scan | None = None
    grey: Scan | None = None
    labels: Scan | None = None
    white_labels: Labels = []
    grey_labels: Labels = []
    register_to: Scan | None = None
    threshold: Annotated[Fraction, Positive] = 0.5
    grey_ratio: Annotated[Number, Positive] = 10.0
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
    motility: Annotated[Number, NotNegative] | None = None
    growth: Rate | None = None


class SegmentationKeys(Section):
    segmentation: Scan | None = None
    core_labels: Labels = []
    oedema_labels: Labels = []
    cavity_labels: Labels = []
    core_density: Fraction = Segmentation.core_density
    oedema_density: Fraction = Segmentation.oedema_density


class FollowUpSection(SegmentationKeys):
    segmentation: Scan
    time: Annotated[Time, Positive] | None = None
    brain: Scan | None = None
    margin: Length | None = None


class ScanSection(SegmentationKeys):
    segmentation: Scan
    time: Time = 0.0
    brain: Scan | None = None


class CalibrateSection(Section):
    free: Annotated[list[str], Listed] | None = None
    seeds: Annotated[Integer, Field(ge=1, le=16)] | None = None
    outline_error: Length | None = None


class InitialSection(SegmentationKeys):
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
    start: Annotated[str, BeforeValidator(dates.start_of)] | None = None
    end: Annotated[Time, Positive] | None = None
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
    probes: list[Point] = []
    profile: Direction | None = None
    center: Point | None = None
    thresholds: Annotated[list[Annotated[Fraction, Positive]], Listed] = list(Output.thresholds)
    report: Flag = True
    note: Annotated[str, Field(strict=True)] | None = None


class TreatmentSection(Section):
    kind: Annotated[str, one_of("resection", "radiation", "chemotherapy")]
    time: Time | None = None
    times: Annotated[list[Time], Listed] | None = None
    start: Time | None = None
    fractions: Count | None = None
    doses: Count | None = None
    interval: Duration | None = None
    weekdays: Annotated[list[Annotated[str, one_of(*DAYS)]], BeforeValidator(day_names)] | None = (
        None
    )
    mask: Scan | None = None
    mask_labels: Labels | None = None
    threshold: Annotated[Fraction, Positive] | None = None
    margin: Annotated[Coordinate, NotNegative] | None = None
    dose: Annotated[float, quantity(units.DOSE), NotNegative] | None = None
    dose_map: Scan | None = None
    alpha: Annotated[float, quantity(units.PER_DOSE), NotNegative] | None = None
    beta: Annotated[float, quantity(units.PER_DOSE_SQUARED), NotNegative] | None = None
    kill: Rate | None = None
    half_life: Duration | None = None

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        labels = "mask_labels" if self.mask else ""
        if self.kind == "resection":
            self._only(
                "a resection",
                ["kind", "time", self._pick("mask", "threshold") or "mask"],
                ["margin", labels],
            )
            return self
        needed, allowed = ["kind", "times"], []
        if self._pick("times", "start") == "start":
            needed = ["kind", "start", "fractions" if self.kind == "radiation" else "doses"]
            allowed = [self._pick("interval", "weekdays") or ""]
        if self.kind == "chemotherapy":
            self._only("chemotherapy", [*needed, "kill", "half_life"], allowed)
        else:
            field = self._pick("mask", "dose_map", "margin") or ""
            allowed += ["dose", "beta", field, labels, "threshold" if field == "margin" else ""]
            self._only("radiation", [*needed, "alpha"], allowed)
        return self


_FITTED = "diffusivity", "growth", "p", "capacity", "core", "exponent"
Fitted = Annotated[list[Annotated[str, one_of(*_FITTED)]], Listed]


class FitSection(Section):
    free: Fitted = []
    weighted: Flag = False
    estimate: Annotated[str, one_of("least-squares", "likelihood")] | None = None
    conditions: str | None = None
    shared: Fitted = []
    sheet: str | None = None
    measured: Annotated[str, one_of("profile", "cells", "width", "radius")] | None = None
    across: Annotated[str, one_of("time", "position")] | None = None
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
    restrict: Flag = True
    estimate_error: Flag | None = None


class AutomatonSection(Section):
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
    """A case file that has been read and checked. Get one from `read_case`."""

    units: UnitsSection | None = None
    model: ModelSection
    domain: DomainSection
    regions: dict[str, RegionSection] = {}
    boundary: dict[str, Fraction] = {}
    initial: InitialSection = InitialSection.model_construct()
    time: TimeSection = TimeSection.model_construct()
    output: OutputSection = OutputSection.model_construct()
    treatment: Annotated[list[TreatmentSection], Listed] = []
    follow_up: FollowUpSection | None = None
    scan: Annotated[list[ScanSection], Listed] = []
    calibrate: CalibrateSection = CalibrateSection.model_construct()
    automaton: AutomatonSection = AutomatonSection.model_construct()
    fit: FitSection = FitSection.model_construct()
    solver: SolverSection = SolverSection.model_construct()
    petsc: dict[str, bool | int | float | str] = {}

    _path: Path = PrivateAttr(Path("case.toml"))
    _scale: Scale = PrivateAttr(Scale())
    _tables: dict[str, object] = PrivateAttr({})  # as they were read, for `changed`

    @property
    def path(self) -> Path:
        return self._path

    @property
    def scale(self) -> Scale:
        return self._scale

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
