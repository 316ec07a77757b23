"""The automaton, for 64 replicas at once: one bit of each word belongs to each replica.

An attempt picks a site and a neighbour, as in the paper. The paper then moves a cell from the first
to the second with probability w. Here the two exchange their contents with probability w/2. A bond
is picked from either end equally often, so one attempt has the very same transition matrix.

The replicas share their picks, but not their luck: each attempt deals them the 64 equal slices of
[0, 1) in a random order, and a replica exchanges if its number lies below its w/2. Exchanges have
no direction, so the shared picks push no cells the same way. Some correlation remains, and error
bars come from whole groups alone.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from .bits import ALL, NONE, Generator, Word, bernoulli, choose, draw, load, popcount, rotate, store
from .compiling import kernel
from .sites import FREE, RESERVOIR, SPECIAL, WALL, Tables
from .structure import Array

Limits = tuple[Word, ...]


class Counts(NamedTuple):
    """What `evolve` adds up, over the replicas in `lanes` and over the looks that share a slot."""

    profile: Array  # [slot, bin]: cells on free sites
    occupancy: Array  # [frame, site]
    pairs: Array  # [frame, pair]: the first site full, the second, both
    current: Array  # [frame, kind]: the expected inflow per step
    crossed: Array  # [kind]: the net number of cells that came in
    snapshots: Array  # [frame, site]: the first replica, unless this is empty


def limits_of(rates: tuple[float, ...]) -> Limits:
    """Hop probabilities as fractions of 2⁶³."""
    return tuple(np.uint64(int(rate * 2**63)) for rate in rates)


@njit(inline="always")
def _contacts(state: Array, place: Word, offsets: Array, row: Word, way: Word, m: int) -> Limits:
    """The replicas in which at least 1, 2, 3 and 4 of a bond's common neighbours are full."""
    one = two = three = four = NONE
    for k in range(1, m + 1):
        full = state[place + np.uint64(offsets[row, way, k])]
        four |= three & full
        three |= two & full
        two |= one & full
        one |= full
    return one, two, three, four


def _deals() -> Array:
    """For 16 orders of the replicas, and each k: the word of the first k."""
    orders = np.array([np.random.default_rng(k).permutation(64) for k in range(16)], np.uint64)
    return np.pad(np.cumsum(np.uint64(1) << orders, axis=1), ((0, 0), (1, 0)))[:, :64].ravel()


_DEALS = _deals()


@njit(inline="always")
def _accepted(at_least: Limits, limits: Limits, word: Word) -> Word:
    """The replicas that exchange. A random rotation makes each one's slice exactly uniform."""
    order, turn = word & np.uint64(15 << 6), word & np.uint64(63)
    within = word >> np.uint64(6)  # where in its slice; w/2 spans w · 32 slices of 2⁵⁸
    accepted = previous = NONE
    for s in range(len(limits)):
        here = rotate(_DEALS[order + ((limits[s] + within) >> np.uint64(58))], turn)
        accepted ^= (here ^ previous) & (at_least[s - 1] if s else ALL)
        previous = here
    return accepted


@njit(inline="always")
def refill(
    state: Array, tables: Tables, place: Word, row: Word, way: Word, generator: Generator
) -> Generator:
    """Draw afresh the sites of partly full reservoirs that a bond's hop depends on."""
    for k in range(-1, tables.offsets.shape[2]):
        other = place + np.uint64(0 if k < 0 else tables.offsets[row, way, k])
        level = tables.levels[tables.kinds[other]]
        if 0 < level < 1:
            word, generator = bernoulli(level, generator)
            state[other] = word
    return generator


@kernel
def advance(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: Limits,
    attempts: int,
    lanes: Word,
    crossed: Array,
) -> None:
    entries, offsets, kinds, levels = tables
    partly_full = ((levels > 0) & (levels < 1)).any()
    generator, m = load(rng), len(limits) - 1
    for _ in range(attempts):
        word, generator = draw(generator)
        luck, generator = draw(generator)
        site, word = choose(word, len(entries))
        way, word = choose(word, 3 * m)
        entry = np.uint64(entries[site])
        i, row = entry >> np.uint64(8), entry & np.uint64(SPECIAL - 1)
        j = i + np.uint64(offsets[row, way, 0])
        if entry & np.uint64(SPECIAL):
            if kinds[j] == WALL or min(kinds[i], kinds[j]) >= RESERVOIR:
                continue
            if partly_full:
                generator = refill(state, tables, i, row, way, generator)
        a, b = state[i], state[j]
        swap = (a ^ b) & _accepted(_contacts(state, i, offsets, row, way, m), limits, luck)
        if entry & np.uint64(SPECIAL) and kinds[i] != kinds[j]:
            inner, outer = (i, j) if kinds[i] == FREE else (j, i)
            state[inner] ^= swap
            swap &= lanes
            crossed[kinds[outer]] += 2 * popcount(swap & state[outer]) - popcount(swap)
        else:
            state[i], state[j] = a ^ swap, b ^ swap
    store(rng, generator)


@kernel
def fill(state: Array, rng: Array, tables: Tables, density: Array) -> None:
    """Fill each site independently: free ones to `density`, reservoirs to their own."""
    generator = load(rng)
    for site, entry in enumerate(tables.entries):
        kind = tables.kinds[entry >> 8]
        word, generator = bernoulli(
            density[site] if kind == FREE else tables.levels[kind], generator
        )
        state[entry >> 8] = word
    store(rng, generator)


@kernel
def _add_current(
    state: Array, rng: Array, tables: Tables, limits: Limits, lanes: Word, current: Array
) -> None:
    """The inflow per step that the present configuration gives, on average over the next picks."""
    entries, offsets, kinds, _ = tables
    generator, m = load(rng), len(limits) - 1
    for entry in entries:
        i, row = np.uint64(entry >> 8), np.uint64(entry & (SPECIAL - 1))
        if not entry & SPECIAL or kinds[i] < RESERVOIR:
            continue
        for way in range(3 * m):
            j = i + np.uint64(offsets[row, way, 0])
            if kinds[j] == FREE:
                generator = refill(state, tables, i, row, way, generator)
                at_least = _contacts(state, i, offsets, row, way, m)
                previous = 0.0
                for s in range(m + 1):
                    among = lanes & at_least[s - 1] if s else lanes
                    net = popcount(among & state[i]) - popcount(among & state[j])
                    rate = limits[s] / 2.0**63
                    current[kinds[i]] += net * (rate - previous) / (3 * m)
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
) -> None:
    """For each row (attempts, slot, frame) of `plan`: advance, then count. Frame −1 is none."""
    entries = tables.entries
    for attempts, slot, frame in plan:
        advance(state, rng, tables, limits, attempts, lanes, counts.crossed)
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
            _add_current(state, rng, tables, limits, lanes, counts.current[frame])
            for k in range(len(pairs)):
                a = state[entries[pairs[k, 0]] >> 8] & lanes
                b = state[entries[pairs[k, 1]] >> 8] & lanes
                counts.pairs[frame, k, 0] += popcount(a)
                counts.pairs[frame, k, 1] += popcount(b)
                counts.pairs[frame, k, 2] += popcount(a & b)
