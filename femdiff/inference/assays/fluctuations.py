"""How noise travels with the density: the linear noise approximation along the profile.

A small departure δ from the solution ρ(x, t) follows

    ∂δ/∂t = div grad (D(ρ) δ) + δ ∂f/∂ρ + div(√(2 D χ) ξ) + √|f| η,    χ = ρ (1 − ρ),

where ξ and η are the white noises of hops and of births. The first two terms carry an error of the
start forward. All four give the covariance of cell counts in one well, up to a factor 1/capacity.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

from meshes.parallel import Array

from ...model.laws import Law
from ...model.starts.initial import center_in
from ...results.fit import Values
from .assay import Assay, Start
from .pooling import Pooling
from .setup import Setup

_STEPS = 16  # of time, besides the table's
_FEWEST, _MOST = 40, 160  # of finite volumes


class Fluctuations(NamedTuple):
    response: Array  # [later bin, start's bin]: ∂ρ/∂ρ₀
    counting: Array  # [bin, bin]: a covariance
    measure: Array  # of each bin, over the mean


def _interpolation(wanted: Array, known: Array) -> Array:
    return np.column_stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))])


def _strips(position: Array, edges: Array, volumes: Array) -> Array:
    """[bin, volume]: the measure that they share, for bins that reach halfway to the next."""
    gaps = np.diff(position) if len(position) > 1 else np.diff(edges[:2])
    half = np.maximum(
        np.minimum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps)) / 2, 1e-9 * gaps.max()
    )
    middle = position.clip(edges[0], edges[-1])
    low, high = (middle - half)[:, None], (middle + half)[:, None]
    return (
        (np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1])).clip(0)
        / np.diff(edges)
        * volumes
    )


class _Terms:
    """A model's terms on finite volumes with those `edges`, on a line through the profile."""

    def __init__(self, setup: Setup, values: Values, edges: Array) -> None:
        self._model, domain = setup.model(values), setup.base.domain
        self.law = self._model.law
        along, center = setup.axis
        origin = center_in(domain, center) if along == "radius" else domain.extent.mean(axis=0)
        axis = max("xyz".find(along), 0)
        self._faces = np.tile(origin, (len(edges), 1))
        self._faces[:, axis] = edges + origin[axis] * (along == "radius")
        self._middles = (self._faces[1:] + self._faces[:-1]) / 2
        self._growth = self._model.growth_at(self._middles)

    def at(self, rho: Array, time: float) -> tuple[tuple[Array, Array], Array]:
        """f and ∂f/∂ρ in the volumes, and κ between them."""
        reaction = self._model.reaction_term
        given = rho, self._middles, time, self._growth
        motility = self._model.motility_at(self._faces, time)
        return (reaction(*given), reaction.slope(*given)), motility


def _step(
    law: Law, reaction: tuple[Array, Array], rho: Array, volumes: Array, links: Array, length: float
) -> tuple[Array, Array]:
    """The propagator of one step at the density `rho`, and the covariance that it adds.

    The `reaction` is f and ∂f/∂ρ there.
    """
    births, growth = reaction
    d, chi = np.maximum(law(rho), 1e-4 * law.peak), rho * (1 - rho)
    scale = np.sqrt(d * volumes)
    around = links[1:] + links[:-1]
    rates, modes = eigh_tridiagonal(
        growth - around * d / volumes,
        links[1:-1] * (scale / volumes)[1:] * (scale / volumes)[:-1],
    )
    out, back = modes / scale[:, None], modes.T * scale
    strength = np.pad(d * chi, 1, "edge")
    slopes = np.diff(np.pad(back / volumes, ((0, 0), (1, 1))), axis=1)
    source = (slopes * links * (strength[1:] + strength[:-1])) @ slopes.T
    source += (back * np.abs(births) / volumes) @ back.T
    source *= length * exprel(np.add.outer(rates, rates) * length)
    return (out * np.exp(rates * length)) @ back, out @ source @ out.T


def fluctuations(assay: Assay, bins: Pooling, values: Values, start: Start | None) -> Fluctuations:
    """About the solution for these `values`, from that `start`."""
    setup = assay.setup
    visits = np.unique(bins.visit)
    position, frames = assay.solve_profiles(values, assay.steps, start=start)
    spacing = np.median(
        np.diff(np.unique(bins.position[bins.visit == visits[-1]]), prepend=-np.inf)
    )
    count = int(np.clip(3 * np.ptp(position) / spacing, _FEWEST, _MOST))
    edges = np.linspace(position[0], position[-1], count + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    power = setup.base.domain.dimension if setup.axis[0] == "radius" else 1
    volumes = np.diff(edges**power) / power
    links = edges ** (power - 1) / (edges[1] - edges[0])
    held = {each.name.casefold() for each in setup.base.boundaries if not each.is_flux}
    for k, names in ((0, {"core", f"{setup.axis[0]}min"}), (-1, {"outer", f"{setup.axis[0]}max"})):
        links[k] *= 2 if held & names else 0
    frames = np.array([np.interp(middles, position, frame) for frame in frames]).clip(0, 1)
    terms = _Terms(setup, values, edges)
    rows = [np.flatnonzero(bins.visit == visit) for visit in visits]
    looks = np.array([bins.time[own].mean() for own in rows])
    stops = np.union1d(looks, looks[-1] * np.linspace(0, 1, _STEPS + 1) ** 1.5)
    covariance = np.diag(frames[0] * (1 - frames[0]) / volumes)
    error = (
        _interpolation(middles, bins.position[: bins.starts])
        if bins.starts
        else np.zeros((count, 0))
    )
    total = len(bins.visit)
    earlier = np.zeros((count, total))  # with each bin so far
    response = np.zeros((total, bins.starts))
    counting = np.zeros((total, total))
    measure = np.zeros(total)
    for before, now in zip(np.append(0, stops), stops, strict=False):
        if now > before:
            k, share = divmod(np.interp((before + now) / 2, assay.steps, range(len(frames))), 1)
            rho = (1 - share) * frames[int(k)] + share * frames[min(int(k) + 1, len(frames) - 1)]
            reaction, motility = terms.at(rho, (before + now) / 2)
            forward, added = _step(
                terms.law, reaction, rho, volumes, links * motility, now - before
            )
            covariance = forward @ covariance @ forward.T + added
            error, earlier = forward @ error, forward @ earlier
        for own in (rows[k] for k in np.flatnonzero(looks == now)):
            shares = _strips(bins.position[own], edges, volumes)
            measure[own] = shares.sum(axis=1)
            shares /= measure[own, None]
            earlier[:, own] = covariance @ shares.T
            counting[own], response[own] = shares @ earlier, shares @ error
    counting = np.where(np.greater_equal.outer(bins.visit, bins.visit), counting, counting.T)
    return Fluctuations(
        response[bins.starts :], counting * measure.mean(), measure / measure.mean()
    )
