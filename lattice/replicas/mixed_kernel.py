"""The kernel for 64 replicas with several kinds of cell.

A place has a word for each kind, and before those one for a cell of any kind. As in `kernel.py`, an
attempt deals each replica a number in [0, 1). A hop takes it from the bottom. A birth, and then
each transition of the picked site's cell, takes it from the top. So they exclude each other.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..bits import ALL, NONE, Generator, Word, bernoulli, load, popcount, store
from ..compiling import kernel
from ..sites import FREE, RESERVOIR, SPECIAL, WALL, Tables
from ..structure import Array
from .kernel import LAST, Limits, accepted, contacts, dealt, pick


class Mixture(NamedTuple):
    """Populations as the kernel reads them, with all rates divided by some pace."""

    slowness: Array  # [place, population]: 1/2κ
    births: Array  # [place, population]: r/2, as a fraction of 2⁶⁴
    turns: Array  # [place, transition]: the rate, likewise
    ends: Array  # [transition]: the populations that it leaves and joins; −1 for none
    levels: Array  # [kind of place, population]: the densities of the reservoirs
    open: Array  # [place]: a word of ones, or of zeros where no cell may enter


@njit(inline="always")
def _draw_site(state: Array, place: Word, densities: Array, generator: Generator) -> Generator:
    """Give each replica a cell of one kind, or none, with those probabilities."""
    full = NONE
    room = 1.0
    for k in range(len(densities)):
        chance = 1.0 if densities[k] > room - 1e-12 else densities[k] / room
        word, generator = bernoulli(chance if densities[k] else 0.0, generator)
        state[place, 1 + k] = word & ~full
        full |= word
        room -= densities[k]
    state[place, 0] = full
    return generator


@kernel
def fill(state: Array, rng: Array, tables: Tables, levels: Array, densities: Array) -> None:
    """Fill each site independently: free ones to their `densities`, reservoirs to their own."""
    generator = load(rng)
    for site, entry in enumerate(tables.entries):
        kind = tables.kinds[entry >> 8]
        own = densities[site] if kind == FREE else levels[kind]
        generator = _draw_site(state, entry >> 8, own, generator)
    store(rng, generator)


@kernel
def _refill(
    state: Array, tables: Tables, levels: Array, i: Word, row: Word, way: Word, generator: Generator
) -> Generator:
    """Draw afresh the sites of reservoirs that a bond's hop depends on."""
    for k in range(-1, tables.offsets.shape[2]):
        other = i + np.uint64(0 if k < 0 else tables.offsets[row, way, k])
        if tables.kinds[other] >= RESERVOIR:
            generator = _draw_site(state, other, levels[tables.kinds[other]], generator)
    return generator


@njit(inline="always")
def _turn(state: Array, i: Word, mixture: Mixture, top: Word, luck: Word) -> None:
    """The transitions at a site. They have the numbers below the `top`, which births have."""
    taken = dealt(LAST, top, luck)
    for k in range(len(mixture.ends)):
        source, target = mixture.ends[k, 0], mixture.ends[k, 1]
        top += mixture.turns[i, k]
        reached = dealt(LAST, top, luck)
        turning = state[i, 1 + source] & reached & ~taken
        state[i, 1 + source] ^= turning
        state[i, 1 + target] ^= turning  # which empties the site if there is no target
        taken = reached


@kernel
def advance(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: tuple[Limits, ...],
    mixture: Mixture,
    attempts: int,
) -> None:
    entries, offsets, kinds, _ = tables
    slowness, births, _, ends, levels, admits = mixture
    full = state[:, 0]
    most_births = births.max()
    generator = load(rng)
    m = len(limits[0]) - 1
    for _ in range(attempts):
        special, i, j, row, way, luck, generator = pick(
            entries, len(entries), offsets, m, generator
        )
        is_open = True
        if special:
            is_open = kinds[j] != WALL and min(kinds[i], kinds[j]) < RESERVOIR
            if is_open and len(levels) > RESERVOIR:
                generator = _refill(state, tables, levels, i, row, way, generator)
        empty_i = ~full[i]
        empty_j = ~full[j]
        if is_open and empty_i != empty_j:
            empty_i &= admits[i]
            empty_j &= admits[j]
            at_least = contacts(full, i, offsets, row, way, m)
            changed_i = changed_j = NONE
            for k in range(len(limits)):
                a, b = state[i, 1 + k] & empty_j, state[j, 1 + k] & empty_i
                motility = np.int64(2.0**32 / (np.float64(slowness[i, k]) + slowness[j, k]))
                hop = (a | b) & accepted(at_least, limits[k], luck, 32, np.uint64(motility))
                on_i = on_j = hop
                if most_births:
                    on_j |= a & dealt(LAST, births[i, k], luck)
                    on_i |= b & dealt(LAST, births[j, k], luck)
                state[i, 1 + k] ^= on_i
                state[j, 1 + k] ^= on_j
                changed_i |= on_i
                changed_j |= on_j
            full[i] ^= changed_i
            full[j] ^= changed_j
        if len(ends):
            _turn(state, i, mixture, most_births, luck)
    store(rng, generator)


@kernel
def thin(state: Array, rng: Array, tables: Tables, survival: Array, into: int) -> None:
    """By the `survival` on [site, population]. The others join `into`, or for −1 are gone."""
    generator = load(rng)
    for site, entry in enumerate(tables.entries):
        i = entry >> 8
        for k in range(survival.shape[1] if tables.kinds[i] == FREE else 0):
            if state[i, 1 + k] and k != into:
                living, generator = bernoulli(survival[site, k], generator)
                dying = state[i, 1 + k] & ~living
                state[i, 1 + k] ^= dying
                state[i, 1 + into] ^= dying
    store(rng, generator)


@kernel
def add_currents(
    state: Array,
    rng: Array,
    tables: Tables,
    limits: tuple[Limits, ...],
    mixture: Mixture,
    lanes: Word,
    current: Array,
) -> None:
    """To [population, kind of place], the inflow by hops that the configuration gives."""
    entries, offsets, kinds, _ = tables
    full = state[:, 0]
    generator = load(rng)
    m = len(limits[0]) - 1
    for entry in entries:
        i = np.uint64(entry >> 8)
        row = np.uint64(entry & (SPECIAL - 1))
        for way in range(3 * m if kinds[i] >= RESERVOIR else 0):
            j = i + np.uint64(offsets[row, way, 0])
            if kinds[j] != FREE:
                continue
            generator = _refill(state, tables, mixture.levels, i, row, np.uint64(way), generator)
            at_least = contacts(full, i, offsets, row, way, m)
            for k in range(len(limits)):
                motility = 1 / (np.float64(mixture.slowness[i, k]) + mixture.slowness[j, k])
                inwards, outwards = state[i, 1 + k] & ~full[j], state[j, 1 + k] & ~full[i]
                inwards &= mixture.open[j]
                previous = 0.0
                for s in range(m + 1):
                    among = lanes & (at_least[s - 1] if s else ALL)
                    net = popcount(among & inwards) - popcount(among & outwards)
                    rate = limits[k][s] / 2.0**63
                    current[k, kinds[i]] += motility * net * (rate - previous) / (3 * m)
                    previous = rate
    store(rng, generator)
