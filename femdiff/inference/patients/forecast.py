"""The tumour after the last scan, from runs with parameters drawn from the posterior."""

import numpy as np
from mpi4py import MPI
from scipy import ndimage, stats

from meshes.domain import Sampler
from meshes.parallel import Array, allreduce

from ...model.frame import Frame
from ...model.march import saves
from ...model.snapshot import Snapshot
from ...notices import Notice, notice
from ...results.calibration import Forecast
from ...results.measures import column
from ...runs.measures import measure
from ...runs.progress import Progress
from ...solver.simulation import Simulation
from ...solver.workspace import Workspace
from .history import History, Trial
from .posterior import Posterior

_MEMBERS, _TIMES = 32, 8
_Last = tuple[Array, Array, Array | None, float]  # nodes, ρ there, any cavity, and the threshold


def _member(
    trial: Trial, visits: Array, workspace: Workspace
) -> tuple[list[list[float]], list[Frame], _Last]:
    """The volumes within both outlines at each saved time, the states at `visits`, and the last.

    `visits` flags the saved times that are a scan's.
    """
    volumes: list[list[float]] = []
    frames: list[Frame] = []
    levels = list(trial.levels.values())
    with Simulation(trial.problem, Snapshot(trial.start), workspace) as run:
        for k, _ in enumerate(saves(run)):
            row = measure(run, levels)
            volumes.append([row[column("volume", level)] for level in levels])
            frame = run.frame()
            if visits[k]:
                frames.append(frame)
    nodes = np.flatnonzero(frame.density > 1e-3 * levels[0])
    last = nodes, frame.density[nodes].astype(np.float32), frame.cavity, levels[0]
    return volumes, frames, last


def _probability(history: History, members: list[_Last], blur: float) -> Array:
    """The share of the members that reach each voxel, blurred by the outlines' own error."""
    domain = history.problem.domain
    assert domain.tissue
    scan, reached = domain.tissue.scan, np.zeros(len(domain.points), dtype=bool)
    for nodes, density, _, level in members:
        reached[nodes[density >= level]] = True
    indices, image = scan.indices(domain.points[reached]), np.zeros(scan.shape, np.float32)
    room = (3 * blur + 2 * domain.spacing) / scan.voxel_size
    low = allreduce(domain.comm, indices.min(axis=0, initial=np.inf), MPI.MIN) - room
    high = allreduce(domain.comm, indices.max(axis=0, initial=-np.inf), MPI.MAX) + room
    if np.isinf(low).any():
        return image
    first = np.maximum(low, 0).astype(int)
    box = tuple(map(slice, first, high.astype(int) + 2))
    tissue = scan.data[box]
    sampler = Sampler(domain, scan.centers(np.argwhere(tissue) + first))
    shares, counted = np.zeros((2, *tissue.shape))
    for nodes, values, cavity, level in members:
        density = np.zeros(len(reached))
        density[nodes] = values
        shares[tissue] += np.nan_to_num(Frame(density, cavity).at(sampler)) >= level
        counted[tissue] += sampler.inside & (True if cavity is None else ~sampler.in_cells(cavity))
    # Tissue that the mesh leaves out takes after its neighbours, and a cavity stays empty.
    kept = np.zeros(tissue.shape)
    kept[tissue] = np.where(sampler.inside, counted[tissue] / len(members), 1)
    width = np.maximum(blur, domain.spacing / 4) / scan.voxel_size
    shares, counted = (
        ndimage.gaussian_filter(v, width, mode="constant") for v in (shares, counted)
    )
    image[box] = kept * shares / np.maximum(counted, 1e-9)
    return image.clip(0, 1)


def forecast(
    history: History, found: Posterior, end: float, display: Progress
) -> tuple[Forecast, list[Notice]]:
    """To `end`, which like the times of the result counts from the first scan; and any warning."""
    visits, level = [visit.time for visit in history.scored], len(history.meshes) - 1
    times = np.union1d(visits, np.linspace(visits[-1], end, _TIMES + 1))
    rows, members, narrowed = [], [], 0
    for k, unknowns in enumerate(found.draws(_MEMBERS)):
        # Where the scans leave a long curved valley, a normal draw lands on its side.
        for share in 0.5 ** np.arange(4):
            trial = history.trial(
                level, found.mean + share * (unknowns - found.mean), times.tolist()
            )
            volumes, frames, last = _member(trial, np.isin(times, visits), history.workspace)
            if found.allows(history.sharp_shifts(trial, frames)):
                break
        narrowed += share < 1
        rows.append(volumes)
        members.append(last)
        display.update((k + 1) / _MEMBERS, f"forecast {k + 1} of {_MEMBERS}")
    # Radii are nearly normal, and 32 runs tell their deviation better than their 2.5% tails.
    radii = np.cbrt(rows)
    reach = stats.norm.ppf(0.975) * radii.std(axis=0)
    bands = np.maximum(radii.mean(axis=0) + np.multiply.outer([-1, 0, 1], reach), 0) ** 3
    parts = {name: bands[..., k] for k, name in enumerate(("tumour", "core"))}
    warnings = [notice("narrow-bands")] if narrowed > _MEMBERS / 10 else []
    return Forecast(times, parts, _probability(history, members, found.misfit)), warnings
