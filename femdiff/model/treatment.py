"""Resection, radiotherapy and chemotherapy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, Image, InputError
from meshes.errors import number, positive
from meshes.notices import message_of
from meshes.overlap import extents
from meshes.parallel import Array, any_rank, gather
from meshes.scans.masks import as_dose, as_mask
from meshes.text import significant

from ..notices import Notice, notice
from .events import Jump, Treatment, check_times
from .fields import Function, on_cells
from .frame import Frame, open_weights
from .terms import is_ufl
from .thresholds import OEDEMA

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
Mask = Image | Function  # not zero inside
# In Gy. Radiosurgery peaks below the second, and the least fraction in cGy lies above it.
_MOST_OF_MANY = 30
_MOST_OF_ONE = 100


def day_names(weekdays: bool | Sequence[str]) -> Sequence[str]:
    """True stands for Monday to Friday, and false for every day."""
    return DAYS[: 5 if weekdays else 7] if isinstance(weekdays, bool) else weekdays


def schedule(
    start: float,
    count: int,
    interval: float = 1.0,
    weekdays: bool | Sequence[str] = False,
    first_day: str = "mon",
) -> list[float]:
    """The times of a course of treatment, for `Radiation` or `Chemotherapy`.

    Args:
        start: the time at which the course begins.
        count: the number of fractions or doses.
        interval: the time between them. With `weekdays`, it is the length of a day.
        weekdays: `True` to treat only from Monday to Friday, or a list of the days on which to
            treat, such as `["mon", "thu"]`.
        first_day: the day of the week on which `start` falls, from "mon" to "sun".

    Example:
        >>> femdiff.schedule(10, count=7, weekdays=True)
        [10.0, 11.0, 12.0, 13.0, 14.0, 17.0, 18.0]
    """
    names = day_names(weekdays)
    if not names or not {*names, first_day} <= set(DAYS):
        raise InputError(f"weekdays and first_day must be among {', '.join(DAYS)}.")
    days = sorted({(DAYS.index(name) - DAYS.index(first_day)) % 7 for name in names})
    numbers = (7 * (k // len(days)) + days[k % len(days)] for k in range(count))
    return [significant(start + positive("interval", interval) * n, 12) for n in numbers]


def _inside(mask: Mask, domain: Domain) -> Array:
    """A flag for each cell whose centre lies in the mask."""
    if isinstance(mask, Image):
        mask = mask.with_data((mask.data != 0).view(np.uint8))  # as for a dose
    flags = on_cells("mask", mask, domain, slice(None), 0.0) >= 0.5
    if not any_rank(domain.comm, flags):
        name = "The mask"
        where = ""
        if isinstance(mask, Image):
            name = mask.name
            where = f" {extents(mask, domain.extent)}"
        raise InputError(f"{name} covers no part of the domain.{where} Check its registration.")
    return flags


def _settle_mask(treatment: "Resection | Radiation") -> None:
    if isinstance(treatment.mask, str) or is_ufl(treatment.mask):
        raise InputError("mask must be an image from meshes.read_image, or a Python function of x.")
    if isinstance(treatment.mask, Image):
        object.__setattr__(treatment, "mask", as_mask(treatment.mask))


def _visible(domain: Domain, density: Array, threshold: float) -> Array:
    """A flag for each cell whose mean density reaches the threshold."""
    near = domain.touching(density >= threshold)
    flags = np.zeros(len(domain.sizes()), dtype=bool)
    flags[near] = domain.at_vertices(density, near).mean(axis=1) >= threshold * (1 - 1e-12)
    return flags


def _widened(domain: Domain, flags: Array, margin: float) -> Array:
    """The flagged cells, and those whose centres lie within `margin` of them in a straight line."""
    if not margin:
        return flags
    from scipy.spatial import cKDTree

    share = domain.lump(1.0, flags) / domain.weights
    outline = gather(domain.comm, domain.points[(share > 0) & (share < 1 - 1e-9)])
    if not len(outline):
        return flags
    middle = domain.midpoints()
    widened = flags.copy()
    box = (middle > outline.min(axis=0) - margin) & (middle < outline.max(axis=0) + margin)
    near = np.flatnonzero(box.all(axis=1) & ~flags)
    widened[near] = np.isfinite(
        cKDTree(outline).query(middle[near], distance_upper_bound=margin)[0]
    )
    return widened


@dataclass(frozen=True)
class Resection(Treatment):
    """Surgery, which empties a cavity. The cavity's wall is closed from then on.

    Give either `mask` or `threshold`.

    Args:
        time: when the surgery takes place.
        mask: the cavity, as an image that is not zero inside it, or as a function of position that
            is true there.
        threshold: the cavity is the cells of the mesh whose mean ρ reaches this at that time.
        margin: a length by which the cavity is widened all round.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(10, 1)
        >>> surgery = femdiff.Resection(5, mask=lambda x: x[0] < 3, margin=1)
        >>> result = femdiff.solve(model, line, initial=0.5, treatments=surgery, times=10)
        >>> print(round(result.mass, 3))  # 0.5 on the length of 6 that is left
        3.0
    """

    time: float
    _: KW_ONLY
    mask: Mask | None = None
    threshold: float | None = None
    margin: float = 0.0

    kind = "resection"
    removes = True

    def __post_init__(self) -> None:
        number("time", self.time)
        number("margin", self.margin, 0)
        if (self.mask is None) == (self.threshold is None):
            raise InputError("A resection needs either a mask or a threshold, and not both.")
        if self.threshold is not None:
            number("threshold", positive("threshold", self.threshold), 0, 1)
        _settle_mask(self)

    @property
    def times(self) -> Sequence[float]:
        return [self.time]

    def check(self, domain: Domain) -> None:
        if self.mask is not None:
            _inside(self.mask, domain)

    def cavity(self, domain: Domain, density: Array) -> Array:
        """A flag for each cell that is removed."""
        if self.mask is None:
            flags = _visible(domain, density, self.threshold or 0)
        else:
            flags = _inside(self.mask, domain)
        return _widened(domain, flags, self.margin)

    def apply(self, frame: Frame, domain: Domain) -> Jump:
        return Jump(cavity=self.cavity(domain, frame.density))

    @property
    def reads_density(self) -> bool:
        return self.mask is None or type(self) is not Resection


@dataclass(frozen=True)
class Radiation(Treatment):
    """Radiotherapy, in fractions that each kill at once by the linear-quadratic model.

    A fraction of dose d multiplies the density by exp(−α d − β d²). The dose reaches everywhere,
    unless one of `mask`, `dose_map` and `margin` gives its field. A dose above 30 Gy is refused as
    a likely slip, or from 100 Gy if there is only one fraction.

    Args:
        times: the time of each fraction, as from `schedule`.
        dose: d, the dose of one fraction, in Gy.
        alpha: α, in 1/Gy.
        beta: β, in 1/Gy².
        mask: the field, as an image that is not zero inside it, or as a function of position that
            is true there.
        dose_map: d in Gy, as an image. If `dose` is given too, the map is scaled to have that
            peak. Otherwise an RT dose of a whole plan is shared among the `times`.
        margin: the field is everywhere within this distance of the visible tumour and of any
            cavity. It is planned once, at the first fraction.
        threshold: the density from which the tumour counts as visible, for `margin`.
        sensitivity: factors on α d + β d², by the names of populations. The others have 1.
        into: the name of a population that the killed cells turn into, in place of vanishing.
            That population is spared.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(1, 0.25)
        >>> course = femdiff.Radiation(femdiff.schedule(1, count=5), dose=2, alpha=0.1)
        >>> result = femdiff.solve(model, line, initial=1, treatments=course, times=10)
        >>> print(round(result.mass, 3))  # exp(−5 · 0.1 · 2)
        0.368
    """

    times: Sequence[float]
    dose: float | None = None
    _: KW_ONLY
    alpha: float
    beta: float = 0.0
    mask: Mask | None = None
    dose_map: Image | None = None
    margin: float | None = None
    threshold: float = OEDEMA
    sensitivity: Mapping[str, float] | None = field(default=None, hash=False)
    into: str | None = None

    kind = "radiation"
    _responses = "alpha", "beta"

    def __post_init__(self) -> None:
        check_times(self.times)
        for name in ("dose", "alpha", "beta", "margin"):
            number(name, getattr(self, name) or 0, 0)
        number("threshold", positive("threshold", self.threshold), 0, 1)
        if sum(given is not None for given in (self.mask, self.dose_map, self.margin)) > 1:
            raise InputError("Give only one of mask, dose_map and margin.")
        if self.dose is None and self.dose_map is None:
            raise InputError("Radiation needs a dose or a dose_map.")
        _settle_mask(self)
        if self.dose_map is not None:
            if not isinstance(self.dose_map, Image):
                raise InputError("dose_map must be an image. Read one with meshes.read_image.")
            fractions = len(self.times) if self.dose is None else None
            object.__setattr__(self, "dose_map", as_dose(self.dose_map, fractions))
        if self._peak > _MOST_OF_MANY and (len(self.times) > 1 or self._peak >= _MOST_OF_ONE):
            raise InputError(message_of(notice("large-dose", peak=self._peak)))

    @property
    def _peak(self) -> float:
        return float(
            self.dose_map.data.max() if self.dose is None and self.dose_map else self.dose or 0
        )

    @property
    def warnings(self) -> list[Notice]:
        if self.dose is None and self._peak > _MOST_OF_MANY:
            return [notice("large-dose", peak=self._peak)]
        return []

    @property
    def reads_density(self) -> bool:
        return self.margin is not None or type(self) is not Radiation

    def check(self, domain: Domain) -> None:
        if (image := self.mask or self.dose_map) is not None:
            _inside(image, domain)

    def killed(self, domain: Domain, density: Array, cavity: Array | None) -> Array:
        """The share that one fraction kills: in each cell of the mesh, or one number for all."""
        dose: Array | float = self.dose or 0.0
        if self.dose_map is not None:
            scale = 1.0 if self.dose is None else self.dose / float(self.dose_map.data.max())
            dose = scale * on_cells("dose_map", self.dose_map, domain, slice(None), 0.0)
        elif self.mask is not None:
            dose = dose * _inside(self.mask, domain)
        elif self.margin is not None:
            target = _visible(domain, density, self.threshold)
            dose = dose * _widened(
                domain, target if cavity is None else target | cavity, self.margin
            )
        return -np.expm1(-self.alpha * dose - self.beta * np.square(dose))

    def plan(self, frame: Frame, domain: Domain) -> Jump:
        killed = self.killed(domain, *frame)
        if not np.ndim(killed):
            return Jump(1 - killed)
        hit = np.flatnonzero((killed > 0) & (True if frame.cavity is None else ~frame.cavity))
        weights = open_weights(domain, frame.cavity)
        survival = 1 - domain.lump(killed[hit], hit) / np.where(weights > 0, weights, 1)
        return Jump(survival.clip(0, 1), _killed=killed)

    def survival(self, domain: Domain, density: Array, cavity: Array | None) -> Array:
        """The share of the cells at each node that survives one fraction.

        An override is called at every fraction. This one keeps to the field of the first.
        """
        plan = self._plan or self.plan(Frame(density, cavity), domain)
        return np.full(len(density), plan.survival)

    def apply(self, frame: Frame, domain: Domain) -> Jump:
        if self._plan and type(self).survival is Radiation.survival:
            return self._plan
        return Jump(self.survival(domain, *frame))


@dataclass(frozen=True)
class Chemotherapy(Treatment):
    """A drug that kills cells everywhere, at a rate that decays after each dose.

    Each dose adds this term to ∂ρ/∂t, where t is the time since that dose:

        −kill · 2^(−t / half_life) · ρ

    The term is integrated exactly, however short the half-life is.

    Args:
        times: the time of each dose, as from `schedule`.
        kill: the rate of death right after a dose, in 1/time.
        half_life: the time in which that rate halves.
        sensitivity: factors on `kill`, by the names of populations. The others have 1.
        into: the name of a population that the killed cells turn into, in place of vanishing.
            That population is spared.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(1, 0.25)
        >>> drug = femdiff.Chemotherapy([1], kill=0.5, half_life=1)
        >>> result = femdiff.solve(model, line, initial=1, treatments=drug, times=30)
        >>> print(round(result.mass, 3))  # exp(−kill · half_life / ln 2)
        0.486
    """

    times: Sequence[float]
    kill: float
    half_life: float
    _: KW_ONLY
    sensitivity: Mapping[str, float] | None = field(default=None, hash=False)
    into: str | None = None

    kind = "chemotherapy"
    _responses = ("kill",)

    def __post_init__(self) -> None:
        check_times(self.times)
        number("kill", self.kill, 0)
        positive("half_life", self.half_life)

    def exposure(self, start: float, elapsed: ArrayLike) -> Array:
        """The integral of the kill rate from `start`, for as long as no new dose is given."""
        decay = math.log(2) / self.half_life
        ages = start - np.asarray(self.times, dtype=float)
        rate = self.kill * np.exp(-decay * ages[ages >= 0]).sum()
        return -rate / decay * np.expm1(-decay * np.asarray(elapsed))
