"""The kernel for 64 replicas in a medium, with births.

An exchange takes a replica's number from the bottom of [0, 1), as in `kernel.py`, and a birth from
the top, so the two exclude each other. Only sites that are *awake* are picked: those that a cell of
any replica has been on or beside. An attempt on any other would do nothing.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..bits import Word, load, popcount, store
from ..compiling import kernel
from ..disorder import hop_weights
from ..medium import Ground
from ..sites import FREE, RESERVOIR, SPECIAL, WALL, Tables
from ..structure import Array
from .kernel import LAST, Limits, accepted, contacts, dealt, pick, refill

_ASLEEP, _AWAKE, _VISITED = 0, 1, 3
_FEWEST = 4096  # awake sites, since a fixed number of attempts on very few is another process


class Awake(NamedTuple):
    entries: Array  # of the awake sites, and room for the rest
    marks: Array  # for each place
    rows: Array  # for each place: the low byte of its entry
    tally: Array  # how many sites are awake, and the part of an attempt that is owed to them


@kernel
def _visit(place: Word, offsets: Array, kinds: Array, awake: Awake) -> None:
    """Wake a site and its neighbours."""
    entries, marks, rows, tally = awake
    for way in range(-1, offsets.shape[1]):
        other = np.int64(place) + (0 if way < 0 else offsets[rows[place] % SPECIAL, way, 0])
        if marks[other] == _ASLEEP and kinds[other] != WALL:
            entries[int(tally[0])], marks[other] = other << 8 | rows[other], _AWAKE
            tally[0] += 1
    marks[place] = _VISITED


@kernel
def wake(state: Array, tables: Tables, everywhere: bool) -> Awake:
    """The sites on or beside the cells of a `state` and the reservoirs, or all of them."""
    entries, offsets, kinds, levels = tables
    marks, rows = np.zeros(len(kinds), np.uint8), np.zeros(len(kinds), np.uint8)
    tally = np.zeros(34)[16:18]  # on cache lines that no other thread writes
    awake = Awake(np.empty_like(entries), marks, rows, tally)
    for site, entry in enumerate(entries):
        rows[entry >> 8] = entry & 255
        if everywhere or site < _FEWEST:
            awake.entries[site], marks[entry >> 8], tally[0] = entry, _AWAKE, site + 1
    for entry in entries:
        if state[entry >> 8] or levels[kinds[entry >> 8]]:
            _visit(np.uint64(entry >> 8), offsets, kinds, awake)
    return awake


@njit(inline="always")
def _fixed(probability: float, bits: int) -> Word:
    return np.uint64(np.int64(probability * 2.0**bits))


@kernel
def advance_in_medium(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: Limits,
    attempts: int,
    lanes: Word,
    crossed: Array,
    ground: Ground,
    awake: Awake,
) -> None:
    """As long as it takes to make so many `attempts` on the whole lattice."""
    everything, offsets, kinds, levels = tables
    rates, share, weight, deformation, key, vectors = ground
    entries, marks, _, tally = awake
    partly_full = ((levels > 0) & (levels < 1)).any()
    disordered, count = deformation > 0 or (share > 0 and weight != 1), int(tally[0])
    generator, m, left = load(rng), len(limits) - 1, tally[1] + attempts * (count / len(everything))
    while left >= 0.5:
        left -= 1
        special, i, j, row, way, luck, generator = pick(entries, count, offsets, m, generator)
        if special:
            if kinds[j] == WALL or min(kinds[i], kinds[j]) >= RESERVOIR:
                continue
            if partly_full:
                generator = refill(state, tables, i, row, way, generator)
        a, b, at_least = state[i], state[j], contacts(state, i, offsets, row, way, m)
        motility = 1 / (np.float64(rates[i, 0]) + rates[j, 0])
        if disordered:
            kind = row & np.uint64(len(vectors) - 1)
            bond = vectors[kind, way, 0], vectors[kind, way, 1], vectors[kind, way, 2]
            there, back = hop_weights(i, j, bond, m > 2, key, share, weight, deformation)
            swap = a & ~b & accepted(at_least, limits, luck, 32, _fixed(motility * there, 32))
            swap |= b & ~a & accepted(at_least, limits, luck, 32, _fixed(motility * back, 32))
        else:
            swap = (a ^ b) & accepted(at_least, limits, luck, 32, _fixed(motility, 32))
        born = np.uint64(0)
        if min(rates[i, 1], rates[j, 1]) >= 0:
            born = a & dealt(LAST, _fixed(rates[i, 1], 62) << np.uint64(1), luck)
            born |= b & dealt(LAST, _fixed(rates[j, 1], 62) << np.uint64(1), luck)
        if special and kinds[i] != kinds[j]:
            inner, outer = (i, j) if kinds[i] == FREE else (j, i)
            state[inner] = state[inner] ^ swap | born
            moved = swap & lanes
            crossed[kinds[outer]] += 2 * popcount(moved & state[outer]) - popcount(moved)
        else:
            state[i], state[j] = a ^ swap | born, b ^ swap | born
        if (marks[i] & marks[j] != _VISITED) & (swap | born != 0):
            _visit(i, offsets, kinds, awake)
            _visit(j, offsets, kinds, awake)
            left, count = left * (tally[0] / count), int(tally[0])
    tally[1] = left
    store(rng, generator)
