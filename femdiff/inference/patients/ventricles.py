"""How well a deformed atlas matches the ventricles in a T1 scan.

A healthy brain differs from the atlas by a smooth map X + w(X), so w is fitted too, under a normal
prior. With the fractions of fluid A in the atlas and F in the scan, and the displacement u,

    χ² = min over w of  Σ (F(Y + u(Y)) − A(X))² / σ² + w · C⁻¹ w,   Y = X + w(X)
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from meshes import Image, InputError
from meshes.parallel import Array
from meshes.scans.segments import box_around, cropped
from meshes.tissue import Tissue

from ...model.skull import anatomy

# In mm.
_MARGIN = 24.0  # of the box around the ventricles
_BAND = 8.0  # the distance from them within which the images are compared
_BLUR = 2.0
_SMOOTH = 2.0, 20.0  # the deviation of each component of w, and the length of its correlation
_WIDER = 1.5  # the deviation of a shift of all the walls outwards, as comes with age
_STRIDE = 2  # voxels from one sample to the next
_ALIKE = 8  # neighbouring samples, which count as one measurement
_LEAST_NOISE = 0.05  # of a fraction of fluid
_MODES, _ITERATIONS = 60, 8


def fluid_in(tissue: Tissue, lesion: Image) -> Image:
    """Its fraction in each voxel of the scan that the tissue was registered to."""
    assert tissue.registration
    scan = tissue.registration.scan
    ventricles = anatomy(tissue)[2]
    is_healthy = lesion.on_grid_of(scan, nearest=True).data == 0
    fluid, grey, white = (
        scan.data[(part.on_grid_of(scan).data > 0.7) & is_healthy]
        for part in (ventricles, tissue.grey, tissue.white)
    )
    if not (len(fluid) and np.median(fluid) < np.median(grey) < np.median(white)):
        raise InputError(
            f"{scan.name} does not show dark ventricles, grey matter and brighter white matter. "
            "To free the swelling, give a skull-stripped T1 scan as domain.register_to."
        )
    dark = np.quantile(fluid, 0.25)
    bright = np.median(grey)
    fraction = ((bright - scan.data) / (bright - dark)).clip(0, 1) * is_healthy
    return scan.with_data(fraction.astype(np.float32))


class Ventricles:
    """Those of a healthy `tissue`, against the `fluid` that a scan shows. Not collective.

    Attributes:
        points: of a box of voxels around them, at which displacements must be given.
    """

    def __init__(self, tissue: Tissue, fluid: Image) -> None:
        self._mm = mm = tissue.scan.millimetre
        _, solid, ventricles = anatomy(tissue)
        sides = solid.voxel_size
        box = box_around(ventricles.data > 0.5, np.ceil(_MARGIN * mm / sides).astype(int))
        self._grid = cropped(ventricles, box)
        self.points = self._grid.all_centers()
        self._fluid = fluid.resampled(sides / 2)
        away = ndimage.distance_transform_edt(self._grid.data < 0.5, sides)
        voxels = _STRIDE * np.argwhere(away[::_STRIDE, ::_STRIDE, ::_STRIDE] <= _BAND * mm)
        self._samples = self._grid.centers(voxels)
        self._atlas = self._blurred(1 - solid.data[box]).at(self._samples)
        self._modes = self._modes_of_w()

    def _blurred(self, values: Array) -> Image:
        widths = _BLUR * self._mm / self._grid.voxel_size
        smooth = ndimage.gaussian_filter(values.reshape(self._grid.shape), widths)
        return self._grid.with_data(smooth)

    def _gradient(self, image: Image) -> Image:
        by_index = np.moveaxis(np.array(np.gradient(image.data)), 0, 3)
        return image.with_data(by_index @ np.linalg.inv(image.steps).T)

    def _modes_of_w(self) -> Array:
        """[sample, axis, mode], with independent standard normal amplitudes."""
        deviation, length = np.multiply(_SMOOTH, self._mm)
        knots = self._samples[:: len(self._samples) // 400 + 1]

        def covariance(points: Array) -> Array:
            return deviation**2 * np.exp(-cdist(points, knots, "sqeuclidean") / (2 * length**2))

        variances, vectors = np.linalg.eigh(covariance(knots))  # Nyström's method
        shapes = covariance(self._samples) @ (vectors[:, -_MODES:] / np.sqrt(variances[-_MODES:]))
        smooth = np.einsum("sm,ab->sabm", shapes, np.eye(3)).reshape(len(shapes), 3, -1)
        inwards = self._gradient(self._blurred(self._grid.data)).at(self._samples)
        sizes = np.linalg.norm(inwards, axis=1, keepdims=True)
        wider = -_WIDER * self._mm * inwards / (sizes + 0.1 * sizes.max())
        return np.concatenate([smooth, wider[..., None]], axis=2)

    def _pulled_back(self, displacement: Array) -> Image:
        return self._blurred(self._fluid.at(self.points + displacement))

    def correlation(self, displacement: Array) -> float:
        """Of the two fractions of fluid, with no w."""
        seen = self._pulled_back(displacement).at(self._samples)
        return float(np.corrcoef(seen, self._atlas)[0, 1])

    def _fitted(self, seen: Image, amplitudes: Array, noise: float) -> tuple[Array, Array]:
        """The amplitudes of w by the Gauss–Newton method, and the residuals that they leave."""
        gradient = self._gradient(seen)
        for _ in range(_ITERATIONS):
            places = self._samples + self._modes @ amplitudes
            residuals = (seen.at(places) - self._atlas) / noise
            slopes = np.einsum("sa,sam->sm", gradient.at(places) / noise, self._modes)
            matrix = slopes.T @ slopes + np.eye(len(amplitudes))
            amplitudes = amplitudes - np.linalg.solve(matrix, slopes.T @ residuals + amplitudes)
        return amplitudes, seen.at(self._samples + self._modes @ amplitudes) - self._atlas

    def misfits(self, displacements: Sequence[Array]) -> Array:
        """χ² for each of a row of similar displacements. σ is the least misfit among them."""
        images = [self._pulled_back(each) for each in displacements]
        amplitudes = np.zeros(self._modes.shape[2])
        noise = 4 * _LEAST_NOISE
        # There and back, since a search from far off can stop at a wrong wall.
        for order in (images[::-1], images):
            spread = noise * _ALIKE**0.5
            fits = []
            for seen in order:
                amplitudes, residuals = self._fitted(seen, amplitudes, spread)
                fits.append((amplitudes @ amplitudes, residuals @ residuals))
            priors, squares = np.transpose(fits)
            noise = max(np.sqrt(squares.min() / len(residuals)), _LEAST_NOISE)
        return priors + squares / spread**2
