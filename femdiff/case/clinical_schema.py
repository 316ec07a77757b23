"""The tables of a case file that describe a patient: scans, treatments and their calibration."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from meshes import InputError

from .. import units
from ..model.events import BUILT_IN, KINDS
from ..model.starts.segmentation import Segmentation
from ..model.treatment import DAYS, day_names
from .values import (
    PRIORS,
    AnyTime,
    Coordinate,
    Duration,
    Flag,
    Fraction,
    Integer,
    Labels,
    LaterTime,
    Length,
    Listed,
    NotNegative,
    Number,
    Positive,
    PriorName,
    Rate,
    Scan,
    Section,
    Size,
    Time,
    Volume,
    among,
    one_of,
    quantity,
)

Count = Annotated[Integer, Field(ge=1, le=100_000)]


class SegmentationKeys(Section):
    """The keys of any table that reads a tumour's segmentation.

    Attributes:
        segmentation: A [segmentation of the tumour](patients.md).
        core_labels: Its labels of the tumour's core.
        oedema_labels: Its labels of the oedema.
        cavity_labels: Its labels of a resection's cavity.
        core_density: The density on the outline of the core.
        oedema_density: The density on the outline of the oedema.
    """

    segmentation: Scan | None = None
    core_labels: Labels = []
    oedema_labels: Labels = []
    cavity_labels: Labels = []
    core_density: Fraction = Segmentation.core_density
    oedema_density: Fraction = Segmentation.oedema_density


class FollowUpSection(SegmentationKeys):
    """A later segmentation, against which the run is [scored](patients.md). Its labels and
    densities default to those of `[initial]`.

    Attributes:
        time: When it was taken. The default is the end of the run.
        brain: That visit's own skull-stripped scan or brain mask, if the head lay differently.
        margin: Also scores the [coverage of the recurrence](patients.md#plans), against a plan
            with this standard margin.
    """

    segmentation: Scan
    time: LaterTime | None = None
    brain: Scan | None = None
    margin: Length | None = None


SIZES = "volume", "diameter"
# The domain of a tumour that is known by its sizes alone. No head has room for a larger one.
BALL = {"shape": "ball", "radial": True, "radius": "150 mm", "spacing": "0.4 mm"}


INTENSITY_KEYS = "pet", "adc", "necrosis_labels"


class ScanSection(SegmentationKeys):
    """The visits to which a [calibration](calibration.md) is fitted, with one `[[scan]]` table for
    each, in order. Each has a `segmentation`, a `volume` or a `diameter`. Later scans take their
    labels from the first by default. Only the first may give the two densities, which are then the
    likeliest values. In a plain run, the first scan's tumour counts as tissue, and the baselines of
    a follow-up start from the last scan.

    Attributes:
        time: When it was taken. A date in the first scan serves as `time.start`.
        brain: A later visit's own skull-stripped scan or brain mask, if the head lay differently.
        pet: [A PET image](calibration.md#pet-and-adc) in the frame of the segmentation.
        adc: Likewise a map of the apparent diffusion coefficient.
        necrosis_labels: With those: the labels within the core that they are not to be read in.
        volume: The volume of the whole tumour, with its core. With [sizes
            alone](calibration.md#sizes-alone), the case needs no `[domain]`.
        diameter: In place of `volume`: the diameter of a ball of that volume.
        core_volume: The volume of the core, if it was measured.
        core_diameter: The same as a diameter.
        assimilate: Whether a plain run [starts anew from this scan](calibration.md#the-best-run),
            as that of `calibrated.toml` does.
        pace: With `assimilate`: a factor of up to 1 on the diffusivity and the growth, until the
            next such scan.
        front: With `assimilate`: as in `[initial]`. Sizes always have that profile.
        oedema_shift: With `assimilate`: as in `[initial]`.
        core_shift: With `assimilate`: as in `[initial]`.
    """

    time: Time = 0.0
    brain: Scan | None = None
    pet: Scan | None = None
    adc: Scan | None = None
    necrosis_labels: Labels | None = None
    volume: Volume | None = None
    diameter: Size | None = None
    core_volume: Volume | None = None
    core_diameter: Size | None = None
    assimilate: Flag | None = None
    pace: Annotated[Fraction, Positive] | None = None
    front: Flag | None = None
    oedema_shift: Coordinate | None = None
    core_shift: Coordinate | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        allowed = ["time", "core_density", "oedema_density", "assimilate"]
        if self.assimilate is not None:
            allowed += ["pace", "front", "oedema_shift", "core_shift"]
        size = self._pick("segmentation", *SIZES)
        if size is None:
            raise InputError("A scan needs a segmentation, a volume or a diameter. Add one.")
        if size in SIZES:
            core = self._pick("core_volume", "core_diameter") or ""
            self._only(f"a scan with a {size}", [size], [*allowed, core])
        else:
            allowed += ["brain", *(INTENSITY_KEYS if self.pet or self.adc else ())]
            self._only("this scan", [], [*allowed, *SegmentationKeys.model_fields])
        return self


class CalibrateSection(Section):
    """What `femdiff calibrate` [estimates from the scans](calibration.md).

    Attributes:
        free: The parameters to estimate, by default `diffusivity` and `growth`. With several scans
            also `p`, `grey_ratio`, a name under `[parameters]`, or a treatment's `alpha`, `beta`
            or `kill`, as in `"treatment.1.alpha"`. With one scan and a T1, also
            [`swelling`](mechanics.md#fitting-the-swelling).
        seeds: With one scan, the most seeds that the tumour may grow from. The default is 16.
        outline_error: How far a drawn outline may be wrong, as a root mean square. The default is
            1.5 mm.
        prior: [What is expected of a patient](calibration.md#the-prior) before the scans. The
            default is `"glioblastoma"`, which was learnt from real patients under care. `"none"`
            trusts the equation and the first guess. It may also be the path of a `prior.toml`.
    """

    free: Annotated[list[str], Listed] | None = None
    seeds: Annotated[Integer, Field(ge=1, le=16)] | None = None
    outline_error: Length | None = None
    prior: PriorName | None = None

    @property
    def prior_name(self) -> str:
        return Path(self.prior or PRIORS[0]).name

    @property
    def others_free(self) -> list[str] | None:
        """Those beside the swelling, if any."""
        return [name for name in self.free or () if name.strip().casefold() != "swelling"] or None


class CohortSection(Section):
    """What `femdiff cohort` does with [many patients](cohorts.md). The labels and the densities
    hold for all their scans, unless the table of visits has such a column.

    Attributes:
        learn: Whether to [learn a prior](cohorts.md#learning-a-prior) from the cohort, and score
            each patient under one that was learnt without them.
        core_labels: The segmentations' labels of the tumour's core.
        oedema_labels: Their labels of the oedema.
        cavity_labels: Their labels of a resection's cavity.
        core_density: The likeliest density on the outline of the core.
        oedema_density: The same for the oedema.
    """

    learn: Flag | None = None
    core_labels: Labels | None = None
    oedema_labels: Labels | None = None
    cavity_labels: Labels | None = None
    core_density: Fraction | None = None
    oedema_density: Fraction | None = None


SCHEDULE = {"times", "start", "fractions", "doses", "interval", "weekdays", "cycles", "cycle"}


class TreatmentSection(Section):
    """The [treatments](patients.md#treatment), with one `[[treatment]]` table for each.

    Attributes:
        kind: The kind of treatment. A script can add [kinds of its
            own](patients.md#a-treatment-of-your-own).
        time: When a resection is made.
        times: When each fraction of radiation or dose of a drug is given.
        start: In place of `times`: when the course begins.
        fractions: With `start`: the number of fractions of radiation.
        doses: With `start`: the number of doses of a drug.
        interval: The time between those. The default is a day.
        weekdays: In place of `interval`: `true` for Monday to Friday, or days such as `["mon",
            "thu"]`. They follow the calendar if there is a `time.start`; otherwise `start` counts
            as a Monday.
        cycles: With `start`: how many times the course is given.
        cycle: The time from the start of one such course to the next, as in `"28 day"`.
        mask: An image that is not zero in the cavity or in the field of radiation.
        mask_labels: The labels of `mask` that count, if not all do.
        brain: The skull-stripped scan or brain mask of the visit that `mask` or `dose_map` comes
            from, if the head lay differently. A visit's own segmentation moves with it anyway.
        threshold: The density from which the tumour is visible, and so is treated. For radiation
            the default is 0.16.
        margin: A distance around that, which is treated too.
        dose: The dose of one fraction.
        dose_map: An image of the dose, in Gy.
        alpha: α in the surviving share exp(−α d − β d²) after a dose d.
        beta: β in the same. The default is 0.
        kill: A drug's rate of killing right after a dose.
        half_life: The time in which that rate halves.
        sensitivity: Factors on the exponent of killing by the names of
            [populations](populations.md#treatment), as in `{resistant = 0.1}`. The others have 1.
        into: The population that the killed cells turn into, in place of vanishing.
        arguments: For a kind of your own: its further arguments by name, in the case's units.
    """

    kind: Annotated[str, among(KINDS)]
    time: AnyTime | None = None
    times: Annotated[list[AnyTime], Listed] | None = None
    start: AnyTime | None = None
    fractions: Count | None = None
    doses: Count | None = None
    cycles: Count | None = None
    cycle: Duration | None = None
    interval: Duration | None = None
    weekdays: Annotated[list[Annotated[str, one_of(*DAYS)]], BeforeValidator(day_names)] | None = (
        None
    )
    mask: Scan | None = None
    mask_labels: Labels | None = None
    brain: Scan | None = None
    threshold: Annotated[Fraction, Positive] | None = None
    margin: Annotated[Coordinate, NotNegative] | None = None
    dose: Annotated[float, quantity(units.DOSE), NotNegative] | None = None
    dose_map: Scan | None = None
    alpha: Annotated[float, quantity(units.PER_DOSE), NotNegative] | None = None
    beta: Annotated[float, quantity(units.PER_DOSE_SQUARED), NotNegative] | None = None
    kill: Rate | None = None
    half_life: Duration | None = None
    sensitivity: dict[str, Annotated[Number, NotNegative]] | None = None
    into: Annotated[str, Field(strict=True)] | None = None
    arguments: dict[str, Number] | None = None

    @property
    def begins(self) -> float:
        return min(self.times or [self.time or self.start or 0.0])

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        labels = ["mask_labels"] if self.mask else []
        if self.mask or self.dose_map:
            labels.append("brain")
        repeats = []
        if self.start is not None and (self.cycles or self.cycle):
            repeats = ["cycles", "cycle"]
        if self.kind not in BUILT_IN:  # its class tells which of the other keys apply
            timing = [self._pick("time", "times", "start") or "times"]
            allowed = [*self.model_fields_set - SCHEDULE - {"mask_labels", "brain"}, *labels]
            if self.start is not None:
                timing.append(self._pick("fractions", "doses") or "doses")
                allowed.append(self._pick("interval", "weekdays") or "")
            self._only(self.kind, [*timing, *repeats], allowed)
            return self
        if self.kind == "resection":
            if not (cavity := self._pick("mask", "threshold")):
                raise InputError(
                    "a resection needs the key 'mask', for an image of the cavity, or else "
                    "'threshold', for the density above which the tumour is cut out. Add one."
                )
            self._only("a resection", ["kind", "time", cavity], ["margin", *labels])
            return self
        needed = ["kind", "times"]
        allowed = []
        if self._pick("times", "start") == "start":
            needed = ["kind", "start", "fractions" if self.kind == "radiation" else "doses"]
            needed += repeats
            allowed = [self._pick("interval", "weekdays") or ""]
        allowed += ["sensitivity", "into"]
        if self.kind == "chemotherapy":
            self._only("chemotherapy", [*needed, "kill", "half_life"], allowed)
        else:
            field = self._pick("mask", "dose_map", "margin") or ""
            allowed += ["dose", "beta", field, *labels, "threshold" if field == "margin" else ""]
            self._only("radiation", [*needed, "alpha"], allowed)
        return self
