"""How noise travels with the density: the linear noise approximation along the profile.

A small departure δ from the solution ρ(x, t) follows

    ∂δ/∂t = div grad (D(ρ) δ) + δ ∂f/∂ρ + div(√(2 D χ) ξ) + √|f| η,    χ = ρ (1 − ρ),

where ξ and η are the white noises of hops and of births. The first two terms carry an error of the
start forward. All four give the covariance of cell counts in one well, up to a factor 1/capacity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

from meshes.parallel import Array

from ...model.laws import Law
from ...model.starts.initial import center_in
from ...model.system.equations import System
from ...results.fit import Values
from .assay import Assay, Start
from .pooling import Pooling
from .setup import Setup
from .system_noise import FiniteVolumes

_STEPS = 16  # of time, besides the table's
_FEWEST, _MOST = 40, 160  # of finite volumes, of which a system's fields share the most
Stepper = Callable[[Array, float, float], tuple[Array, Array]]  # of a state, a time and a length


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


def _line(setup: Setup, edges: Array) -> Array:
    """The points of those positions, on a line through the profile."""
    domain, (along, center) = setup.base.domain, setup.axis
    origin = center_in(domain, center) if along == "radius" else domain.extent.mean(axis=0)
    axis = max("xyz".find(along), 0)
    points = np.tile(origin, (len(edges), 1))
    points[:, axis] = edges + origin[axis] * (along == "radius")
    return points


def _links(setup: Setup, edges: Array, power: int) -> Array:
    """[field, face]: its area over the distance across it, which at a held end is a half."""
    system, along = setup.base.system, setup.axis[0]
    held = [(0, each) for each in setup.base.boundaries if not each.is_flux]
    if system:
        held = [(each.field, each.boundary) for each in system.held]
    links = np.tile(
        edges ** (power - 1) / (edges[1] - edges[0]), (len(system.names) if system else 1, 1)
    )
    for k, own in enumerate(links):
        names = {boundary.name.casefold() for field, boundary in held if field == k}
        own[0] *= 2 if names & {"core", f"{along}min"} else 0
        own[-1] *= 2 if names & {"outer", f"{along}max"} else 0
    return links


def _stepper(setup: Setup, values: Values, edges: Array, volumes: Array, power: int) -> Stepper:
    model, faces, links = setup.model(values), _line(setup, edges), _links(setup, edges, power)
    middles = (faces[1:] + faces[:-1]) / 2
    if model.names:
        system = System(model, setup.base.fixed)
        if not model.motility_is_on_edges:
            links[: system.count] *= model.motility_at(faces, 0.0)
        return FiniteVolumes(system, setup.base.domain.dimension, middles, volumes, links).step
    reaction, growth = model.reaction_term, model.growth_at(middles)

    def step(state: Array, time: float, length: float) -> tuple[Array, Array]:
        rho = state[0].clip(0, 1)
        rates = reaction(rho, middles, time, growth), reaction.slope(rho, middles, time, growth)
        return _step(
            model.law, rates, rho, volumes, links[0] * model.motility_at(faces, time), length
        )

    return step


def _at_start(
    assay: Assay, bins: Pooling, state: Array, middles: Array, volumes: Array
) -> tuple[Array, Array]:
    """The covariance of cells that are scattered at random, and ∂state/∂(the start's bins)."""
    setup = assay.setup
    cells = state * setup.observed([""]).T
    covariance = np.block(
        [
            [np.diag(a * ((k == m) - b) / volumes) for m, b in enumerate(cells)]
            for k, a in enumerate(cells)
        ]
    )
    weights = setup.observed(assay.populations)
    if (system := setup.base.system) and not assay.populations[0]:
        weights[0, : system.count] = system.shares
    error = np.zeros((state.size, bins.starts))
    for k, own in enumerate(weights if bins.starts else ()):
        chosen = np.flatnonzero(bins.population[: bins.starts] == k)
        error[:, chosen] = np.kron(own[:, None], _interpolation(middles, bins.position[chosen]))
    return covariance, error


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
    count = int(
        np.clip(3 * np.ptp(position) / spacing, _FEWEST, max(_MOST // frames.shape[1], _FEWEST))
    )
    edges = np.linspace(position[0], position[-1], count + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    power = setup.base.domain.dimension if setup.axis[0] == "radius" else 1
    volumes = np.diff(edges**power) / power
    frames = np.array([[np.interp(middles, position, own) for own in frame] for frame in frames])
    step = _stepper(setup, values, edges, volumes, power)
    observed = setup.observed(assay.populations)
    rows = [np.flatnonzero(bins.visit == visit) for visit in visits]
    looks = np.array([bins.time[own].mean() for own in rows])
    stops = np.union1d(looks, looks[-1] * np.linspace(0, 1, _STEPS + 1) ** 1.5)
    covariance, error = _at_start(assay, bins, frames[0].clip(0), middles, volumes)
    total = len(bins.visit)
    earlier = np.zeros((len(covariance), total))  # with each bin so far
    response = np.zeros((total, bins.starts))
    counting = np.zeros((total, total))
    measure = np.zeros(total)
    for before, now in zip(np.append(0, stops), stops, strict=False):
        if now > before:
            k, share = divmod(np.interp((before + now) / 2, assay.steps, range(len(frames))), 1)
            state = (1 - share) * frames[int(k)] + share * frames[min(int(k) + 1, len(frames) - 1)]
            forward, added = step(state, (before + now) / 2, now - before)
            covariance = forward @ covariance @ forward.T + added
            error, earlier = forward @ error, forward @ earlier
        for own in (rows[k] for k in np.flatnonzero(looks == now)):
            populations = bins.population[own]
            strips = np.vstack(
                [
                    _strips(bins.position[own][populations == k], edges, volumes)
                    for k in np.unique(populations)
                ]
            )
            measure[own] = strips.sum(axis=1)
            strips /= measure[own, None]
            shares = (observed[populations, :, None] * strips[:, None]).reshape(len(own), -1)
            earlier[:, own] = covariance @ shares.T
            counting[own], response[own] = shares @ earlier, shares @ error
    counting = np.where(np.greater_equal.outer(bins.visit, bins.visit), counting, counting.T)
    return Fluctuations(
        response[bins.starts :], counting * measure.mean(), measure / measure.mean()
    )
