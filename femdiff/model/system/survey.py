"""What a solver must know of a system before it steps: its sizes, its speeds and its rest."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from mpi4py import MPI

from meshes import Domain, InputError
from meshes.domain import named
from meshes.parallel import Array, allreduce, largest, raise_on_all_ranks

from ..derivatives import derivative
from ..fields import probes
from ..formulas import AXES, Formula
from ..kinetics import Kinetics, growth_range, may_differ_from_zero
from ..terms import HUGE
from .equations import REACTIONS, Source, System
from .guards import guarded, singular_in, within_bounds
from .starts import own_start

_SAMPLES = 1024
_TRACE = 1e-100  # stands for none, where a formula may have only a limit

Values = dict[str, Array | float]


@dataclass(frozen=True, kw_only=True)
class SystemKinetics(Kinetics):
    """`has_source` tells of the populations alone.

    Attributes:
        scales: a typical value of each field.
        rest: each field's value in tissue that the cells have not reached, if the system stays so
            there. Otherwise it is None.
        peaks: the largest diffusivity of each field.
    """

    scales: Array
    rest: Array | None
    peaks: Array


def _known_heights(system: System, domain: Domain, times: Sequence[float]) -> Array:
    """The most that each field has in its start or on a boundary; 1 for a population."""
    heights = np.ones(len(system.names))
    for k in range(system.count, len(heights)):
        heights[k] = largest(domain.comm, own_start(system, k, domain))
    for each in (each for each in system.held if each.field >= system.count):
        points = probes(domain, 128, named(domain.boundaries, each.boundary.name, "boundary"))
        values = [each.boundary.density(points, time).max(initial=0) for time in times]
        heights[each.field] = max(heights[each.field], *values)
    return heights


def _states(system: System, domain: Domain, heights: Array) -> Values:
    """Pure and mixed populations from empty to full, with each substance up to its height."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(system.count), _SAMPLES)
    shares[::2] = np.eye(system.count)[shares[::2].argmax(axis=1)]
    total = rng.choice([0, 0, 0.25, 0.5, 0.75, 1], _SAMPLES)
    levels = rng.choice([0, 0.25, 0.5, 0.75, 1, 1], (_SAMPLES, len(system.substances)))
    fields = np.hstack([shares * total[:, None], levels]).clip(_TRACE) * heights.clip(_TRACE)
    points = rng.choice(probes(domain, 128), _SAMPLES)
    values: Values = {**system.numbers, "rho": fields[:, : system.count].sum(axis=1)}
    values.update(zip(system.names, fields.T, strict=True))
    values.update(zip(AXES, points.T, strict=False))
    return values


def _sampled(system: System, key: str, formula: Formula, values: Values, least: float) -> Array:
    found = within_bounds(formula, tuple(system.names)).evaluate(values)
    found = np.broadcast_to(found, _SAMPLES)
    rounding = 1e-12 * np.abs(np.nan_to_num(found)).max()
    is_sound = (found >= least - rounding) & (found < HUGE)
    if not is_sound.all():
        k = np.argmin(is_sound)
        names = sorted(formula.names - system.numbers.keys())
        at = {name: np.broadcast_to(values[name], _SAMPLES)[k] for name in names}
        state = ", ".join(f"{name} = {x if abs(x) > 1e-90 else 0:.3g}" for name, x in at.items())
        remedy = "must be finite" if least else "must be finite and not negative. Use max(…, 0)"
        raise InputError(f"{key} is {found[k]:.3g} at {state or 'all places'}. It {remedy}.")
    return found


def _own_slope(system: System, source: Source) -> Formula:
    """The derivative of a reaction in its own field."""
    (k,) = source.changes
    names = {system.names[k], "rho"} if k < system.count else {system.names[k]}
    slope = sum((derivative(source.formula, name) for name in sorted(names)), Formula(0.0))
    return guarded(slope, source.formula, tuple(system.names))


def _without_cells(system: System) -> dict[str, float]:
    return system.numbers | dict.fromkeys(["rho", *system.names[: system.count]], 0.0)


def _rest(system: System) -> Array | None:
    initials = [each.initial for each in system.substances]
    if not all(isinstance(initial, Real) for initial in initials):
        return None
    rest = np.array([*[0.0] * system.count, *initials], dtype=float)
    known = _without_cells(system) | dict(zip(system.names, rest.tolist(), strict=True))
    if any(may_differ_from_zero(source.formula, known) for source in system.sources):
        return None
    for each in (each for each in system.held if each.field >= system.count):
        boundary = each.boundary
        if not boundary.is_plain or boundary.density(np.zeros((1, 3)), 0.0) != rest[each.field]:
            return None
    return rest


def _scales(
    system: System, domain: Domain, heights: Array, moments: list[Values], end: float
) -> Array:
    """A substance that starts from nothing gathers what its sources supply, until it decays.

    One may be made of another, so this is repeated.
    """
    scales = heights.copy()
    width = np.ptp(domain.extent, axis=0).max()
    for _ in range(np.count_nonzero(heights == 0)):
        states = _states(system, domain, scales)
        supplies = np.zeros(len(scales))
        decays = np.full(len(scales), 1 / end if math.isfinite(end) else 1)
        for source, now in itertools.product(system.sources, moments):
            if scales[k := min(source.changes)]:
                continue
            found = _sampled(system, source.key, source.formula, states | now, -HUGE).max(initial=0)
            supplies[k] = max(supplies[k], found / (width if source.boundary else 1))
            if not source.boundary:
                decays[k] = max(
                    decays[k], -np.max(_own_slope(system, source).evaluate(states | now))
                )
        scales = np.where((scales == 0) & (supplies > 1e20 * _TRACE), supplies / decays, scales)
    return scales


def survey_system(system: System, domain: Domain, times: Sequence[float], end: float) -> Kinetics:
    """From samples of the fields, the place and r, at these times. Collective."""
    has_field = system.uses_growth and "growth" not in system.numbers
    growths = (
        growth_range(system.model, domain) if has_field else [system.numbers.get("growth", 0.0)]
    )
    moments: list[Values] = [{"t": t, "growth": r} for t, r in itertools.product(times, growths)]
    heights = _known_heights(system, domain, times)
    scales = _scales(system, domain, heights, moments, end)
    known, states = (_states(system, domain, each) for each in (heights, scales))
    reactions = [source for source in system.sources if source.account == REACTIONS]
    slopes = [_own_slope(system, source) for source in reactions]
    ahead = _without_cells(system) | dict(zip(AXES, domain.points.T, strict=False))
    ahead |= dict(zip(system.names[system.count :], scales[system.count :], strict=True))
    fastest = 0.0
    motilities = np.zeros(system.count)
    with raise_on_all_ranks(domain.comm):
        for now in moments:
            for key, rate in system.rates.items():
                _sampled(system, key, rate, known | now, 0)
            for source in system.sources:
                _sampled(system, source.key, source.formula, known | now, -HUGE)
            for k, motility in enumerate(system.motilities):
                if motility:
                    motilities[k] = np.nanmax(
                        motility.evaluate(states | now), initial=motilities[k]
                    )
            for slope, values in itertools.product(slopes, (states, ahead)):
                fastest = np.max(slope.evaluate(values | now), initial=fastest)
    fastest = float(allreduce(domain.comm, fastest, MPI.MAX))
    if not math.isfinite(fastest):
        raise InputError("A reaction has a slope that is not finite. Check its sizes.")
    peaks = [*(motilities * [law.peak for law in system.laws])]
    peaks += [each.diffusivity for each in system.substances]
    of_cells = [source for source in system.sources if min(source.changes) < system.count]
    cells = ["rho", *system.names[: system.count]]
    return SystemKinetics(
        fastest,
        fastest,
        fastest,
        has_source=any(may_differ_from_zero(s.formula, _without_cells(system)) for s in of_cells),
        is_singular=any(singular_in(s.formula, cells) for s in of_cells if s in reactions),
        scales=np.where(scales > 0, scales, 1),
        rest=_rest(system),
        peaks=np.array(peaks),
    )
