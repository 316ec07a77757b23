"""The automaton on the bits of one band.

A pick chooses a site and a neighbour. If just one of them holds a cell, whichever it is, that cell
may hop or divide. So a pick does the work of two of the paper's attempts.
"""

import numpy as np
from numba import njit

from ..bits import Generator, Word, bernoulli, choose, draw, load, popcount, store
from ..compiling import kernel
from ..disorder import hop_weights
from ..medium import Ground
from ..sites import FREE, RESERVOIR, WALL
from ..structure import Array
from .tiling import Tiling

Index = tuple[int, int, int]
_EVEN, _UNEVEN, _FED, _PARTLY_FED = range(4)  # what the voxels of a tile and its rim are
_ONE, _SIX, _LOW = np.uint64(1), np.uint64(6), np.uint64(63)


@njit(inline="always")
def _bit(bits: Array, place: Word) -> Word:
    return bits[place >> _SIX] >> (place & _LOW) & _ONE


@njit(inline="always")
def _flip(bits: Array, place: Word, whether: Word) -> None:
    bits[place >> _SIX] ^= np.uint64(whether) << (place & _LOW)


@njit(inline="always")
def _uniform(word: Word) -> float:
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@njit(inline="always")
def _voxel(voxels: Array, x: int, y: int, z: int) -> Word:
    return np.uint64(
        voxels[0, np.uint64(x + 1)] + voxels[1, np.uint64(y + 1)] + voxels[2, np.uint64(z + 1)]
    )


@kernel
def _survey(tiling: Tiling, rates: Array, low: Index, high: Index) -> int:
    voxels, found = tiling.voxels, _EVEN
    first = _voxel(voxels, low[0], low[1], low[2])
    for x in range(low[0], high[0] + 2):
        if x > low[0] and voxels[0, x] == voxels[0, x - 1]:
            continue
        for y in range(low[1], high[1] + 2):
            if y > low[1] and voxels[1, y] == voxels[1, y - 1]:
                continue
            for z in range(low[2], high[2] + 2):
                voxel = voxels[0, x] + voxels[1, y] + voxels[2, z]
                kind = tiling.kinds[voxel]
                level = tiling.levels[kind]
                if level:
                    found = max(found, _FED if level == 1 else _PARTLY_FED)
                alike = rates[voxel, 0] == rates[first, 0] and rates[voxel, 1] == rates[first, 1]
                found = max(found, _EVEN if kind == FREE and alike else _UNEVEN)
    return found


@kernel
def _holds_cells(bits: Array, tiling: Tiling, first: int, low: Index, high: Index) -> bool:
    """Whether the tile or its rim may. At a seam it cannot tell, and looks at whole rows."""
    ny, nz = tiling.cuts_y[-1], tiling.cuts_z[-1]
    z0, z1 = low[2], high[2] + 1
    if (low[2] == 0 or high[2] == nz) and tiling.voxels[2, 0] == tiling.voxels[2, nz]:
        z0, z1 = 1, nz
    for x in range(low[0] - first, high[0] - first + 2):
        for y in range(low[1] - 1, high[1] + 1):
            start = (x * tiling.plane + (y % ny + 1) * tiling.row) >> 6
            for word in range(z0 >> 6, (z1 >> 6) + 1):
                held = bits[start + word]
                if word == z0 >> 6:
                    held &= ~np.uint64(0) << np.uint64(z0 & 63)
                if word == z1 >> 6:
                    held &= ~np.uint64(0) >> np.uint64(63 - (z1 & 63))
                if held:
                    return True
    return False


@kernel
def _even_picks(
    bits: Array,
    generator: Generator,
    tiling: Tiling,
    hops: Array,
    common: tuple[int, ...],
    motility: float,
    growth: float,
    first: int,
    low: Index,
    high: Index,
    count: int,
) -> Generator:
    """As `_picks`, on free sites that are all alike. It has no branch to mispredict."""
    plane, line, rows, m = np.uint64(tiling.plane), np.uint64(tiling.row), tiling.rows, len(common)
    xs, ys, zs = rows[0, low[0] : high[0]], rows[1, low[1] : high[1]], rows[2, low[2] : high[2]]
    corner = np.uint64((low[0] - first + 1) * tiling.plane + (low[1] + 1) * tiling.row + low[2] + 1)
    offsets, limits = (
        tiling.offsets.ravel().view(np.uint64),
        (hops * motility * 2.0**62).astype(np.uint64),
    )
    barren = np.uint64((1 - growth) * 2.0**62)
    for _ in range(count):
        word, generator = draw(generator)
        x, word = choose(word, len(xs))
        y, word = choose(word, len(ys))
        z, word = choose(word, len(zs))
        way, word = choose(word, 3 * m)
        bond = (np.uint64(xs[x] + ys[y] + zs[z]) * np.uint64(3 * m) + way) * np.uint64(m + 1)
        i, contacts = corner + x * plane + y * line + z, np.uint64(0)
        j = i + offsets[bond]
        for k in range(1, m + 1):
            contacts += _bit(bits, i + offsets[bond + np.uint64(k)])
        a, b, luck = _bit(bits, i), _bit(bits, j), word >> np.uint64(2)
        hop, born = np.uint64(luck < limits[contacts]), np.uint64(luck >= barren)
        _flip(bits, i, (a ^ b) & (hop | born & b))
        _flip(bits, j, (a ^ b) & (hop | born & a))
    return generator


@kernel
def _picks(
    bits: Array,
    generator: Generator,
    tiling: Tiling,
    ground: Ground,
    hops: Array,
    common: tuple[int, ...],
    first: int,
    low: Index,
    high: Index,
    count: int,
    survey: int,
    crossed: Array,
) -> Generator:
    plane, line, cuts, _, _, rows, offsets, steps, voxels, _, kinds, levels = tiling
    rates, share, weight, deformation, key, vectors = ground
    disordered = deformation > 0 or (share > 0 and weight != 1)
    voxel, m = _voxel(voxels, low[0], low[1], low[2]), len(common)
    if survey == _EVEN and not disordered:
        rest = 0.5 / rates[voxel, 0], np.float64(rates[voxel, 1]), first, low, high, count
        return _even_picks(bits, generator, tiling, hops, common, *rest)
    for _ in range(count):
        word, generator = draw(generator)
        dx, word = choose(word, high[0] - low[0])
        dy, word = choose(word, high[1] - low[1])
        dz, word = choose(word, high[2] - low[2])
        way, word = choose(word, 3 * m)
        x, y, z = low[0] + np.int64(dx), low[1] + np.int64(dy), low[2] + np.int64(dz)
        row = np.uint64(rows[0, np.uint64(x)] + rows[1, np.uint64(y)] + rows[2, np.uint64(z)])
        i = np.uint64((x - first + 1) * plane + (y + 1) * line + z + 1)
        j, kind = i + np.uint64(offsets[row, way, 0]), row & np.uint64(len(steps) - 1)
        if survey == _PARTLY_FED:  # such a reservoir is drawn afresh whenever a hop depends on it
            for k in range(-1, m + 1):
                place, voxel = i, _voxel(voxels, x, y, z)
                if k >= 0:
                    place = i + np.uint64(offsets[row, way, k])
                    to = steps[kind, way, k, 0], steps[kind, way, k, 1], steps[kind, way, k, 2]
                    voxel = _voxel(voxels, x + to[0], y + to[1], z + to[2])
                if kinds[voxel] >= RESERVOIR:
                    luck, generator = draw(generator)
                    full = _uniform(luck) < levels[kinds[voxel]] and rates[voxel, 1] >= 0
                    _flip(bits, place, _bit(bits, place) ^ np.uint64(full))
        a, b = _bit(bits, i), _bit(bits, j)
        if a == b:
            continue
        contacts = np.uint64(0)
        for k in range(1, m + 1):
            contacts += _bit(bits, i + np.uint64(offsets[row, way, k]))
        chance, luck_left = hops[contacts], _uniform(word)
        to = steps[kind, way, 0, 0], steps[kind, way, 0, 1], steps[kind, way, 0, 2]
        here, there = _voxel(voxels, x, y, z), _voxel(voxels, x + to[0], y + to[1], z + to[2])
        if min(kinds[here], kinds[there]) == WALL or min(rates[here, 1], rates[there, 1]) < 0:
            continue
        chance /= np.float64(rates[here, 0]) + rates[there, 0]
        if disordered:
            base, around = np.uint64((first + cuts[-1] - 1) * plane), np.uint64(cuts[-1] * plane)
            bond = vectors[kind, way, 0], vectors[kind, way, 1], vectors[kind, way, 2]
            ends = (base + i) % around, (base + j) % around
            out, back = hop_weights(ends[0], ends[1], bond, m > 2, key, share, weight, deformation)
            chance *= out if a else back
        hop = np.uint64(luck_left < chance)
        born = np.uint64(luck_left + rates[here if a else there, 1] >= 1)
        if kinds[here] == FREE:
            _flip(bits, i, hop | born & b)
        elif kinds[there] == FREE:
            crossed[kinds[here]] += np.int64(hop & a) - np.int64(hop & b)
        if kinds[there] == FREE:
            _flip(bits, j, hop | born & a)
        elif kinds[here] == FREE:
            crossed[kinds[there]] += np.int64(hop & b) - np.int64(hop & a)
    return generator


@kernel
def sweep(
    bits: Array,
    rng: Array,
    tiling: Tiling,
    ground: Ground,
    hops: Array,
    common: tuple[int, ...],
    layer: int,
    awake: Array,
    occupied: Array,
    surveys: Array,
    picks: float,
    backwards: bool,
    crossed: Array,
) -> None:
    """Make so many `picks` a site on the tiles of one `layer` of a band, colour by colour.

    Only those flagged `awake` are looked at, and those with cells get flagged `occupied`.
    `surveys` keeps what each tile lies on, or −1 until that is known. The picks are counted in
    `crossed`, under the walls.
    """
    xs, ys, zs = tiling.cuts_x, tiling.cuts_y, tiling.cuts_z
    generator, first = load(rng), xs[layer - layer % 2]
    for turn in range(4):
        colour = 3 - turn if backwards else turn
        for y in range(colour // 2, len(ys) - 1, 2):
            for z in range(colour % 2, len(zs) - 1, 2):
                if not awake[y, z]:
                    continue
                low, high = (xs[layer], ys[y], zs[z]), (xs[layer + 1], ys[y + 1], zs[z + 1])
                cells = _holds_cells(bits, tiling, first, low, high)
                if not cells and not tiling.levels.any():
                    continue
                if surveys[y, z] < 0:
                    surveys[y, z] = _survey(tiling, ground.rates, low, high)
                survey = np.int64(surveys[y, z])
                if not cells and survey < _FED:
                    continue
                word, generator = draw(generator)
                size = (high[0] - low[0]) * (high[1] - low[1]) * (high[2] - low[2])
                count, occupied[y, z] = int(size * picks + _uniform(word)), True
                crossed[WALL] += count
                generator = _picks(
                    bits,
                    generator,
                    tiling,
                    ground,
                    hops,
                    common,
                    first,
                    low,
                    high,
                    count,
                    survey,
                    crossed,
                )
    store(rng, generator)


@kernel
def scatter(bits: Array, rng: Array, tiling: Tiling, band: int, chances: Array, fill: bool) -> None:
    """With its voxel's chance, `fill` each site of a band, or else let its cell live on."""
    generator, first, runs = load(rng), tiling.cuts_x[2 * band], tiling.runs
    for x in range(first, tiling.cuts_x[2 * band + 2]):
        for y in range(tiling.cuts_y[-1]):
            start = ((x - first + 1) * tiling.plane + (y + 1) * tiling.row) >> 6
            voxel = tiling.voxels[0, x + 1] + tiling.voxels[1, y + 1]
            for k in range(len(runs)):
                at, mask = start + runs[k, 0], np.uint64(runs[k, 1])
                chance = chances[voxel + runs[k, 2]]
                # Memory that is never written is never taken from the system.
                if fill and chance > 0:
                    word, generator = bernoulli(chance, generator)
                    if word & mask:
                        bits[at] |= word & mask
                elif not fill and bits[at] & mask:
                    word, generator = bernoulli(chance, generator)
                    bits[at] &= word | ~mask
    store(rng, generator)


@kernel
def count_cells(bits: Array, tiling: Tiling, band: int, bins: Array, counts: Array) -> None:
    """Add a band's cells to the bins of their voxels. Bin −1 is none."""
    first, runs = tiling.cuts_x[2 * band], tiling.runs
    for x in range(first, tiling.cuts_x[2 * band + 2]):
        for y in range(tiling.cuts_y[-1]):
            start = ((x - first + 1) * tiling.plane + (y + 1) * tiling.row) >> 6
            voxel = tiling.voxels[0, x + 1] + tiling.voxels[1, y + 1]
            for k in range(len(runs)):
                held = bits[start + runs[k, 0]] & np.uint64(runs[k, 1])
                if held and bins[voxel + runs[k, 2]] >= 0:
                    counts[bins[voxel + runs[k, 2]]] += popcount(held)
