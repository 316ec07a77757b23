"""The tumour's size after the last scan, as a mixture of two accounts of the patient.

A *regular* patient obeys the equation, and a *usual* one is like the cohort of the prior. Each
account is weighed by how well it foretells the sizes at the scans.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from meshes.parallel import Array

from ...model.events import Treatment
from ...model.starts.sizes import ball_radius, ball_volume
from ..controls import with_values
from .fitting import EquationFit, rates_for
from .noise import whitening
from .observations import PARTS, scanned_radii
from .prior import Prior, Timeline, Usual, normal_points
from .shooting import Shooting

DRAWS = 4096
QUANTILES = 0.025, 0.5, 0.975
PROGRESSION = 1.4  # times the volume at the last scan
_LONG_GAP = 183  # days
_MEASURABLE = 5.0  # mm of radius, at which a tumour that had vanished has progressed
_FROZEN = 1e-9  # mm/day


def timeline_of(shooting: Shooting, ahead: Sequence[float]) -> Timeline:
    """The treatments' changes are those of a tumour that neither grows nor spreads meanwhile."""
    patient = shooting.patient
    mm = patient.millimetre
    day = patient.day
    times = [*patient.times[1:], *ahead]
    x = np.zeros(len(shooting.controls))
    logistic = replace(patient.problem, model=patient.problem.model.without_formulas())
    frozen = with_values(logistic, rates_for(patient, _FROZEN * mm / day))

    def radii(treatments: Sequence[Treatment]) -> Array:
        frames = shooting.frames(replace(frozen, treatments=treatments), x, times, times[-1])
        return shooting.radii(frames, shooting.levels(x)) / mm

    given = shooting.with_cavities(frozen).treatments
    cuts = [each for each in given if each.removes]
    surgery = therapy = np.zeros((len(times), len(PARTS)))
    if given and times:
        untreated = radii([])
        cut = radii(cuts) if cuts else untreated
        surgery = cut - untreated
        if len(cuts) < len(given):
            therapy = radii(given) - cut
    sizes = [scanned_radii(visit.scan) for visit in patient.visits]
    scans = np.divide(patient.times, day), np.divide(sizes, mm)
    return Timeline(*scans, np.divide(ahead, day), surgery, therapy)


def regular_share(prior: Prior, log_evidence: float, usual: Usual, timeline: Timeline) -> float:
    """The probability that the patient obeys the equation, which has that evidence.

    Some speed fits any one interval, so that can only speak against it. Visits that lie years apart
    are rare under care for a glioblastoma, and usual for a slow and steady tumour.
    """
    if prior.regular in (0, 1):
        return prior.regular
    gaps = np.diff(timeline.times)[timeline.testing.any(axis=1)]
    support = log_evidence - usual.log_evidence
    support += np.log(np.maximum(gaps / _LONG_GAP, 1)).sum()
    if len(gaps) < 2:
        support = min(support, 0)
    return float(expit(math.log(prior.regular / (1 - prior.regular)) + support))


def _filled(radii: Array) -> Array:
    """Where a part was not outlined, the least that it can be: no core, or only the core."""
    core = np.nan_to_num(radii[..., 1])
    return np.stack([np.where(np.isnan(radii[..., 0]), core, radii[..., 0]), core], axis=-1)


@dataclass(frozen=True, eq=False)
class Regular:
    """The equation's forecast in mm, with a row for each scan and then for each time ahead.

    It is linear in the controls. Where the scans leave a long curved valley, runs with drawn
    parameters would land on its side, and miss the scans themselves.

    Attributes:
        radii: at the best fit.
        root: takes standard normal numbers to the radii's errors.
        measuring: the deviation of each part's radius as a scan would show it.
        inflation: how many times as large this fit finds that.
        largest: the radius of the domain's volume.
    """

    log_evidence: float
    radii: Array
    root: Array
    measuring: Array
    inflation: float
    largest: float

    @classmethod
    def of(
        cls, fit: EquationFit, covariance: Array, ahead: Sequence[float], testing: Array
    ) -> "Regular":
        shooting = fit.shooting
        mm = fit.shooting.patient.millimetre
        visits = shooting.visits
        radii, changes, root = shooting.ahead(fit.x, fit.predictions, ahead, covariance)
        at_scans = np.array([scanned_radii(visit.scan) for visit in visits])
        by_shift = np.zeros((*at_scans.shape, len(fit.x)))
        for k in range(len(visits)):
            by_shift[k, range(len(PARTS)), shooting.shift_columns(k)] = shooting.shift_units(k)
        return cls(
            fit.log_evidence(testing),
            np.vstack([_filled(at_scans + by_shift @ fit.x), radii]) / mm,
            np.concatenate([by_shift @ root, changes]) / mm,
            shooting.shift_units(len(visits) - 1) / mm,
            fit.inflation,
            ball_radius(shooting.domain.measure) / mm,
        )

    def draws(self, count: int) -> tuple[Array, Array]:
        """Of the radii, and of the errors with which a later scan would show them."""
        half = np.random.default_rng(0).normal(size=(count // 2, self.root.shape[-1]))
        half = half @ whitening(half.T @ half / len(half)).T
        normal = np.stack([half, -half], axis=1).reshape(count, -1)
        errors = self.measuring * normal_points(count, len(PARTS))
        return self.radii + np.einsum("tpc,dc->dtp", self.root, normal), errors[:, None]


@dataclass(frozen=True, eq=False)
class Outlook:
    """The mixture, in mm and days. Without a `prior`, the patient is regular."""

    timeline: Timeline
    regular: Regular
    prior: Prior | None

    @cached_property
    def usual(self) -> Usual | None:
        return self.prior.given(self.timeline, DRAWS) if self.prior else None

    @cached_property
    def share(self) -> float:
        """Of the regular account."""
        if self.prior is None or self.usual is None:
            return 1.0
        return regular_share(self.prior, self.regular.log_evidence, self.usual, self.timeline)

    @property
    def times(self) -> Array:
        return np.append(self.timeline.times, self.timeline.ahead)

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """Of the true radii at the `times`, and of those that a scan would show."""
        radii, errors = self.regular.draws(DRAWS)
        shown = radii.copy()
        if self.usual:
            scans = len(self.timeline.times)
            shown[:, scans:] += self.regular.inflation * errors
            measured = np.broadcast_to(self.timeline.radii, (DRAWS, scans, len(PARTS)))
            # Draws come in pairs, and the usual ones in an order, so the two kinds alternate.
            counts = np.floor(self.share * np.arange(DRAWS // 2 + 1))
            others = np.repeat(np.diff(counts) == 0, 2)
            for draws, past in ((radii, measured), (shown, measured + errors)):
                draws[others] = _filled(np.concatenate([past, self.usual.radii], axis=1))[others]
        return radii.clip(0, self.regular.largest), shown.clip(0, self.regular.largest)

    @cached_property
    def radii(self) -> Array:
        """Draws, by time and part. A core lies within its tumour."""
        radii = self._draws[1].copy()
        if np.isnan(self.timeline.radii[-1, 0]):  # only the core is outlined
            radii[..., 0] = radii.max(axis=-1)
        radii[..., 1] = radii.min(axis=-1)
        return radii

    def quantiles(self, shares: Sequence[float] | Array) -> Array:
        """Of the radii, by time and part."""
        radii = np.quantile(self.radii, shares, axis=0)
        return np.where(radii < 0.05, 0, radii)  # no scan shows less

    def volumes(self) -> Array:
        """The low end, the middle and the high end of the band, by time and part."""
        return ball_volume(self.quantiles(QUANTILES))

    @property
    def _part(self) -> int:
        """The outermost that the last scan shows."""
        return int(np.isnan(self.timeline.radii[-1, 0]))

    def speed(self) -> Array:
        """The quantiles of the diameter's mean speed, from the last scan to the last time."""
        last = len(self.timeline.times) - 1
        radii = self._draws[0][..., self._part]
        gains = (radii[:, -1] - radii[:, last]) / (self.times[-1] - self.times[last])
        return 2 * np.quantile(gains, QUANTILES)

    def progression(self) -> list[float | None]:
        """When the band's high end, its middle and its low end first reach `PROGRESSION`."""
        last = len(self.timeline.times) - 1
        limit = PROGRESSION ** (1 / 3) * self.timeline.radii[-1, self._part] or _MEASURABLE
        times = self.times[last:]
        found: list[float | None] = []
        for radii in np.quantile(self.radii[:, last:, self._part], QUANTILES[::-1], axis=0):
            radii[0] = self.timeline.radii[-1, self._part]
            k = int(np.argmax(radii > limit))
            found.append(
                float(np.interp(limit, radii[k - 1 : k + 1], times[k - 1 : k + 1])) if k else None
            )
        return found
