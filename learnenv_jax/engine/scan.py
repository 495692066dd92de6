"""The time loop in plain JAX. It runs on every device, and under the caller's jit and vmap."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from . import noise
from .dynamics import Dynamics
from .program import evaluate

# Steps whose terms are summed plainly before they join the compensated totals.
CHUNK = 256
STEPS_PER_LAUNCH = 8
# Against a finite constant one comparison keeps NaN, where XLA's own max spends three instructions.
QUICK_EXTREMES = {
    "max_fixed": lambda x, limit: jnp.where(limit > x, limit, x),
    "min_fixed": lambda x, limit: jnp.where(limit < x, limit, x),
}


class Tape(NamedTuple):
    """A recorded demand, one row every `stride` steps."""

    samples: Any
    stride: Any

    def at(self, steps: Any) -> Any:
        """The demand at these steps, as a NumPy or JAX array. Past the end it is NaN."""
        xp, last = self.samples.__array_namespace__(), len(self.samples) - 1
        row, offset = steps // self.stride, (steps % self.stride)[:, None]
        before, after = self.samples[xp.minimum(row, last)], self.samples[xp.minimum(row + 1, last)]
        value = before + (after - before) * (offset / self.stride).astype(self.samples.dtype)
        return xp.where((steps <= last * self.stride)[:, None], value, xp.nan)


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """Ask XLA:CPU to compile a loop whole, not to dispatch each fusion on each step.

    The hint is undocumented, and affects speed only. JAX 0.10 aborts if the function ignores an argument.
    """
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")


def compensated_add(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's summation: the sum is total + lost."""
    adjusted = term + lost
    new = total + adjusted
    return new, adjusted - (new - total)


def advance_window(
    dynamics: Dynamics,
    constants: Array,
    state: Array,
    key: Array,
    start: Array,
    length: Array,
    tape: Tape | None,
    *,
    on_cpu: bool,
    chunk: int = CHUNK,
) -> tuple[Array, Array, Array]:
    """Take `length` steps from the step number `start`, given as its low and high word.

    `constants`, `state` and `key` have one row a scalar and any trailing shape of lanes; a key without lanes
    is shared. Returns the new state, and the sums of the terms in two parts.
    """
    step = functools.partial(_step, dynamics)
    lanes = state.shape[1:]

    def inner(fixed: list[Array], rows: list[Array], inputs: list[Any], count: Array) -> Any:
        def one(index: Array, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
            now = jax.tree.map(lambda column: lax.dynamic_index_in_dim(column, index, keepdims=False), inputs)
            new, terms = step(fixed, carry[0], now)
            return new, [total + term for total, term in zip(carry[1], terms, strict=True)]

        def several(group: Array, carry: Any) -> Any:
            for offset in range(STEPS_PER_LAUNCH):
                carry = one(group * STEPS_PER_LAUNCH + offset, carry)
            return carry

        carry: Any = rows, [jnp.zeros(lanes, state.dtype)] * dynamics.term_count
        if on_cpu:
            return lax.fori_loop(0, count, one, carry)
        carry = lax.fori_loop(0, count // STEPS_PER_LAUNCH, several, carry)
        return lax.fori_loop(count - count % STEPS_PER_LAUNCH, count, one, carry)

    fixed = _if_read(dynamics, "constant", list(constants), 0)

    def outer(index: Array, carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        rows, total, lost = carry
        done = jnp.asarray(index, jnp.int32) * chunk
        low, high = noise.later(start[0], start[1], done + jnp.arange(chunk, dtype=jnp.int32))
        if tape is not None:
            inputs = list(tape.at(low + 1).T)
        else:
            low, high = (word.reshape(-1, *[1] * (key.ndim - 1)) for word in (low, high))
            drawn = noise.normals(key[0], key[1], low, high, count=dynamics.input_count)
            inputs = [column.astype(state.dtype) for column in drawn]
        args = fixed, rows, _if_read(dynamics, "input", inputs, dynamics.state_size), jnp.minimum(chunk, length - done)
        rows, sums = as_one_kernel(inner, *args) if on_cpu and dynamics.program else inner(*args)
        return rows, *compensated_add(total, lost, jnp.stack(sums))

    zeros = jnp.zeros((dynamics.term_count, *lanes), state.dtype)
    rows, total, lost = lax.fori_loop(0, (length + chunk - 1) // chunk, outer, (list(state), zeros, zeros))
    return jnp.stack(rows), total, lost


def _if_read(dynamics: Dynamics, leaf: str, values: list[Array], first: int) -> list[Any]:
    """`values`, with None for those that the step ignores."""
    if dynamics.program is None:
        return values
    read = {op.value for op in dynamics.program.ops if op.name == leaf}
    return [value if slot in read else None for slot, value in enumerate(values, first)]


def _step(
    dynamics: Dynamics, constants: Sequence[Array], state: Sequence[Array], inputs: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    lanes = state[0].shape
    if dynamics.program is None:
        function = jax.vmap(dynamics.array_step, 1, 1) if lanes else dynamics.array_step
        parts = constants, state, inputs
        new, terms = function(
            *(jnp.reshape(jnp.array([jnp.broadcast_to(x, lanes) for x in part]), (-1, *lanes)) for part in parts)
        )
        return list(new), list(terms)
    values = evaluate(dynamics.program, constants, [*state, *inputs], QUICK_EXTREMES)
    values = [jnp.broadcast_to(value, lanes) for value in values]
    return values[: len(state)], values[len(state) :]
