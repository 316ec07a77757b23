"""What real patients' tumours do between two scans, which the equation mostly misses.

Sizes are radii R of balls of equal volume, in mm, and times are in days. Over a gap t,

    ΔR = S + γ T + v t + a(t) (drift − reversion · L) + s b(t) scale · e.

S and T are the changes that surgery, and radiation and drugs, would make at once in the equation.
The share γ of T that shows, the speed v and the size s of the errors differ between patients, and
are log-normal. L sums the earlier changes that S, T and v do not explain, each halved for every
later one. The error e has Student's distribution, and is correlated between tumour and core.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import special

from meshes import InputError
from meshes.errors import choices, number
from meshes.parallel import Array
from meshes.text import significant

from ...storage.folder import FORMAT, check_format
from ...text import parse_toml, read_text

SHIPPED = Path(__file__).with_name("priors")
_MEMORY = 0.5
_SHORTEST = 14  # days
_SURGERY = 1.0  # mm of radius, below which a cavity has only shifted
# In days. Changes set in within days, and add up as a random walk over gaps of years.
_ONSET, _WALK = 2.0, 365.0
PAIRS = "response", "drift", "reversion", "scale"
_RANGES = {  # of the keys that are not simply positive
    "regular": (0, 1),
    "drift": (-50, 50),
    "reversion": (-1, 1),
    "correlation": (-0.99, 0.99),
    "freedom": (2, 1e3),
}


@cache
def normal_points(count: int, dimension: int) -> Array:
    """Standard normal and evenly spread, by an additive recurrence, in pairs of opposite sign."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimension + 1))
    uniform = (
        0.5 + np.arange(1, count // 2 + 1)[:, None] / root ** np.arange(1, dimension + 1)
    ) % 1
    half = special.ndtri(uniform)
    return np.stack([half, -half], axis=1).reshape(-1, dimension)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each has a row for each interval, and a column for each part, where NaN is not measured.

    Attributes:
        gap: its length, in one column.
        radius: at its start.
        change: ΔR − S.
        therapy: T.
        earlier: `gap`, `change` and `therapy` summed as L is, along a first axis.
    """

    gap: Array
    radius: Array
    change: Array
    therapy: Array
    earlier: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts], -2) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class Timeline:
    """A patient's `radii` at the `times` of the scans, and the times `ahead` to be forecast.

    `surgery` and `therapy` hold S and T: a row for each later scan, and then for each time ahead.
    """

    times: Array
    radii: Array
    ahead: Array
    surgery: Array
    therapy: Array

    @property
    def telling(self) -> Array:
        """Flags the changes of each part that tell how the tumour behaves.

        Surgery hides that, and so does a part that two scans in a row lack.
        """
        before, after = self.radii[:-1], self.radii[1:]
        operated = (np.abs(self.surgery[: len(after)]) > _SURGERY).any(axis=1, keepdims=True)
        return (before + after > 0) & ~operated

    @property
    def testing(self) -> Array:
        """Those of them that test the equation. Within days, any tumour may seem steady."""
        return self.telling & (np.diff(self.times)[:, None] >= _SHORTEST)

    def _split(self) -> tuple[Intervals, Intervals]:
        count = len(self.times) - 1
        gap = np.append(np.diff(self.times), self.ahead - self.times[-1])[:, None]
        start = np.minimum(np.arange(len(gap)), count)
        change = np.full(self.surgery.shape, np.nan)
        change[:count] = np.diff(self.radii, axis=0) - self.surgery[:count]
        change[:count][~self.telling] = np.nan
        terms = np.where(np.isnan(change), 0, np.broadcast_arrays(gap, change, self.therapy))
        age = start[:, None] - 1 - np.arange(len(gap))
        earlier = np.where(age >= 0, _MEMORY ** np.abs(age), 0) @ terms
        columns = gap, self.radii[start], change, self.therapy, earlier
        past = slice(count)
        future = slice(count, None)
        return Intervals(*(c[..., past, :] for c in columns)), Intervals(
            *(c[..., future, :] for c in columns)
        )

    @property
    def past(self) -> Intervals:
        return self._split()[0]

    @property
    def future(self) -> Intervals:
        return self._split()[1]


@dataclass(frozen=True)
class Prior:
    """The content of a prior.toml. A pair is for the tumour and the core.

    Attributes:
        source: a sentence on the cohort that it was learnt from.
        regular: the share of patients who obey the equation instead.
        speed, response: the medians of v and γ.
        speed_spread, response_spread, scale_spread: the deviations of the logs of v, γ and s.
        freedom: the degrees of freedom of e.
    """

    source: str
    regular: float
    speed: float
    speed_spread: float
    response: Sequence[float]
    response_spread: float
    drift: Sequence[float]
    reversion: Sequence[float]
    scale: Sequence[float]
    scale_spread: float
    correlation: float
    freedom: float

    def patients(self, count: int) -> tuple[Array, Array, Array]:
        """Evenly spread values of v, of γ for each part, and of s."""
        spreads = self.speed_spread, self.response_spread, self.scale_spread
        speed, response, size = np.exp(normal_points(count, 3) * spreads).T
        return self.speed * speed, np.minimum(np.outer(response, self.response), 1), size

    def _moments(self, intervals: Intervals, *patients: Array) -> tuple[Array, Array]:
        """The centre and the scale of ΔR − S, for each of the patients."""
        speed, response, size = (each.reshape(len(each), 1, -1) for each in patients)
        gap, change, therapy = intervals.earlier
        unexplained = change - response * therapy - speed * gap
        onset = -np.expm1(-intervals.gap / _ONSET)
        own = speed * intervals.gap + onset * (
            self.drift - np.multiply(self.reversion, unexplained)
        )
        centre = response * intervals.therapy + own * (intervals.radius != 0)
        growth = np.sqrt(onset * np.hypot(1, intervals.gap / _WALK))
        return centre, size * growth * self.scale

    def log_likelihoods(self, intervals: Intervals, count: int) -> Array:
        """With a row for each of `count` `patients`, and a column for each interval."""
        centre, scale = self._moments(intervals, *self.patients(count))
        known = ~np.isnan(intervals.change)
        parts = known.sum(axis=1)
        first, second = np.moveaxis(
            (np.nan_to_num(intervals.change) - centre) / scale * known, 2, 0
        )
        linked = self.correlation * (parts == 2)
        squares = (first**2 - 2 * linked * first * second + second**2) / (1 - linked**2)
        half = (self.freedom + parts) / 2
        constant = special.gammaln(half) - special.gammaln(self.freedom / 2)
        constant -= parts / 2 * math.log(math.pi * self.freedom) + np.log1p(-(linked**2)) / 2
        return (
            constant - (np.log(scale) * known).sum(axis=2) - half * np.log1p(squares / self.freedom)
        )

    def given(self, timeline: Timeline, count: int) -> "Usual":
        """What it makes of a patient, with `count` draws of the radii ahead."""
        patients = self.patients(count)
        terms = self.log_likelihoods(timeline.past, count)
        evidence = special.logsumexp(terms[:, timeline.testing.any(axis=1)].sum(axis=1))
        # Systematic resampling, in which each patient stands for two draws of opposite error.
        marks = (np.arange(count) // 2 + 0.5) / (count // 2)
        chosen = np.searchsorted(np.cumsum(special.softmax(terms.sum(axis=1))), marks).clip(
            max=count - 1
        )
        patients = tuple(each[chosen] for each in patients)
        future = timeline.future
        centre, scale = self._moments(future, *patients)
        points = normal_points(count, 6)[:, 3:]
        shares = special.ndtr(np.repeat(points[::2, 2], 2))
        squares = special.chdtri(self.freedom, shares) / self.freedom
        linked = self.correlation * points[:, 0] + math.sqrt(1 - self.correlation**2) * points[:, 1]
        errors = np.column_stack([points[:, 0], linked]) / np.sqrt(squares)[:, None]
        surgery = timeline.surgery[len(timeline.times) - 1 :]
        radii = future.radius + surgery + centre + scale * errors[:, None]
        return Usual(float(evidence - math.log(count)), radii, patients[0], patients[1])

    def text(self) -> str:
        import tomlkit

        def rounded(value: Any) -> Any:
            if isinstance(value, str):
                return value
            return list(map(rounded, value)) if np.ndim(value) else significant(value, 3)

        keys = {name: rounded(value) for name, value in asdict(self).items()}
        heading = "# A prior for femdiff calibrate, in mm and days. Pairs are tumour and core.\n"
        return heading + tomlkit.dumps({"format": FORMAT, **keys})


@dataclass(frozen=True, eq=False)
class Usual:
    """A patient as one of the prior's cohort: draws of the `radii` ahead, of v and of γ.

    The evidence is that of the timeline's `testing` changes.
    """

    log_evidence: float
    radii: Array
    speeds: Array
    responses: Array


def _checked(name: str, value: Any) -> Any:
    if name == "source":
        return str(value)
    if name in PAIRS and not (isinstance(value, list) and len(value) == 2):
        raise InputError(f"{name} needs two numbers, for the tumour and the core.")
    low, high = _RANGES.get(name, (0, 5) if name.endswith("spread") else (1e-6, 1e3))
    if name in PAIRS:
        return [number(name, each, low, high) for each in value]
    return number(name, value, low, high)


def read_prior(given: str | Path) -> Prior | None:
    """By the value of `calibrate.prior`."""
    if given == "none":
        return None
    path = given if isinstance(given, Path) else SHIPPED / f"{given}.toml"
    known = [field.name for field in fields(Prior)]
    keys = parse_toml(read_text(path))
    check_format(Path(path.name), number("format", keys.pop("format", FORMAT)), FORMAT)
    for name in sorted(keys.keys() - set(known)):
        raise InputError(f"Unknown key '{name}'. {choices(name, known)}")
    for name in sorted(set(known) - keys.keys()):
        raise InputError(f"The key '{name}' is missing. Add it, or learn the prior again.")
    return Prior(**{name: _checked(name, value) for name, value in keys.items()})
