"""A few hundred steps on which a kernel must agree with the scan over the models' own array code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.loop import Loop
from ..tracing import host_device, quick_jit, tracing_apart
from . import scan
from .interface import Launch, Outcome, Recording

# Half of the lanes share a key, and so differ only by the jitter of their starts.
LANES, JITTER = 32, 1e-6
# One step, which even an unstable example survives; a burn-in; and enough to cross a chunk.
WINDOWS = np.array([[1, 0, 1], [2, 0, 0], [150, 0, 1]], np.int32)
TOLERANCE = 2e-3
# A threshold in a model may tip either way on rounding.
MAX_ODD_LANES = 3


def outcome(loop: Loop, run: Callable[[Loop, Launch], Outcome], device: Any, *, as_written: bool = False) -> np.ndarray:
    """One row a lane."""
    random = np.random.default_rng(0)
    key = random.integers(2**32, size=(LANES, 2), dtype=np.uint32)
    key[: LANES // 2] = key[0]
    steps = int(WINDOWS[:, 0].sum())

    def launch(loop: Loop, parameters: list, windows: np.ndarray, **more: Any) -> Outcome:
        loop = loop.as_written() if as_written else loop
        is_value = np.isin(np.arange(loop.state_size), np.arange(loop.state_size)[loop.layout.values])
        jitter = 1 + JITTER * random.normal(size=(LANES, loop.state_size)) * is_value
        samples = random.uniform(0.9, 1.1, (steps, loop.feed.played)).astype(loop.dtype)
        tape = Recording(samples, np.uint32(3)) if loop.feed.played else None
        constants = jnp.tile(loop.constants(parameters), (LANES, 1, 1))
        state, used = loop.start(parameters) * jitter.astype(loop.dtype), np.array([LANES, len(windows)], np.int32)
        clock, keys = jnp.zeros((1, 2), np.uint32), jnp.asarray(key)
        return run(loop, Launch(constants, state, keys, clock, jnp.asarray(windows), jnp.asarray(used), tape, **more))

    def whole(parameters: list) -> Outcome:
        if (forward := loop.feed.retraced) is None:
            return launch(loop, parameters, WINDOWS)
        trail = launch(forward, parameters[:-1], np.array([[steps, 0, 0]], np.int32), trail_steps=steps).trail
        return launch(loop, parameters, np.array([[steps, 0, 1]], np.int32), trail=trail)

    with tracing_apart(loop.dtype), jax.default_device(device), jax.debug_nans(False), jax.transfer_guard("allow"):
        states, sums, lived = jax.device_get(quick_jit(whole)(loop.example)[:3])
    results = loop.layout.exact_values(states), sums, lived  # Remainders alone differ with any change of rounding.
    return np.concatenate([array.reshape(LANES, -1) for array in results], axis=1)


def by_definition(loop: Loop) -> np.ndarray:
    return outcome(loop, functools.partial(scan.run, on_cpu=True), host_device(), as_written=True)


def compare(found: np.ndarray, wanted: np.ndarray) -> None:
    """Raise if they differ by more than rounding would explain, however much the model amplifies it."""
    finite = np.isfinite(wanted).all(axis=0)
    found, wanted = found[:, finite], wanted[:, finite]
    allowed = TOLERANCE * np.abs(wanted).max(axis=0) + 10 * np.ptp(wanted[: LANES // 2], axis=0) + 1e-12
    with np.errstate(invalid="ignore"):
        odd = ~(np.abs(found - wanted) <= allowed).all(axis=1)
    if odd.sum() > MAX_ODD_LANES:
        raise ArithmeticError(f"it disagrees with the scan in {odd.sum()} of {LANES} trial runs")
