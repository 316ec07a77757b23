"""Made-up patients, grown by finite volumes at 1 mm, with outlines that are wrong in patches."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

import femdiff
from tests.helpers import save_image, write
from tests.references import paper_potential

HALF = 46  # mm of the atlas around the seeds
PLACES = np.array([[28, 10, 30], [30, -50, 28], [24, 32, 12], [40, -30, -2], [26, -14, 38]])
CASE = """
units = {{length = "mm", time = "day"}}
model = {{p = {p}, diffusivity = {diffusivity}, growth = {growth}}}
domain = {{white = "white.nii", grey = "grey.nii", spacing = 2}}
output.report = false
solver.estimate_error = false
calibrate.prior = "none"

[[scan]]
time = 0
segmentation = "0.nii"
core_labels = [1]
oedema_labels = [2]
"""
SCAN = """
[[scan]]
time = {}
segmentation = "{}.nii"
"""
TREATED = """
[[treatment]]
kind = "radiation"
times = [10, 20, 30]
dose = 2
alpha = 0.06
"""


@cache
def atlas():
    from nilearn.datasets import load_mni152_gm_template, load_mni152_wm_template

    maps = [load_mni152_wm_template(), load_mni152_gm_template()]
    return [m.get_fdata(dtype=np.float32) for m in maps], maps[0].affine


@numba.njit(fastmath=True)
def _euler(rho, faces, table, growth, dt):
    phi = np.empty_like(rho)
    for i in range(rho.size):
        at = min(max(rho.flat[i], 0.0), 1.0) * (len(table) - 2)
        k = int(at)
        phi.flat[i] = table[k] + (at - k) * (table[k + 1] - table[k])
    out, n = np.zeros_like(rho), len(rho)
    for i in range(1, n - 1):
        for j in range(1, n - 1):
            for k in range(1, n - 1):
                here, u = phi[i, j, k], rho[i, j, k]
                flow = faces[0, i, j, k] * (phi[i + 1, j, k] - here)
                flow += faces[0, i - 1, j, k] * (phi[i - 1, j, k] - here)
                flow += faces[1, i, j, k] * (phi[i, j + 1, k] - here)
                flow += faces[1, i, j - 1, k] * (phi[i, j - 1, k] - here)
                flow += faces[2, i, j, k] * (phi[i, j, k + 1] - here)
                flow += faces[2, i, j, k - 1] * (phi[i, j, k - 1] - here)
                new = u + dt * (flow + growth * u * (1 - u))
                out[i, j, k] = new if new > 1e-30 else 0.0
    return out


@dataclass
class Truth:
    """Drawn from a seed. Its outlines lie at unusual densities and are wrong, unless `exact`."""

    seed: int
    exact: bool = False
    p: float = 0.95
    alpha: float = 0.0  # of the radiation in TREATED
    visits: int = 3  # of which the last has exact outlines

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.growth = 0.022 * 1.5 ** rng.uniform(-1, 1)
        self.width = 2.0 * 1.3 ** rng.uniform(-1, 1)
        self.diffusivity, self.gap = self.width**2 * self.growth, int(rng.integers(60, 91))
        self.levels = expit(logit([0.16, 0.8]) + rng.normal(0, 0.3, 2) * (not self.exact))
        self.error = 0 if self.exact else rng.uniform(1, 2)
        if self.visits > 3:  # so that it stays within its box
            self.gap = self.gap * 3 // 5
        (white, grey), affine = atlas()
        place = PLACES[self.seed % len(PLACES)]
        box = tuple(slice(k - HALF, k + HALF) for k in (place - affine[:3, 3]).astype(int))
        self.white, self.grey, self.affine = white[box], grey[box], affine.copy()
        self.affine[:3, 3], self.tissue = place - HALF, self.white + self.grey >= 0.5
        kappa = np.pad(np.where(self.tissue, self.white + self.grey / 10, 0)[1:-1, 1:-1, 1:-1], 1)
        nexts = [np.roll(kappa, -1, axis) for axis in range(3)]
        self._faces = np.array([2 * kappa * k / np.maximum(kappa + k, 1e-30) for k in nexts])
        self._table = self.diffusivity * 12 * paper_potential(np.arange(20002) / 20000, self.p, 3)
        x = np.moveaxis(np.indices(kappa.shape), 0, -1) - HALF
        seeds = rng.normal(0, 4, (3, 3))
        start = sum(rng.uniform(0.1, 0.3) * np.exp(-np.square(x - c).sum(-1) / 10) for c in seeds)
        self.folds = rng.uniform(8, 9)
        self.densities = [self.grown(start * (kappa > 0), self.folds / self.growth)]
        rho, fractions = self.densities[0], 3 * bool(self.alpha)
        for _ in range(fractions):
            rho = self.grown(rho, 10) * np.exp(-2 * self.alpha)
        self.densities.append(self.grown(rho, self.gap - 10 * fractions))
        while len(self.densities) < self.visits:
            self.densities.append(self.grown(self.densities[-1], self.gap))

    def grown(self, rho, time):
        """By Heun's method."""
        steps = int(time * max(13 * self.diffusivity, 12 * self.growth)) + 1
        keys = self._faces, self._table, self.growth, time / steps
        for _ in range(steps):
            rho = (rho + _euler(_euler(rho, *keys), *keys)) / 2
        return rho

    def _outline(self, part, error):
        """Moved along its normal by a smooth random field, of `error` mm rms."""
        if not (error and part.any()):
            return part
        field = ndimage.gaussian_filter(
            self.rng.normal(size=(48,) * 3), self.rng.uniform(1.5, 3), mode="wrap"
        )
        field = (error * field / field.std())[:23, :23, :23]
        field = ndimage.zoom(field, 4, order=1)
        depth = np.where(
            part,
            ndimage.distance_transform_edt(~(self.tissue & ~part)) - 0.5,
            0.5 - ndimage.distance_transform_edt(~part),
        )
        return self.tissue & (depth + field > 0)

    def save_pet(self, name, k=0, contrast=2.0):
        """With noise of an eighth of the background. The scanner blurs both by 2 mm."""
        rng = np.random.default_rng(self.seed + 10_000 * (k + 1))
        noise = ndimage.gaussian_filter(rng.normal(size=self.tissue.shape), 2, mode="wrap")
        healthy = 1.2 + 0.3 * self.grey * (1 - self.densities[k])
        uptake = ndimage.gaussian_filter(healthy + contrast * self.densities[k], 2)
        return save_image(name, uptake + 0.15 * noise / noise.std(), self.affine)

    def case(self, scans=2, off=(3, 1 / 3), **keys):
        """Writes its files. The first guesses are `off` by these factors."""
        save_image("white.nii", self.white, self.affine)
        save_image("grey.nii", self.grey, self.affine)
        for k, rho in enumerate(self.densities):
            tumour, core = (
                self._outline(rho >= level, self.error * (k < self.visits - 1))
                for level in self.levels
            )
            save_image(f"{k}.nii", np.select([core, tumour], [1, 2]), self.affine)
        text = CASE.format(
            p=0.75 if self.alpha else self.p,
            diffusivity=off[0] * self.diffusivity,
            growth=off[1] * self.growth,
        )
        text += "".join(SCAN.format(k * self.gap, k) for k in range(1, scans))
        if scans > 1:
            keys = {"time.end": scans * self.gap, "follow_up.segmentation": f"{scans}.nii"} | keys
        if self.alpha:
            keys["calibrate.free"] = ["diffusivity", "growth", "p", "treatment.1.alpha"]
        return femdiff.read_case(write("case.toml", text + TREATED * bool(self.alpha)), keys)
