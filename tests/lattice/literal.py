"""The rule with births as a literal loop, on neighbours that are found from positions alone."""

import numpy as np
from numba import njit
from scipy.spatial import cKDTree


def neighbours(sites):
    """[site, direction]: a neighbour, then those in common with it; −1 for none."""
    points, dim = sites.points, sites.points.shape[1]
    torus = np.where(sites.periodic, sites.size, sites.size + 10)
    tree = cKDTree((points + 5) % torus, boxsize=torus)
    around = [set(near) - {i} for i, near in enumerate(tree.query_ball_point(tree.data, 1.01))]
    table = np.full((len(points), 6 * (dim - 1), 2 * dim - 1), -1, np.int32)
    for i, near in enumerate(around):
        for way, j in enumerate(near):
            common = list(near & around[j])
            table[i, way, : 1 + len(common)] = j, *common
    return table


@njit(nogil=True)
def _run(full, table, p, growth, attempts, rng):
    count, z, _ = table.shape
    for _ in range(attempts):
        pick = int(rng.random() * count * z)
        i, way = pick // z, pick % z
        if not full[i] or table[i, way, 0] < 0 or full[table[i, way, 0]]:
            continue
        contact, luck = False, rng.random()
        for k in range(1, table.shape[2]):
            contact |= full[table[i, way, k]]
        if luck < growth + (p if contact else 1 - p):
            full[i], full[table[i, way, 0]] = luck < growth, True


def replicas(table, p, growth, start, times, count, seed):
    """[replica, time, site]. The last entry of `full` stays empty, and stands for no site."""
    rng, found = np.random.default_rng(seed), np.empty((count, len(times), len(start)), bool)
    for frames in found:
        full = np.append(rng.random(len(start)) < start, False)
        for frame, steps in zip(frames, np.diff(times, prepend=0), strict=True):
            _run(full, table, p, growth, steps * len(start), rng)
            frame[:] = full[:-1]
    return found


@njit(nogil=True)
def _go_or_grow(kind, table, p, growth, switching, attempts, rng):
    count, z, _ = table.shape
    for _ in range(attempts):
        pick = int(rng.random() * count * z)
        i, way = pick // z, pick % z
        if not kind[i]:
            continue
        j, luck = table[i, way, 0], rng.random()
        if luck > 1 - switching:
            kind[i] = 3 - kind[i]
        elif j >= 0 and not kind[j]:
            contact = False
            for k in range(1, table.shape[2]):
                contact |= kind[table[i, way, k]] > 0
            if kind[i] == 1 and luck < (p if contact else 1 - p):
                kind[i], kind[j] = 0, 1
            elif kind[i] == 2 and luck < growth:
                kind[j] = 2


def go_or_grow(table, p, growth, switching, start, steps, count, seed):
    """[replica, site]: 1 for a cell that hops, and 2 for one that divides. Both have `start`."""
    rng, found = np.random.default_rng(seed), np.empty((count, len(start)), np.uint8)
    for row in found:
        luck = rng.random(len(start))
        kind = np.append(1 * (luck < 2 * start) + (luck < start), 0).astype(np.uint8)
        _go_or_grow(kind, table, p, growth, switching, steps * len(start), rng)
        row[:] = kind[:-1]
    return found
