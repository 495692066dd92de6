"""What every back end takes and gives. Its work is one function, `run(loop, launch) -> Outcome`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..compiler.loop import Loop


class Recording(NamedTuple):
    """A recorded demand, one row every `stride` steps."""

    samples: Any
    stride: Any

    def at(self, steps: Array) -> Array:
        """The demand at these steps, along a last axis. It is linear between samples, and NaN past the last."""
        samples = jnp.asarray(self.samples)
        last_row = len(samples) - 1
        row = steps // self.stride
        offset = (steps % self.stride)[..., None]
        before = samples[jnp.minimum(row, last_row)]
        after = samples[jnp.minimum(row + 1, last_row)]
        rise = after - before
        fraction = offset.astype(samples.dtype) / jnp.asarray(self.stride, samples.dtype)
        demand = before + rise * fraction
        is_recorded = steps <= last_row * self.stride
        return jnp.where(is_recorded[..., None], demand, jnp.nan)


class Launch(NamedTuple):
    """Lanes to take through consecutive windows, of fewer than 2³¹ steps in all.

    Attributes:
        constants: [lane][epoch][row], from `Loop.constants`.
        state: [lane][row].
        key, clock: [lane][2] 32-bit words, or one row for all lanes. The clock is the first step's number, low
            word first. Step t draws the noise of t, and is fed the recording at t + 1.
        windows: [window][length, epoch, measured]. Where `measured` is 0 the sums are left at zero.
        used: how many of the lanes and of the windows to run. Results for the others are undefined.
        recording: for a loop that plays one.
        matrices: those of the loop's set-up, each as [lane][epoch][row][column]. One lane or epoch may serve all.
        saved_states: for an adjoint, what the same back end saved as it ran the forward loop through the one window.
        saved_steps: if not 0, save the states of one window that is not measured, with room for so many steps.
        threads: the most threads that a CPU may use.
    """

    constants: Array
    state: Array
    key: Any
    clock: Array
    windows: Array
    used: Array
    recording: Recording | None = None
    matrices: Sequence[Array] = ()
    saved_states: Any = None
    saved_steps: int = 0
    threads: int = 1


class Outcome(NamedTuple):
    """The results of a launch.

    Attributes:
        states: [lane][window][row], the state at each window's end.
        sums: [lane][window][term], the terms summed over each window.
        finite_steps: [lane][window], the steps before the lane diverged. It is the exact sum of the first term.
        saved_states: if asked for, each step's state and inputs, in a layout that is the back end's own.
    """

    states: Array
    sums: Array
    finite_steps: Array
    saved_states: Any = None


RunLoop = Callable[[Loop, Launch], Outcome]


class Backend(NamedTuple):
    name: str
    run: RunLoop

    @property
    def engine(self) -> str:
        return "scan" if self.name == "scan" else "kernel"

    def form_of(self, loop: Loop) -> Loop:
        """The loop as `run` takes it. Only the CPU's kernel multiplies by whole matrices."""
        if self.name == "scan" and loop.has_inner_loop:
            return loop.as_written
        if self.name == "llvm" or not loop.has_matrices:
            return loop
        return loop.as_written if self.name == "scan" else loop.unrolled
