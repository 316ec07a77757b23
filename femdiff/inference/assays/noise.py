"""The covariance of an assay's errors, estimated by restricted maximum likelihood.

The errors of all bins, those of the start included, have the covariance

    V_ij = s_i s_j ((1 − ν) φ^|x_i − x_j| τ^|k_i − k_j| + ν δ_ij) + w C_ij (ψ + (1 − ψ) δ(k_i, k_j))

with s² = a + b ρ / (the bin's measure), distances in bins, and k the number of a bin's time. The
first term is the error of measurement, and C is the noise of the cells themselves, of which the
share ψ persists because one well is followed. Residuals have the covariance Σ = T V Tᵀ, where T
subtracts what the start's error has grown into. AIC chooses which terms are kept.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance

from meshes.parallel import Array

_A, _B, _PHI, _TAU, _W, _PSI, _NU = range(7)  # a, b and w are kept as logarithms
_BOUNDS = np.array([[-12, 6], [-12, 6], [0, 0.98], [0, 0.95], [-12, 8], [0, 1], [0, 0.95]], float)
_NONE = np.array([0, -np.inf, 0, 0, -np.inf, 1, 0])
_GUESS = np.array([-0.5, -1, 0.3, 0.1, 0, 0.7, 0.2])
_FORMS = [
    [_A],
    [_A, _PHI],
    [_A, _B, _PHI],
    [_A, _W, _PSI],
    [_A, _B, _PHI, _TAU, _NU],
    list(range(7)),
]
_SERIES = [[_A], [_A, _TAU]]  # for one number at each time
_EMPTY = 0.01  # for the noise of cells, a bin counts as at least so dense
_FAINT = 0.05  # the same for the measurement, over the peak. No model is exact in a front's tail.
_ROWS_A_TERM = 4


@dataclass(frozen=True)
class Terms:
    """What V and Σ are made of, for each bin or pair of bins."""

    density: Array
    measure: Array
    spread: Array  # of the measurement's variance
    places: Array  # [bin, axis], in bins
    visit: Array
    population: Array  # whose errors of measurement are independent
    counting: Array | None
    transfer: Array  # T


class Noise:
    """The noise behind some `residuals`, whose model has that `jacobian`.

    Attributes:
        covariance: V.
        root: L, with Σ = L Lᵀ.
    """

    def __init__(
        self, terms: Terms, residuals: Array, jacobian: Array, before: "Noise | None"
    ) -> None:
        self._terms = terms
        self._residuals = residuals
        self._size = max(float(np.mean(residuals**2)), 1e-14)
        self._fixed = linalg.orth(jacobian, 1e-5)
        # Distances that were each rounded apart would fit no line, nor give a true covariance.
        places = (terms.places - terms.places.min(axis=0)).round(3)
        apart = distance.cdist(places, places).round(9)
        distances, which = np.unique(apart, return_inverse=True)
        self._distances = distances
        self._which = which.reshape(apart.shape)
        self._lags = np.abs(np.subtract.outer(terms.visit, terms.visit))
        forms = _SERIES if terms.counting is None else _FORMS
        room = max(1, (len(residuals) - self._fixed.shape[1]) // _ROWS_A_TERM)
        self._tried: list[tuple[float, Array]] = []
        for k, free in enumerate(form for form in forms if len(form) <= room):
            guesses = [_GUESS]
            if before:
                guesses = [
                    before._tried[k][1] + np.log(before._size / self._size) * (_BOUNDS[:, 0] < 0)
                ]
            if len(free) == len(_GUESS):  # it has several optima, and one lies near the best so far
                simpler = min(self._tried, key=lambda each: each[0])[1]
                guesses.append(np.where(np.isfinite(simpler), simpler, -2))
            self._tried.append(
                min((self._search(free, x) for x in guesses), key=lambda each: each[0])
            )
        chosen = int(np.argmin([aic for aic, _ in self._tried]))
        self._free = forms[chosen]
        self._x = self._tried[chosen][1]
        self.covariance, self._slopes = self._covariance(self._x, self._free)
        self.root = self._root(self.covariance)

    def _covariance(self, x: Array, free: list[int]) -> tuple[Array, list[Array]]:
        """V, and its derivative by each `free` parameter."""
        terms = self._terms
        a, b, w = self._size * np.exp(x[[_A, _B, _W]])
        parts = [
            np.full(len(terms.visit), a),
            b * (terms.density + _FAINT * terms.density.max()) / terms.measure,
        ]
        sd = np.sqrt(terms.spread * (parts[0] + parts[1]))
        sizes = np.outer(sd, sd) * np.equal.outer(terms.population, terms.population)
        slopes = {}
        (along, bent), (later, aged) = (
            (base**lags, lags * max(base, 1e-3) ** np.maximum(lags - 1, -0.5))
            for base, lags in (
                (x[_PHI], self._distances),
                (x[_TAU], np.arange(self._lags.max() + 1)),
            )
        )
        along, later = along[self._which], later[self._lags]
        white = np.diag(sizes.diagonal())
        sizes = (1 - x[_NU]) * sizes
        found = sizes * along * later + x[_NU] * white
        if _NU in free:
            slopes[_NU] = (white - found) / (1 - x[_NU])
        for k in {_A, _B} & set(free):
            share = parts[k] / (parts[0] + parts[1]) / 2
            slopes[k] = found * np.add.outer(share, share)
        if _PHI in free:
            slopes[_PHI] = sizes * bent[self._which] * later
        if _TAU in free:
            slopes[_TAU] = sizes * along * aged[self._lags]
        if _W in free and terms.counting is not None:
            cells = w * (terms.counting + np.diag(_EMPTY / terms.measure))
            slopes[_PSI] = cells * (self._lags > 0)
            slopes[_W] = cells - (1 - x[_PSI]) * slopes[_PSI]
            found = found + slopes[_W]
        return found, [slopes[k] for k in free]

    def _root(self, covariance: Array) -> Array:
        sigma = self._terms.transfer @ covariance @ self._terms.transfer.T
        return np.linalg.cholesky(sigma + 1e-9 * sigma.diagonal().max() * np.eye(len(sigma)))

    def _projection(self, root: Array) -> tuple[Array, float]:
        """Σ⁻¹ without the directions that the parameters can fit, and the logarithms of REML."""
        inverse = linalg.lapack.dpotri(root, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        weighted = inverse @ self._fixed
        information = self._fixed.T @ weighted
        logs = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(information)[1]
        return inverse - weighted @ np.linalg.solve(information, weighted.T), logs

    def _search(self, free: list[int], guess: Array) -> tuple[float, Array]:
        x = _NONE.copy()
        transfer = self._terms.transfer
        count = len(self._residuals)

        def deviance(own: Array) -> tuple[float, Array]:
            x[free] = own
            covariance, slopes = self._covariance(x, free)
            projection, logs = self._projection(self._root(covariance))
            pull = projection @ self._residuals
            weights = transfer.T @ (projection - np.outer(pull, pull)) @ transfer
            gradient = np.array([np.vdot(weights, slope) for slope in slopes])
            return (logs + pull @ self._residuals) / count, gradient / count

        options = {"ftol": 0.002 / count, "gtol": 1e-4, "maxfun": 60}
        first = guess[free].clip(*_BOUNDS[free].T)
        found = optimize.minimize(
            deviance, first, jac=True, bounds=_BOUNDS[free], method="L-BFGS-B", options=options
        )
        x[free] = found.x
        return count * found.fun + 2 * len(free), x

    def whiten(self, residuals: Array) -> Array:
        return linalg.solve_triangular(self.root, residuals, lower=True, check_finite=False)

    def fittable(self, whitened: Array) -> Array:
        """The parts of L⁻¹ r that the parameters of the `jacobian` could still take up."""
        return np.linalg.qr(self.whiten(self._fixed))[0].T @ whitened

    def pull(self, whitened: Array) -> Array:
        """Tᵀ Σ⁻¹ r, from L⁻¹ r."""
        return self._terms.transfer.T @ linalg.solve_triangular(
            self.root, whitened, trans=1, lower=True
        )

    @cached_property
    def _information(self) -> tuple[list[Array], Array]:
        """The derivatives of V by the parameters that lie off their bounds, and REML's on those."""
        transfer = self._terms.transfer
        projection = transfer.T @ self._projection(self.root)[0] @ transfer
        inner = [
            k
            for k, j in enumerate(self._free)
            if _BOUNDS[j, 0] + 1e-3 < self._x[j] < _BOUNDS[j, 1] - 1e-3
        ] or [0]
        products = [projection @ self._slopes[k] for k in inner]
        information = np.array([[np.vdot(p, q.T) / 2 for p in products] for q in products])
        return [self._slopes[k] for k in inner], information

    def doubt(self, weights: Array) -> float:
        """The variance of an estimate of |weights|², the variance of weights · L⁻¹ r.

        It comes from the uncertainty of the noise itself, and gives Satterthwaite's freedom.
        """
        pull = self.pull(weights)
        slopes, information = self._information
        gradient = np.array([pull @ slope @ pull for slope in slopes])
        return float(gradient @ np.linalg.solve(information + 1e-3 * np.eye(len(slopes)), gradient))

    def summary(self) -> dict[str, float]:
        """In the units of the residuals."""
        a, b, w = self._size * np.exp(self._x[[_A, _B, _W]])
        return {
            "sd": math.sqrt(a),
            "variance_per_density": float(b),
            "neighbour_correlation": float(self._x[_PHI] * (1 - self._x[_NU])),
            "white_share": float(self._x[_NU]),
            "time_correlation": float(self._x[_TAU] * (1 - self._x[_NU])),
            "counting": float(w),
            "same_well": float(self._x[_PSI]) if w else 0.0,
        }
