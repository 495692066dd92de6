"""Adds to a step the sums that serve as control variates."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..systems.system import System
from .base import Around, Inputs, ModelStates, Move

# Each costs the step a multiplication and the fit a degree of freedom. This is enough for four metabolites.
MAX_CONTROLS = 48


@dataclasses.dataclass(frozen=True)
class WithControls(Around):
    """A step's normals are independent of the state before it, so their products with it have a mean of exactly 0."""

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        moves = super().step(system, states, inputs)
        controls = _controls(inputs, *lax.stop_gradient((moves[0].demand, moves[0].production)))
        return [move._replace(controls=controls) for move in moves]


def _controls(inputs: Inputs, demand: Array, production: Array) -> Array | None:
    """Those of the demand's normals, and of the circuit's if there is room. None if there are none, or too many."""
    normals, error = inputs.environment, production - demand
    rows, columns = np.triu_indices(len(normals))
    if len(rows) + len(normals) * (1 + 2 * len(demand)) > MAX_CONTROLS:
        return None
    squares = jnp.outer(normals, normals) - np.eye(len(normals), dtype=normals.dtype)
    parts = [normals, squares[rows, columns], jnp.outer(normals, demand), jnp.outer(normals, error)]
    own = [inputs.circuit, inputs.circuit**2 - 1, jnp.outer(inputs.circuit, error)]
    if sum(part.size for part in parts + own) <= MAX_CONTROLS:
        parts += own
    controls = jnp.concatenate([part.ravel() for part in parts])
    return controls if controls.size else None
