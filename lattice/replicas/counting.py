"""The kernel that runs 64 replicas through a plan, and counts their cells and currents."""

from typing import NamedTuple

import numpy as np

from ..bits import Word, load, popcount, store
from ..compiling import kernel
from ..disorder import hop_weights
from ..medium import Ground
from ..sites import FREE, RESERVOIR, SPECIAL, Tables
from ..structure import Array
from .growing import Awake, advance_in_medium
from .kernel import Limits, advance, contacts, refill


class Counts(NamedTuple):
    """What `evolve` adds up, over the replicas in `lanes` and over the looks that share a slot."""

    profile: Array  # [slot, bin]: cells on free sites
    occupancy: Array  # [frame, site]
    pairs: Array  # [frame, pair]: the first site full, the second, both
    current: Array  # [frame, kind]: the expected inflow per N attempts
    crossed: Array  # [kind]: the net number of cells that hopped in
    snapshots: Array  # [frame, site]: the first replica, unless this is empty


@kernel
def _add_current(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: Limits,
    lanes: Word,
    current: Array,
    ground: Ground | None,
) -> None:
    """The inflow that the present configuration gives, on average over the next picks."""
    entries, offsets, kinds, _ = tables
    generator, m = load(rng), len(limits) - 1
    for entry in entries:
        i, row = np.uint64(entry >> 8), np.uint64(entry & (SPECIAL - 1))
        if not entry & SPECIAL or kinds[i] < RESERVOIR:
            continue
        for way in range(3 * m):
            j = i + np.uint64(offsets[row, way, 0])
            if kinds[j] != FREE:
                continue
            generator = refill(state, tables, i, row, way, generator)
            at_least = contacts(state, i, offsets, row, way, m)
            previous, there, back, motility = 0.0, 1.0, 1.0, 1.0
            if ground is not None:
                rates, share, weight, deformation, key, vectors = ground
                x, y, z = vectors[np.int64(row) % len(vectors), way]
                there, back = hop_weights(i, j, (x, y, z), m > 2, key, share, weight, deformation)
                motility = 1 / (np.float64(rates[i, 0]) + rates[j, 0])
            for s in range(m + 1):
                among = (state[i] ^ state[j]) & (lanes & at_least[s - 1] if s else lanes)
                net = there * popcount(among & state[i]) - back * popcount(among & state[j])
                rate = limits[s] / 2.0**63
                current[kinds[i]] += motility * net * (rate - previous) / (3 * m)
                previous = rate
    store(rng, generator)


@kernel
def evolve(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: Limits,
    lanes: Word,
    plan: Array,
    bins: Array,
    pairs: Array,
    counts: Counts,
    ground: Ground | None,
    awake: Awake | None,
) -> None:
    """For each row (attempts, slot, frame) of `plan`: advance, then count. −1 stands for none."""
    entries = tables.entries
    for attempts, slot, frame in plan:
        if ground is None:
            advance(state, rng, tables, limits, attempts, lanes, counts.crossed)
        if awake is not None:
            crossed = counts.crossed
            advance_in_medium(state, rng, tables, limits, attempts, lanes, crossed, ground, awake)
        if slot < 0:
            continue
        for site in range(len(entries)):
            word = state[entries[site] >> 8]
            cells = popcount(word & lanes)
            if bins[site] >= 0:
                counts.profile[slot, bins[site]] += cells
            if frame >= 0:
                counts.occupancy[frame, site] += cells
                if len(counts.snapshots):
                    counts.snapshots[frame, site] = word & np.uint64(1)
        if frame >= 0:
            _add_current(state, rng, tables, limits, lanes, counts.current[frame], ground)
            for k in range(len(pairs)):
                a = state[entries[pairs[k, 0]] >> 8] & lanes
                b = state[entries[pairs[k, 1]] >> 8] & lanes
                counts.pairs[frame, k, 0] += popcount(a)
                counts.pairs[frame, k, 1] += popcount(b)
                counts.pairs[frame, k, 2] += popcount(a & b)
