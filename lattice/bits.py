"""Random words and operations on words, for the kernels."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from .compiling import kernel
from .structure import Array

NONE = np.uint64(0)
ALL = ~NONE
Word = Any  # a uint64
Generator = tuple[Word, Word, Word, Word]


def stream(seed: int, *numbers: int) -> Array:
    """The state of one of a seed's independent generators."""
    return np.random.SeedSequence(seed, spawn_key=numbers).generate_state(4, np.uint64)


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def _high_product(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(arg, wide) for arg in args))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@njit(inline="always")
def choose(word: Word, count: int) -> tuple[Word, Word]:
    """An integer below `count`, and a word of the randomness that is left over."""
    return _high_product(word, np.uint64(count)), word * np.uint64(count)


@njit(inline="always")
def rotate(word: Word, by: Word) -> Word:
    by = np.uint64(by)
    return (word << by) | (word >> ((NONE - by) & np.uint64(63)))


@njit(inline="always")
def draw(generator: Generator) -> tuple[Word, Generator]:
    """A random word and the next state, by xoshiro256++ (Blackman and Vigna)."""
    a, b, c, d = generator
    word = rotate(a + d, 23) + a
    c ^= a
    d ^= b
    return word, (a ^ d, b ^ c, c ^ (b << np.uint64(17)), rotate(d, 45))


@njit(inline="always")
def mix(word: Word) -> Word:
    """A hash: one step of SplitMix64 (Steele, Lea and Flood)."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


@njit(inline="always")
def load(rng: Array) -> Generator:
    return rng[0], rng[1], rng[2], rng[3]


@njit(inline="always")
def store(rng: Array, generator: Generator) -> None:
    rng[0], rng[1], rng[2], rng[3] = generator


@kernel
def bernoulli(probability: float, generator: Generator) -> tuple[Word, Generator]:
    """A word of independent bits, each set with `probability`.

    Each bit stands for a uniform number, whose binary digits are drawn until it is known to lie
    above or below the probability. That takes about seven words.
    """
    if probability >= 1:
        return ALL, generator
    below, undecided = NONE, ALL
    while undecided and probability > 0:
        digits, generator = draw(generator)
        probability *= 2
        if probability >= 1:
            probability -= 1
            below |= undecided & ~digits
            undecided &= digits
        else:
            undecided &= ~digits
    return below, generator
