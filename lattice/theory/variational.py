"""Upper bounds on the true D(ρ), from the variational formula of Varadhan and Spohn.

    D = inf_f Σ_bonds ⟨w (e + ∇f)²⟩ / (2z)

Here e is the bond's length along an axis, f is a local function summed over translations, and ∇f
is its change when a cell crosses the bond. f = 0 gives the mean field. We take f among the products
Π (n − ρ)/√(ρ(1 − ρ)) over the clusters that fit in a patch of sites. Those are orthonormal, so the
averages are exact. Arita, Krapivsky and Mallick (J. Phys. A 51, 125002) apply the formula this way.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..rule import Rule
from ..structure import Array, Structure, structure
from .derivation import mean_field_diffusivity

_GRID = 6  # positions are whole numbers of sixths of a pitch
Site = tuple[tuple[int, ...], int]  # position, and class


def _neighbours(cell: Structure, site: Site) -> list[Site]:
    position, kind = site
    return [
        (
            tuple(x + int(_GRID * dx) for x, dx in zip(position, bond.vector, strict=True)),
            kind ^ cell.class_of(bond.step),
        )
        for bond in cell.bonds[kind]
    ]


def _sublattice(cell: Structure, kind: int) -> int:
    """The first class whose sites have the same surroundings. Only hcp has two."""
    shapes = [{bond.vector for bond in bonds} for bonds in cell.bonds]
    return shapes.index(shapes[kind])


def _patch(cell: Structure, kind: int, size: int) -> list[Site]:
    """The sites nearest to one, in an order that keeps every beginning compact."""
    origin: Site = ((0,) * cell.dimension, kind)
    near = {far for site in _neighbours(cell, origin) for far in _neighbours(cell, site)}
    tilt = 0.01 * 0.3 ** np.arange(cell.dimension)
    return sorted(near, key=lambda s: np.linalg.norm(np.array(s[0]) * cell.pitch / _GRID - tilt))[
        :size
    ]


def _over_subsets(values: Sequence[int]) -> Array:
    """For each subset, numbered by its bits, the XOR of its members' values."""
    result = np.zeros(1, dtype=np.uint64)
    for value in values:
        result = np.concatenate([result, result ^ np.uint64(value)])
    return result


def _terms(
    cell: Structure, patches: list[list[Site]], ends: tuple[Site, Site]
) -> Iterator[tuple[Array, ...]]:
    """The clusters that hold just one end of a bond: their other sites' key, number and sign.

    A key's lowest bits flag the bond's common neighbours, and the rest is a hash of the others.
    """
    common = sorted(
        {s[0] for s in _neighbours(cell, ends[0])} & {s[0] for s in _neighbours(cell, ends[1])}
    )
    keys = {position: 1 << k for k, position in enumerate(common)}
    rng = np.random.default_rng(0)
    for (number, patch), (own, other, sign) in itertools.product(
        enumerate(patches), ((*ends, 1), (*ends[::-1], -1))
    ):
        for anchor, kind in patch:
            if _sublattice(cell, kind) != _sublattice(cell, own[1]):
                continue
            placed = [tuple(np.subtract(s[0], anchor) + own[0]) for s in patch]
            for position in placed:
                keys.setdefault(position, int(rng.integers(2**59)) << 4)
            ends_held = _over_subsets([(p == own[0]) + 2 * (p == other[0]) for p in placed])
            clusters = np.flatnonzero(ends_held == 1)
            rest = _over_subsets([keys[p] * (p != own[0]) for p in placed])[clusters]
            yield rest, clusters + number * len(ends_held), np.full(len(rest), sign)


class _Quadratic:
    """The functional, as |e + G a|² in the inner product that the rates give."""

    def __init__(self, cell: Structure, size: int) -> None:
        from scipy.sparse import block_diag, csr_array, vstack

        kinds = sorted({_sublattice(cell, kind) for kind in range(len(cell.bonds))})
        patches = [_patch(cell, kind, size) for kind in kinds]
        gradients, couplings, lengths, fillings = [], [], [], []
        for kind in kinds:
            origin: Site = ((0,) * cell.dimension, kind)
            for end in (site for site in _neighbours(cell, origin) if site[0] > origin[0]):
                keys, columns, signs = map(
                    np.concatenate, zip(*_terms(cell, patches, (origin, end)), strict=True)
                )
                keys, rows = np.unique(np.append(keys, np.uint64(0)), return_inverse=True)
                gradients.append(
                    csr_array((1.0 * signs, (rows[:-1], columns)), (len(keys), len(kinds) << size))
                )
                # Products meet in an average only if they agree away from the common neighbours.
                far = np.unique(keys >> np.uint64(4), return_inverse=True)[1]
                member = csr_array((np.ones(len(keys)), (np.arange(len(keys)), far)))
                couplings.append(member @ member.T)
                fillings.append((keys & np.uint64(15)).astype(int))
                lengths.append(np.outer(keys == 0, np.array(end[0]) * cell.pitch / _GRID))
        self._gradient = vstack(gradients, "csr")
        self._lengths = np.vstack(lengths)
        self._coupling: Any = block_diag(couplings, "csr")
        filling = np.concatenate(fillings)
        self._pairs = (
            np.repeat(filling, np.diff(self._coupling.indptr)),
            filling[self._coupling.indices],
        )
        self._scale = 1 / (cell.neighbours * len(kinds) * cell.dimension)

    def minimum(self, rates: tuple[float, ...], density: float) -> float:
        from scipy.sparse.linalg import LinearOperator, cg

        m = len(rates) - 1
        full = (np.arange(2**m)[:, None] >> np.arange(m)) & 1
        weight = np.where(full, density, 1 - density).prod(axis=1) * np.take(
            rates, full.sum(axis=1)
        )
        centred = (full - density) / np.sqrt(density * (1 - density))
        products = np.where(full, centred[:, None], 1).prod(axis=2)  # [filling, product]
        inner, gradient = self._coupling, self._gradient
        inner.data = (products.T @ (weight[:, None] * products))[self._pairs]
        shape = (gradient.shape[1],) * 2
        hessian = LinearOperator(
            shape, lambda a: gradient.T @ (inner @ (gradient @ a)), dtype=float
        )
        energy = 0.0
        for length in self._lengths.T:  # every iterate is a bound, converged or not
            best = cg(
                hessian, -(gradient.T @ (inner @ length)), rtol=3e-3, atol=1e-12, maxiter=300
            )[0]
            current = length + gradient @ best
            energy += current @ (inner @ current)
        return float(self._scale * energy)


def variational_bound(
    lattice: str, rule: Rule, densities: Sequence[float], cluster: int | None = None
) -> Array:
    """An upper bound on the automaton's true diffusivity, by the formula of Varadhan and Spohn.

    The bound allows for the correlations within a patch of sites. A larger patch gives a tighter
    bound, and takes longer.

    Args:
        lattice: "hex", "fcc" or "hcp".
        densities: those at which to find the bound, from 0 to 1.
        cluster: the number of sites in the patch, from 1 (the mean field) to 16. A hexagon on hex
            has 7. By default it is 12 in 2D, and 13, a site with its neighbours, in 3D.

    Returns:
        The bound on D at each density, averaged over the axes, in a²/step, where a is one lattice
        step.

    Example:
        >>> # Here the true D lies at least a tenth below the mean field, which is the first figure.
        >>> rule = lattice.Rule(p=0.05)
        >>> for cluster in (1, 7):
        ...     print(lattice.variational_bound("hex", rule, [0.5], cluster).round(3))
        [0.069]
        [0.061]
    """
    cell = structure(lattice)
    size = cluster if cluster is not None else 10 + cell.dimension
    if size not in range(1, 17):
        raise ValueError(f"cluster must be a number of sites from 1 to 16, not {size}.")
    rates = rule.floats(cell.common)
    functional = _Quadratic(cell, size)
    # A lone cell, or a lone hole, walks freely, so at 0 and 1 the mean field is exact.
    ends = mean_field_diffusivity(lattice, rule, [0, 1])
    return np.array(
        [ends[int(x)] if x in (0, 1) else functional.minimum(rates, x) for x in np.ravel(densities)]
    )
