"""Any number of random words within one step, from the bits that the step is fed.

The generator is xoroshiro64** (Blackman and Vigna, ACM Trans. Math. Softw. 47:36, 2021). It is seeded anew on every
step, so nothing of it is saved, and what one lane draws does not depend on the trips of its neighbours.
"""

import numpy as np
from jax import Array, lax

from ..compiler.elementary import U32, log_of_positive

SEED_INPUTS = 4
Generator = tuple[Array, Array]


def seeded(bits: Array) -> Generator:
    """From whole numbers below 2²⁴."""
    words = lax.bitcast_convert_type(bits.astype(np.int32), U32)
    return (words[0] << U32(8)) ^ words[1], (words[2] << U32(8)) ^ words[3]


def next_word(generator: Generator) -> tuple[Array, Generator]:
    first, second = generator
    mixed = first ^ second
    word = _rotated(first * U32(0x9E3779BB), 5) * U32(5)
    return word, (_rotated(first, 26) ^ mixed ^ (mixed << U32(9)), _rotated(mixed, 13))


def as_number(bits: Array, dtype: np.dtype) -> Array:
    """Of fewer than 32 bits."""
    return lax.bitcast_convert_type(bits, np.int32).astype(dtype)


def exponential(word: Array, dtype: np.dtype) -> Array:
    """A waiting time at unit rate. Short ones keep their digits, since they decide whether a rare event comes."""
    chance = lax.min((as_number(word >> U32(1), dtype) + 0.5) * 2.0**-31, 1 - np.finfo(dtype).epsneg)
    survival = 1 - chance
    return (chance + (survival - 1)) - log_of_positive(survival)


def _rotated(word: Array, bits: int) -> Array:
    return (word << U32(bits)) | (word >> U32(32 - bits))
