"""A few hundred steps on which a kernel must agree with the scan over the models' own array code."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.loop import Loop
from ..support.tracing import host_device, quick_jit, tracing_apart
from . import scan
from .interface import Launch, Outcome, Recording, RunLoop

# Half of the lanes share a key, and so differ only by the jitter of their starts.
LANES = 32
JITTER = 1e-6
# One step, which even an unstable example survives; a burn-in; and enough to cross a chunk.
WINDOWS = np.array([[1, 0, 1], [2, 0, 0], [150, 0, 1]], np.int32)
TOLERANCE = 2e-3
# A threshold in a model may tip either way on rounding.
MAX_ODD_LANES = 3


def outcome(loop: Loop, run: RunLoop, form_of: Callable[[Loop], Loop], device: Any) -> np.ndarray:
    """All that a back end computes in the trial, with one row a lane. `run` and `form_of` are as in `Backend`."""
    random = np.random.default_rng(0)
    keys = random.integers(2**32, size=(LANES, 2), dtype=np.uint32)
    keys[: LANES // 2] = keys[0]
    steps = int(WINDOWS[:, 0].sum())

    def launch(loop: Loop, parameters: list, windows: np.ndarray, **options: Any) -> Outcome:
        loop = form_of(loop)
        is_value = np.zeros(loop.state_size, bool)
        is_value[loop.layout.values] = True
        jitter = np.where(is_value, 1 + JITTER * random.normal(size=(LANES, loop.state_size)), 1)
        # The first two quarters have the same environments too, which a kernel may then step only once.
        environment = loop.layout.environment_rows
        jitter[LANES // 4 : LANES // 2, environment] = jitter[: LANES // 4, environment]
        samples = random.uniform(0.9, 1.1, (steps, loop.feed.played)).astype(loop.dtype)
        trial_launch = Launch(
            constants=jnp.tile(loop.constants(parameters), (LANES, 1, 1)),
            state=loop.start(parameters) * jitter.astype(loop.dtype),
            key=jnp.asarray(keys),
            clock=jnp.zeros((1, 2), np.uint32),
            windows=jnp.asarray(windows),
            used=jnp.asarray(np.array([LANES, len(windows)], np.int32)),
            recording=Recording(samples, np.uint32(3)) if loop.feed.played else None,
            matrices=[loop.set_up.matrix(number, parameters)[None, None] for number in range(loop.set_up.num_matrices)],
            **options,
        )
        return run(loop, trial_launch)

    def whole_trial(parameters: list) -> Outcome:
        forward_loop = loop.feed.retraced
        if forward_loop is None:
            return launch(loop, parameters, WINDOWS)
        # An adjoint needs the states of its forward loop, which takes all of its parameters but the last.
        forward = launch(forward_loop, parameters[:-1], np.array([[steps, 0, 0]], np.int32), saved_steps=steps)
        return launch(loop, parameters, np.array([[steps, 0, 1]], np.int32), saved_states=forward.saved_states)

    with tracing_apart(loop.dtype), jax.default_device(device), jax.debug_nans(False), jax.transfer_guard("allow"):
        states, sums, finite_steps = jax.device_get(quick_jit(whole_trial)(loop.example)[:3])
    values = loop.layout.exact_values(states)  # Remainders alone differ with any change of rounding.
    return np.concatenate([array.reshape(LANES, -1) for array in (values, sums, finite_steps)], axis=1)


def by_definition(loop: Loop, device: Any = None) -> np.ndarray:
    """The outcome that a kernel must match. It is computed on the host, unless a device is given."""
    run = functools.partial(scan.run, on_cpu=True)
    return outcome(loop, run, operator.attrgetter("as_written"), device or host_device())


def compare(actual: np.ndarray, expected: np.ndarray) -> None:
    """Raise if they differ by more than rounding would explain, however much the model amplifies it."""
    is_finite = np.isfinite(expected).all(axis=0)
    actual = actual[:, is_finite]
    expected = expected[:, is_finite]
    magnitude = np.abs(expected).max(axis=0)
    amplified_jitter = np.ptp(expected[: LANES // 2], axis=0)
    allowed = TOLERANCE * magnitude + 10 * amplified_jitter + 1e-12
    with np.errstate(invalid="ignore"):
        lane_agrees = (np.abs(actual - expected) <= allowed).all(axis=1)
    num_odd = np.count_nonzero(~lane_agrees)
    if num_odd > MAX_ODD_LANES:
        raise ArithmeticError(f"it disagrees with the scan in {num_odd} of {LANES} trial runs")
