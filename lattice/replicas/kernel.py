"""The automaton, for 64 replicas at once: one bit of each word belongs to each replica.

An attempt picks a site and a neighbour, as in the paper. The paper then moves a cell from the first
to the second with probability w. Here the two exchange their contents with probability w/2. A bond
is picked from either end equally often, so one attempt has the very same transition matrix.

The replicas share their picks, but not their luck: each attempt deals them the 64 equal slices of
[0, 1) in a random order, and a replica exchanges if its number lies below its w/2. Exchanges have
no direction, so the shared picks push no cells the same way. Some correlation remains, and error
bars come from whole groups alone.
"""

import numpy as np
from numba import njit

from ..bits import (
    ALL,
    NONE,
    Generator,
    Word,
    bernoulli,
    choose,
    draw,
    load,
    popcount,
    rotate,
    store,
)
from ..compiling import kernel
from ..sites import FREE, RESERVOIR, SPECIAL, WALL, Tables
from ..structure import Array

Limits = tuple[Word, ...]


def limits_of(rates: tuple[float, ...]) -> Limits:
    """Hop probabilities as fractions of 2⁶³."""
    return tuple(np.uint64(int(rate * 2**63)) for rate in rates)


@njit(inline="always")
def contacts(state: Array, place: Word, offsets: Array, row: Word, way: Word, m: int) -> Limits:
    """The replicas in which at least 1, 2, 3 and 4 of a bond's common neighbours are full."""
    one = two = three = four = NONE
    for k in range(1, m + 1):
        full = state[place + np.uint64(offsets[row, way, k])]
        four |= three & full
        three |= two & full
        two |= one & full
        one |= full
    return one, two, three, four


def _deals(direction: int) -> Array:
    """For 16 orders of the replicas, and each k: the word of the first k, or of the last."""
    orders = np.array([np.random.default_rng(k).permutation(64) for k in range(16)], np.uint64)
    words = np.cumsum(np.uint64(1) << orders[:, ::direction], axis=1)
    return np.pad(words, ((0, 0), (1, 0)))[:, :64].ravel()


FIRST, LAST = _deals(1), _deals(-1)


@njit(inline="always")
def dealt(deals: Array, limit: Word, luck: Word) -> Word:
    """Each replica with the probability limit / 2⁶⁴, which a random rotation makes exact."""
    order, turn = luck & np.uint64(15 << 6), luck & np.uint64(63)
    within = luck >> np.uint64(6)  # where in its slice; w/2 spans w · 32 slices of 2⁵⁸
    return rotate(deals[order + ((limit + within) >> np.uint64(58))], turn)


@njit(inline="always")
def accepted(at_least: Limits, limits: Limits, luck: Word, shift: int, factor: Word) -> Word:
    """The replicas that exchange, with all probabilities times factor / 2^shift."""
    chosen = previous = NONE
    for s in range(len(limits)):
        here = dealt(FIRST, (limits[s] >> np.uint64(shift)) * np.uint64(factor), luck)
        chosen ^= (here ^ previous) & (at_least[s - 1] if s else ALL)
        previous = here
    return chosen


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


@njit(inline="always")
def pick(
    entries: Array, count: int, offsets: Array, m: int, generator: Generator
) -> tuple[Word, Word, Word, Word, Word, Word, Generator]:
    """One of the first `count` sites and a neighbour, and the luck of an attempt on their bond.

    Returns whether the site is beside a wall or a reservoir, the two places, the bond's row and way
    in `offsets`, the luck, and the generator.
    """
    word, generator = draw(generator)
    luck, generator = draw(generator)
    site, word = choose(word, count)
    way, word = choose(word, 3 * m)
    entry = np.uint64(entries[site])
    i, row = entry >> np.uint64(8), entry & np.uint64(SPECIAL - 1)
    j = i + np.uint64(offsets[row, way, 0])
    return entry & np.uint64(SPECIAL), i, j, row, way, luck, generator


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
        special, i, j, row, way, luck, generator = pick(
            entries, len(entries), offsets, m, generator
        )
        if special:
            if kinds[j] == WALL or min(kinds[i], kinds[j]) >= RESERVOIR:
                continue
            if partly_full:
                generator = refill(state, tables, i, row, way, generator)
        a, b = state[i], state[j]
        swap = (a ^ b) & accepted(contacts(state, i, offsets, row, way, m), limits, luck, 0, 1)
        if special and kinds[i] != kinds[j]:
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
def thin(state: Array, rng: Array, tables: Tables, survival: Array) -> None:
    """Let each cell on a free site live on with its probability."""
    entries, _, kinds, _ = tables
    generator = load(rng)
    for site, entry in enumerate(entries):
        if state[entry >> 8] and kinds[entry >> 8] == FREE:
            word, generator = bernoulli(survival[site], generator)
            state[entry >> 8] &= word
    store(rng, generator)
