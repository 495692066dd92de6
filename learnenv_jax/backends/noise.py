"""Counter-based normals: a pure function of a trajectory's key and its step number.

They are computed in float32 whatever the run's precision, so both precisions see the same noise. Random bits and the
step number itself reach a step in the same way, as whole numbers that float32 holds exactly.
"""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiler.elementary import F32, U32, log_of_positive, polynomial
from ..compiler.loop import EXACT_BITS
from ..compiler.program import Program
from ..compiler.scalarize import program_of
from ..support.integers import ceil_div

# Threefry's constants. The rotations are those of each group of rounds, and the first group has none.
ODD, EVEN = (13, 15, 26, 6), (17, 29, 16, 24)
ROTATIONS = ((), ODD, EVEN, ODD, EVEN, ODD)
GROUPS = range(len(ROTATIONS))
KEY_PARITY = U32(0x1BD11BDA)
# The second counter word holds the step's high bits above the number of the pair.
PAIR_BITS = 16
# The environment's pairs are numbered from 0, and the circuit's from here.
PAIRS_A_STREAM = 2**15
# What each of a `Feed`'s streams gives.
KINDS = ("normals", "normals", "bits", "step")
# Minimax fits in x² over ±π/2, good to 5e-8.
SINE = (0.999999977, -0.166666476, 8.33289982e-3, -1.98008977e-4, 2.59048836e-6)
COSINE = (0.999999954, -0.499999054, 4.16635851e-2, -1.38537065e-3, 2.31539705e-5)


def threefry(key0: Any, key1: Any, x0: Any, x1: Any, groups: Iterable[int] = GROUPS) -> tuple[Any, Any]:
    """The Threefry-2x32 hash with 20 rounds (Salmon et al., SC '11), on NumPy or JAX uint32 arrays.

    It may be taken in parts: each of the `groups` is some rounds, and then an addition of the key.
    """
    keys = (key0, key1, key0 ^ key1 ^ KEY_PARITY)
    for group in groups:
        for bits in ROTATIONS[group]:
            x0 = x0 + x1
            rotated = (x1 << U32(bits)) | (x1 >> U32(32 - bits))
            x1 = rotated ^ x0
        x0 = x0 + keys[group % 3]
        x1 = x1 + (keys[(group + 1) % 3] + U32(group))
    return x0, x1


def box_muller(radial: Array, angular: Array, *, native: bool = False) -> tuple[Array, Array]:
    """Two standard normals from two random words. They reach 6.66 standard deviations.

    `native` is for a device with instructions for log, sin and cos, whose log 1 may be just above 0.
    """
    upper_bits = lax.bitcast_convert_type(radial >> U32(1), np.int32)
    uniform = upper_bits.astype(F32) * F32(2**-31) + F32(2**-32)  # Never 0, whose logarithm is infinite.
    if native:
        radius = lax.sqrt(lax.abs(lax.log(uniform)) * F32(2))
    else:
        radius = lax.sqrt(log_of_positive(uniform) * F32(-2) + F32(1e-30))

    # The word's upper bits give an angle within ±90°, and its lowest bit picks the half plane.
    angle = lax.bitcast_convert_type(angular, np.int32).astype(F32) * F32(math.pi / 2**32)
    sin = lax.sin(angle) if native else angle * polynomial(angle * angle, SINE)
    cos = lax.cos(angle) if native else polynomial(angle * angle, COSINE)
    radius_bits = lax.bitcast_convert_type(radius, U32)
    sign_bit = angular << U32(31)
    signed_radius = lax.bitcast_convert_type(radius_bits | sign_bit, F32)
    return signed_radius * cos, radius * sin


def pair(
    key0: Array,
    key1: Array,
    step_low: Array,
    step_high: Array,
    number: Any,
    *,
    kind: str = "normals",
    native: bool = False,
) -> tuple[Array, Array]:
    """The pair with this `number`, at the step that is given as two 32-bit words."""
    words = counters(step_low, step_high, number, kind=kind)
    if kind != "step":
        words = threefry(key0, key1, *words)
    return from_words(*words, kind=kind, native=native)


def counters(step_low: Array, step_high: Array, number: Any, *, kind: str) -> tuple[Array, Array]:
    """The two words that a pair is made from. All but the step's own are hashed first."""
    return step_low, step_high if kind == "step" else (step_high << U32(PAIR_BITS)) + number


def from_words(first: Array, second: Array, *, kind: str, native: bool = False) -> tuple[Array, Array]:
    """The pair, in float32."""
    spare_bits = U32(32 - EXACT_BITS)
    if kind == "step":
        upper = (first >> U32(EXACT_BITS)) | (second << spare_bits)
        return _as_float(first & U32(2**EXACT_BITS - 1)), _as_float(upper)
    if kind == "bits":
        return _as_float(first >> spare_bits), _as_float(second >> spare_bits)
    return box_muller(first, second, native=native)


def _as_float(word: Array) -> Array:
    return lax.bitcast_convert_type(word, np.int32).astype(F32)


def pairs(streams: Sequence[int]) -> list[tuple[str, int]]:
    """The kind and the number of each pair to draw, for so many values from each stream."""
    drawn = []
    for stream, (kind, count) in enumerate(zip(KINDS, streams, strict=False)):
        for index in range(ceil_div(count, 2)):
            # Bits are numbered down from the top, which no circuit's normals reach.
            drawn.append((kind, stream * PAIRS_A_STREAM + index if kind == "normals" else 2**PAIR_BITS - 1 - index))
    return drawn


def rows_used(streams: Sequence[int]) -> list[int]:
    """Where a step's normals are among those pairs: an odd count leaves one over."""
    rows: list[int] = []
    first = 0
    for count in streams:
        rows.extend(range(first, first + count))
        first += 2 * ceil_div(count, 2)
    return rows


def normals(key0: Array, key1: Array, step_low: Array, step_high: Array, *, streams: Sequence[int]) -> list[Array]:
    """All the normals of one step."""
    drawn: list[Array] = []
    for kind, number in pairs(streams):
        drawn.extend(pair(key0, key1, step_low, step_high, U32(number), kind=kind))
    return [drawn[row] for row in rows_used(streams)]


def normals_as_array(key0: Array, key1: Array, step_low: Array, step_high: Array, *, streams: Sequence[int]) -> Array:
    """The same along a first axis. Each kind is drawn in one go, which compiles quickly however many there are."""
    shape = jnp.broadcast_shapes(key0.shape, step_low.shape)
    drawn = [jnp.zeros((0, *shape), F32)]
    for kind, of_one_kind in itertools.groupby(pairs(streams), operator.itemgetter(0)):
        numbers = np.array([number for _, number in of_one_kind], U32).reshape(-1, *[1] * len(shape))
        halves = [
            jnp.broadcast_to(it, (len(numbers), *shape))
            for it in pair(key0, key1, step_low, step_high, numbers, kind=kind)
        ]
        drawn.append(jnp.stack(halves, axis=1).reshape(-1, *shape))
    return jnp.concatenate(drawn)[np.array(rows_used(streams), int)]


def _normals_later(key0: Array, key1: Array, low: Array, high: Array, steps: Array, *, streams: Any) -> list[Array]:
    return normals(key0, key1, *later(low, high, steps), streams=streams)


def normals_program(streams: tuple[int, ...]) -> Program:
    """From the key, the clock and the steps since, five words in all, to that step's normals."""
    return program_of(_normals_later, *["uint32"] * 5, streams=streams)


def later(low: Array, high: Array, steps: Any) -> tuple[Array, Array]:
    """The two words of the step number that is `steps` after this one."""
    new_low = low + jnp.asarray(steps).astype(U32)
    has_wrapped = new_low < low
    return new_low, high + has_wrapped.astype(U32)


def key_of_seed(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`, for all 64 bits of the seed whatever JAX's precision is set to."""
    return np.array(divmod(seed, 2**32), np.uint32)


def fold_in(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """`jax.random.fold_in` on raw keys of shape (..., 2), without compiling anything."""
    numbers = np.atleast_1d(numbers).astype(U32)
    keys = np.broadcast_to(keys, (*numbers.shape, 2))
    return np.stack(threefry(keys[..., 0], keys[..., 1], np.zeros_like(numbers), numbers), axis=-1)
