"""How noise travels with the density: the linear noise approximation.

A small departure δ from the solution ρ(x, t) follows

    ∂δ/∂t = div grad (D(ρ) δ) + δ ∂f/∂ρ + div(√(2 D χ) ξ) + √|f| η,    χ = ρ (1 − ρ),

where ξ and η are the white noises of hops and of births. The first two terms carry an error of the
start forward. All four give the covariance of cell counts in one well, up to a factor 1/capacity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import exprel

from meshes.parallel import Array

from ...model.laws import Law
from ...model.system.equations import System
from ...results.fit import Values
from .assay import Assay, Start
from .pooling import Pooling
from .setup import Setup
from .system_noise import FiniteVolumes
from .volumes import ControlVolumes, control_volumes

_STEPS = 16  # of time, besides the table's
Propagator = Callable[[Array, float, float], tuple[Array, Array]]  # of a state, a time and a length


class Fluctuations(NamedTuple):
    response: Array  # [later bin, start's bin]: ∂ρ/∂ρ₀
    counting: Array  # [bin, bin]: a covariance
    measure: Array  # of each bin, over the mean


def _stepper(setup: Setup, values: Values, volumes: ControlVolumes) -> Propagator:
    model = setup.model(values)
    middles = volumes.middles
    links = volumes.links.copy()
    if model.names:
        system = System(model, setup.base.fixed)
        if not model.motility_is_on_edges:
            links[: system.count] *= model.motility_at(volumes.faces, 0.0)
        dimension = setup.base.domain.dimension
        return FiniteVolumes(system, dimension, middles, volumes.measures, links).step
    reaction = model.reaction_term
    growth = model.growth_at(middles)

    def step(state: Array, time: float, length: float) -> tuple[Array, Array]:
        rho = state[0].clip(0, 1)
        rates = reaction(rho, middles, time, growth), reaction.slope(rho, middles, time, growth)
        own = links[0] * model.motility_at(volumes.faces, time)
        return _step(model.law, rates, rho, volumes, own, length)

    return step


def _at_start(assay: Assay, bins: Pooling, volumes: ControlVolumes) -> tuple[Array, Array]:
    """The covariance of cells that are scattered at random, and ∂state/∂(the start's bins)."""
    setup = assay.setup
    state = volumes.states[0].clip(0)
    cells = state * setup.observed([""]).T
    covariance = np.block(
        [
            [np.diag(a * ((k == m) - b) / volumes.measures) for m, b in enumerate(cells)]
            for k, a in enumerate(cells)
        ]
    )
    weights = setup.observed(assay.populations)
    if (system := setup.base.system) and not assay.populations[0]:
        weights[0, : system.count] = system.shares
    error = np.zeros((state.size, bins.starts))
    for k, own in enumerate(weights if bins.starts else ()):
        chosen = np.flatnonzero(bins.population[: bins.starts] == k)
        error[:, chosen] = np.kron(own[:, None], volumes.from_bins(bins.points[chosen]))
    return covariance, error


def _step(
    law: Law,
    reaction: tuple[Array, Array],
    rho: Array,
    volumes: ControlVolumes,
    links: Array,
    length: float,
) -> tuple[Array, Array]:
    """The propagator of one step at the density `rho`, and the covariance that it adds.

    The `reaction` is f and ∂f/∂ρ there.
    """
    births, growth = reaction
    d = np.maximum(law(rho), 1e-4 * law.peak)
    chi = rho * (1 - rho)
    measures = volumes.measures
    incidence = sparse.csr_array(volumes.incidence)
    scale = np.sqrt(d * measures)
    scaled = incidence * (scale / measures)
    rates, modes = np.linalg.eigh(np.diag(growth) - (scaled.T * links @ scaled).toarray())
    out = modes / scale[:, None]
    back = modes.T * scale
    beside = abs(incidence)
    strength = 2 * (beside @ (d * chi)) / beside.sum(axis=1)
    noise = incidence.T * (links * strength) @ incidence + sparse.diags_array(
        abs(births) * measures
    )
    source = (back / measures) @ (noise @ (back / measures).T)
    source *= length * exprel(np.add.outer(rates, rates) * length)
    return (out * np.exp(rates * length)) @ back, out @ source @ out.T


def fluctuations(assay: Assay, bins: Pooling, values: Values, start: Start | None) -> Fluctuations:
    """About the solution for these `values`, from that `start`."""
    setup = assay.setup
    visits = np.unique(bins.visit)
    volumes = control_volumes(assay, bins, values, start)
    frames = volumes.states
    step = _stepper(setup, values, volumes)
    observed = setup.observed(assay.populations)
    rows = [np.flatnonzero(bins.visit == visit) for visit in visits]
    looks = np.array([bins.time[own].mean() for own in rows])
    stops = np.union1d(looks, looks[-1] * np.linspace(0, 1, _STEPS + 1) ** 1.5)
    covariance, error = _at_start(assay, bins, volumes)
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
                    volumes.shared_with(bins.points[own][populations == k])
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
