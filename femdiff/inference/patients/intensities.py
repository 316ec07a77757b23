"""A PET or ADC image as an observation of the densities on a scan's two outlines.

In and near the tumour, the image is a + b ρ with correlated noise, and ρ is the model's front
between the outlines. The scale b and the offset a are fitted, so only the shape of its mean over
layers of equal depth tells anything: which part of the front those outlines enclose.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from meshes import Domain, Image
from meshes.parallel import Array
from meshes.scans.segments import box_around

from ...model.equation import Model
from ...model.starts.front import Front
from .noise import whitening
from .observations import BEND, Visit, levels_of

# The sign of b, and the deviation of the scanner's blur in mm.
KINDS = {"pet": (1, 2.0), "adc": (-1, 0.0)}
_LAYERS = 14
_SAMPLES, _FEWEST = 300, 15  # voxels in a layer
_ROUGH = 0.01  # the error of the front's density in a layer, beyond its bend and its blur
_GREY = 0.3  # the deviation of the offset in grey matter, over that in white
_LAG = 4.0  # mm, over which the correlation of the noise is measured
_SURE = 3.0  # standard errors of b, below which an image counts for nothing
_NUDGE = 0.3


class Hint(NamedTuple):
    """Residuals of unit variance, which are linear in four unknowns.

    Those are the deviations of the two densities, and the shifts of that `visit`'s two outlines.
    """

    visit: Visit
    at_zero: Array
    slopes: Array

    def __call__(self, deviations: Array, shifts: Array | Sequence[float] = (0, 0)) -> Array:
        return self.at_zero + self.slopes @ np.append(deviations, shifts)


@dataclass(frozen=True)
class Reading:
    """An image of that `kind` at a visit, and the mask of the voxels that count."""

    kind: str
    visit: Visit
    image: Image
    mask: Image


def _noise(residuals: Array, mask: Image) -> tuple[float, float]:
    """The variance of those in the mask's voxels, and the length of a Gaussian correlation."""
    field = np.full(mask.shape, np.nan, np.float32)
    field[mask.data] = residuals
    field = field[box_around(mask.data)]
    variance = float(np.mean(residuals**2)) or 1e-300
    lengths = []
    for axis, side in enumerate(mask.voxel_size):
        lag = max(round(_LAG * mask.millimetre / side), 1)
        own = np.moveaxis(field, axis, 0)
        products = (own[lag:] * own[:-lag]).ravel()
        alike = np.nansum(products) / max(np.isfinite(products).sum(), 1) / variance
        lengths.append(lag * side / np.sqrt(-2 * np.log(np.clip(alike, 0.05, 0.95))))
    return variance, float(np.mean(lengths))


def _samples(layers: Array) -> tuple[Array, Array, Array]:
    """The layers with enough voxels, a sample of each, and the weights of the layers' means."""
    shuffled = np.random.default_rng(0).permutation(len(layers))
    kept = np.flatnonzero(np.bincount(layers) >= _FEWEST)
    drawn = np.concatenate([shuffled[layers[shuffled] == k][:_SAMPLES] for k in kept] or [[0]])
    weights = np.equal.outer(kept, layers[drawn]) * 1.0
    return kept, drawn, weights / weights.sum(axis=1, keepdims=True)


class Intensity:
    """One `Reading`, under a model whose outlines are wrong by that `error`. Collective.

    Attributes:
        figures: b, a and the noise, for the summary.
        is_telling: whether the image follows the density at all.
    """

    def __init__(self, reading: Reading, model: Model, domain: Domain, error: float) -> None:
        self._visit = reading.visit
        self._model = model
        self._domain = domain
        mask = reading.mask
        sign, blur = KINDS[reading.kind]
        self._error = error
        self._blur = blur * mask.millimetre
        points = mask.centers(np.argwhere(mask.data))
        values = reading.image.at(points)
        usual = self._density(self._visit.front_at(points), np.zeros(2), np.zeros(2))
        layers = (np.arcsin(np.sqrt(usual)) / (np.pi / 2) * _LAYERS).astype(int)
        means = np.bincount(layers, values) / np.maximum(np.bincount(layers), 1)
        variance, length = _noise(values - means[layers], mask)
        kept, drawn, self._weights = _samples(layers)
        self._front = self._visit.front_at(points[drawn])
        self._means = means[kept]
        self.figures = {"noise": variance**0.5, "correlation_length": length}
        self.is_telling = False
        if len(kept) > 3 and np.ptp(values) > 1e-6 * np.abs(values).max():
            assert domain.tissue
            alike = np.exp(-cdist(points[drawn], points[drawn], "sqeuclidean") / (2 * length**2))
            grey = self._weights @ (domain.tissue.grey.at(points[drawn]) * (1 - usual[drawn]))
            self._fit_line(variance * self._weights @ alike @ self._weights.T, grey, sign)

    def _fit_line(self, noise: Array, grey: Array, sign: int) -> None:
        """Find a and b, and then widen the layers' `noise` by the doubts that scale with those."""
        self._whiten = whitening(noise)
        design = self._design(np.zeros(4))
        offset, scale = np.linalg.lstsq(design, self._whiten @ self._means)[0]
        self.is_telling = sign * scale > _SURE * np.linalg.inv(design.T @ design)[1, 1] ** 0.5
        self.figures |= {"scale": float(scale), "offset": float(offset)}
        noise = noise + (_GREY * offset) ** 2 * np.outer(grey, grey)
        self._whiten = whitening(noise + scale**2 * self._doubts())

    def _density(self, front: Front, deviations: Array, shifts: Array, bend: float = 0.0) -> Array:
        levels = [*levels_of(self._visit.scan, *deviations).values()]
        return front.density(self._model, self._domain, levels, shifts, bend)

    def _profile(self, x: Array, bend: float = 0.0, blur: float = 1.0) -> Array:
        """ρ in each layer, as the scanner and the outlines' errors blur it: a mean of four."""
        together = blur * np.hypot(self._error, 2**0.5 * self._blur)
        apart = blur * self._error
        moves = np.array([[together, together], [apart, -apart]])
        each = [self._density(self._front, x[:2], x[2:] + m, bend) for m in (*moves, *-moves)]
        return self._weights @ np.mean(each, axis=0)

    def _doubts(self) -> Array:
        """The covariance of the profile, from its bend, its blur and the model's roughness."""
        usual = np.zeros(4)
        others = self._profile(usual, bend=BEND), self._profile(usual, blur=1.3)
        changes = np.array(others) - self._profile(usual)
        return changes.T @ changes + _ROUGH**2 * np.eye(len(self._means))

    def _design(self, x: Array) -> Array:
        return self._whiten @ np.column_stack([np.ones(len(self._means)), self._profile(x)])

    def _residuals(self, x: Array) -> Array:
        """After the best a and b."""
        design = self._design(x)
        seen = self._whiten @ self._means
        return seen - design @ np.linalg.lstsq(design, seen)[0]

    def hint(self) -> Hint:
        """Linearised at the likeliest densities. If the front fits badly, it counts for less."""
        x = np.zeros(4)
        steps = _NUDGE * np.array([1, 1, self._error, self._error])
        for _ in range(4):
            here = self._residuals(x)
            changes = [self._residuals(x + s) - self._residuals(x - s) for s in np.diag(steps)]
            excess = max(here @ here / (len(here) - 2), 1) ** 0.5
            slopes = np.column_stack(changes) / (2 * steps * excess)
            found = Hint(self._visit, here / excess - slopes @ x, slopes)
            own = slopes[:, :2]
            x[:2] = -np.linalg.solve(own.T @ own + np.eye(2), own.T @ found.at_zero).clip(-3, 3)
        return found
