"""What every back end takes and gives. A back end is one function, `run(loop, launch) -> Outcome`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Recording(NamedTuple):
    """A recorded demand, one row every `stride` steps."""

    samples: Any
    stride: Any

    def at(self, steps: Array) -> Array:
        """The demand at these steps, along a last axis. Past the end it is NaN."""
        samples, last = jnp.asarray(self.samples), len(self.samples) - 1
        row, offset = steps // self.stride, (steps % self.stride)[..., None]
        before, after = samples[jnp.minimum(row, last)], samples[jnp.minimum(row + 1, last)]
        value = before + (after - before) * (offset.astype(samples.dtype) / jnp.asarray(self.stride, samples.dtype))
        return jnp.where((steps <= last * self.stride)[..., None], value, jnp.nan)


class Launch(NamedTuple):
    """Lanes to take through consecutive windows, of fewer than 2³¹ steps in all.

    Attributes:
        constants: [lane][epoch][row], from `Loop.constants`.
        state: [lane][row].
        key, clock: [lane][2] 32-bit words, or one row for all lanes. The clock is the first step's number, low
            word first. Step t draws the noise of t, and is fed the tape at t + 1.
        windows: [window][length, epoch, measured]. Where `measured` is 0 the sums are left at zero.
        used: how many of the lanes and of the windows to run. Results for the others are undefined.
        tape: for a loop that plays one.
        trail: for an adjoint, what the same back end left on running its forward loop through the one window.
        trail_steps: if not 0, leave a trail with room for so many steps, of one window that is not measured.
        threads: the most threads that a CPU may use.
    """

    constants: Array
    state: Array
    key: Array
    clock: Array
    windows: Array
    used: Array
    tape: Recording | None = None
    trail: Any = None
    trail_steps: int = 0
    threads: int = 1

    def feed(self) -> tuple[Any, Any, int]:
        """What a kernel reads step by step: the trail, the tape or a stand-in, with its stride and its length."""
        nothing = np.zeros(1, np.uint32)
        if self.trail is not None:
            return self.trail, nothing, self.trail.shape[1]
        return (nothing, nothing, 0) if self.tape is None else (*self.tape, len(self.tape.samples))


class Outcome(NamedTuple):
    """[lane][window]: the state at the window's end, the sums of the terms, and the exact sum of the first term.

    The trail holds each step's state and inputs, in a layout that is the back end's own.
    """

    states: Array
    sums: Array
    lived: Array
    trail: Any = None
