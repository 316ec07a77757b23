"""The model's own travelling front, laid between the outlines of a segmentation.

A tumour that has grown for a while has nearly that profile. A start with another one first relaxes
towards it, and its outlines then move at speeds that would bias a calibration.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from meshes import Domain, Image, InputError
from meshes.parallel import Array
from meshes.tissue import Tissue

from ..equation import Model
from ..fields import probes
from ..formulas import AXES
from ..laws import Law
from ..thresholds import logit
from .distances import Distances

REACH = 24.0  # mm beyond the tumour, within which the tail is drawn
_LOGITS = np.linspace(9, -7, 161)
_DENSITIES = 1 / (1 + np.exp(-_LOGITS))
# A round tumour, eight or nine times 1/r old, is fuller than a plane front between its outlines,
# and flatter in its core and its tail. These match simulated ones, alike at p = 0.5 and 0.95.
_BEND = 0.25
_CORE = 0.6
_TAIL = 0.78
_RIM = 1.08  # their width between the outlines, over the plane front's
_FAR = 1e3  # voxels; added to depths, so that zero can stand for beyond the image


def _steepness(speed: Array, pull: Array) -> Array:
    """u = −D ρ' / (ρ (1 − ρ)) along fronts of these speeds, from behind to ahead.

    The reaction is g ρ (1 − ρ), and the `pull` is D g. In y = logit ρ, u obeys
    du/dy = c − D g / u − u (1 − 2ρ), which takes implicit steps.
    """
    step = _LOGITS[0] - _LOGITS[1]
    rows = [(np.sqrt(speed**2 + 4 * max(pull[0], 0)) - speed) / 2]
    for density, own in zip(_DENSITIES[1:], pull[1:], strict=True):
        a, b = 1 - step * (1 - 2 * density), rows[-1] - step * speed
        rows.append((b + np.sqrt(np.maximum(b * b + 4 * a * step * own, 0))) / (2 * a))
    return np.array(rows)


@lru_cache(16)
def _slowest(pull: tuple[float, ...]) -> tuple[float, Array]:
    """The speed and the `_steepness` of the slowest front, for D g ≤ 1. If none advances, 0."""
    low, high = 0.0, 2.01
    for _ in range(7):
        speeds = np.linspace(low, high, 65)
        steep = _steepness(speeds, np.array(pull))
        # In a front that is too slow, u runs away ahead.
        first = int(np.argmax(steep[-1] <= speeds))
        if not first:
            return 0.0, steep[:, 0]
        low, high = speeds[first - 1], speeds[first]
    # Where few cells die out, that of the speed just below does not collapse at its end.
    return high, steep[:, first - (pull[-1] < 0)]


def _rounded(values: Array) -> tuple[float, ...]:
    """So that laws and reactions of one shape share a cached front."""
    return tuple(values.round(13))


def _relative(law: Law, plateau: float = 1.0) -> Array:
    return np.maximum(law(plateau * _DENSITIES) / law.peak, 1e-6)


def is_pulled(law: Law) -> bool:
    """Whether a logistic front moves at 2 √(r D(0)), the speed that its leading edge sets."""
    relative = _relative(law)
    return bool(_slowest(_rounded(relative))[0] < 2.02 * math.sqrt(relative[-1]))


def unit_speed(law: Law) -> float:
    """The speed of a plane logistic front where r = 1 and κ = 1. It grows as √r."""
    return _slowest(_rounded(_relative(law)))[0] * math.sqrt(law.peak)


def _own_rates(model: Model, domain: Domain) -> tuple[float, Array]:
    """The plateau K behind the front of a user's reaction, and its g at K times `_DENSITIES`.

    That is for the place where it is fastest, at the first time at which cells grow at all.
    """
    places = probes(domain, 32 if model.reaction_term.uses(*AXES) else 1)
    growth = model.fastest_growth(domain)

    def reaction(densities: Array, time: float) -> Array:
        points = np.repeat(places, len(densities), axis=0)
        values = model.reaction_term.checked(np.tile(densities, len(places)), points, time, growth)
        return max(values.reshape(len(places), -1), key=np.sum)

    densities = np.linspace(0, 1, 2001)
    for time in [0.0, *np.geomspace(1e-3, 1e6, 31)]:
        values = reaction(densities, time)
        if len(growing := np.flatnonzero(values[:-1] > 0)):
            ends = [growing[-1] + 1, growing[-1]]
            plateau = float(np.interp(0, values[ends], densities[ends])) if values[-1] < 0 else 1.0
            empty, *inner, full = reaction(plateau * np.array([0, *_DENSITIES, 1]), time)
            bulge = inner - empty * (1 - _DENSITIES) - full * _DENSITIES
            return plateau, bulge / (plateau * _DENSITIES * (1 - _DENSITIES))
    return 1.0, np.zeros(len(_DENSITIES))


def _plane_front(law: Law, plateau: float, rates: Array) -> Array | None:
    """How far each of `_DENSITIES` lies behind the last, if the front advances."""
    if (fastest := rates.max()) <= 0:
        return None
    relative = _relative(law, plateau)
    speed, steepness = _slowest(_rounded(relative * rates / fastest))
    if not (speed and steepness.min() > 0):
        return None
    slopes = (relative / steepness)[::-1]
    lags = np.cumulative_sum(slopes[1:] + slopes[:-1], include_initial=True) * 0.05
    return lags * math.sqrt(law.peak / fastest)


def wave(model: Model, domain: Domain, highest: float = 0.0) -> tuple[Array, Array]:
    """Rising positions across the front in white matter, and logit ρ at each. Collective.

    A reaction that has no advancing front gets the logistic one. One whose plateau lies too low to
    show the `highest` density is stretched.
    """
    plateau = 1.0
    lags = None
    if not model.is_logistic:
        plateau, rates = _own_rates(model, domain)
        lags = _plane_front(model.law, plateau, rates)
    if lags is None:
        plateau = 1.0
        lags = _plane_front(model.law, 1.0, np.full(len(_LOGITS), model.fastest_growth(domain)))
    if lags is None:
        raise InputError("A front needs growth. Give model.growth, or drop front.")
    logits = _LOGITS[::-1]
    if plateau < 1:
        logits = logit(max(plateau, (1 + 3 * highest) / 4) * _DENSITIES[::-1])
    tail = lags[0] - 33 * (lags[30] - lags[0]) / (logits[30] - logits[0])
    return np.append(tail, lags), np.append(-40, logits)


def depth_images(near: Distances, grey_ratio: float) -> list[Image]:
    """How deep each voxel lies in the tumour and in the core; outside them, that is negative."""
    tumour = np.where(near.tumour, near.to(near.inside & ~near.tumour), -near.beyond(grey_ratio))
    core = np.where(near.core, near.to(near.inside & ~near.core), -near.to(near.core))
    images = [near.image(np.maximum(depth, -1e9)) for depth in (tumour, core)]
    far = _FAR * images[0].voxel_size.min()
    return [image.with_data(np.maximum(image.data + far, far / 2)) for image in images]


@dataclass(frozen=True, eq=False)
class Front:
    """How deep some `nodes`, of `size` in all, lie in a tumour and in its core.

    Attributes:
        voxel: the least width between the two outlines.
        oedema, core: whether it has those parts. A `core` of None was not looked for.
    """

    size: int
    nodes: Array
    depths: Sequence[Array]
    voxel: float
    oedema: bool
    core: bool | None

    @classmethod
    def of(cls, points: Array, images: Sequence[Image], oedema: bool, core: bool) -> "Front":
        """From a segmentation's `depth_images`."""
        voxel = float(images[0].voxel_size.min())
        tumour = images[0].at(points)
        nodes = np.flatnonzero(tumour)
        depths = tumour[nodes], images[1].at(points[nodes])
        return cls(len(tumour), nodes, [d - _FAR * voxel for d in depths], voxel, oedema, core)

    def density(
        self,
        model: Model,
        domain: Domain,
        levels: Sequence[float],
        shifts: Sequence[float] | Array,
        bend: float = 0.0,
    ) -> Array:
        """With the `levels` on the outlines of the tumour and the core, moved out by `shifts`.

        The front is stretched to fit between them, and continues so into the core. A `bend`
        adds that times s (1 − s) to the share s of the way between them, and flattens the rest.
        """
        lags, logits = wave(model, domain, max(levels))
        low, high = np.interp(logit(levels), logits, lags)
        tumour, core = (depth + shift for depth, shift in zip(self.depths, shifts, strict=True))
        tail = _TAIL * (1 - bend) * tumour
        if not self.oedema:
            at = high + np.where(tumour < 0, tail, _CORE * tumour)
        elif self.core is None:
            at = low + tumour
        elif not self.core:
            span = 0.9 * (high - low)
            at = low + np.where(tumour < 0, tail, span * np.tanh(tumour / span))
        else:
            share = tumour / np.maximum(tumour - core, self.voxel)
            between = share.clip(0, 1)
            within = np.maximum(share - 1, 0)
            share = between + (_BEND + bend) * between * (1 - between) + _CORE * (1 - bend) * within
            at = low + np.where(tumour < 0, tail, (high - low) * share)
        density = np.zeros(self.size)
        density[self.nodes] = (at > lags[0]) / (1 + np.exp(-np.interp(at, lags, logits)))
        return density


@dataclass(frozen=True, eq=False)
class Rim:
    """The mean `width` between a tumour's two outlines, and the tissue at points there."""

    width: float
    white: Array
    grey: Array

    @classmethod
    def of(cls, depths: Sequence[Image], tissue: Tissue) -> "Rim | None":
        """From `depth_images`; None if there is no core, or no oedema around it."""
        tumour, core = (image.data - _FAR * image.voxel_size.min() for image in depths)
        between = np.argwhere((tumour > 0) & (core < 0))
        between = between[:: len(between) // 20_000 + 1]
        points = depths[0].centers(between)
        kept = tissue.scan.at(points, nearest=True) > 0
        if not (kept.any() and (core > 0).any()):
            return None
        width = float((tumour - core)[tuple(between[kept].T)].mean())
        return cls(width, tissue.white.at(points[kept]), tissue.grey.at(points[kept]))

    def ratio(self, model: Model, domain: Domain, levels: Sequence[float], shifts: Array) -> float:
        """The width that the model gives it, over its own with the outlines moved out."""
        low, high = np.interp(logit(levels), *wave(model, domain, max(levels))[::-1])
        scale = np.sqrt(self.white + self.grey / model.grey_ratio).mean()
        return _RIM * (high - low) * scale / max(self.width + shifts[0] - shifts[1], self.width / 4)
