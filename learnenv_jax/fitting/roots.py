"""Newton's method, by which a match meets its targets and a fit holds its quantity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class RootFinder:
    """Moves one position, or an array of them, toward where a miss that only rises or only falls is zero.

    The caller measures the miss at `position`, and decides when it is small enough.

    Args:
        limits: the positions between which the root must lie.
        optimizer: an optax optimizer that takes the place of Newton's full step.

    Attributes:
        low, high: the positions between which the misses so far have put the root.
    """

    def __init__(
        self, position: Any, longest_move: float, limits: tuple[Any, Any] = (-np.inf, np.inf), optimizer: Any = None
    ) -> None:
        self.position, self.longest_move, self.limits, self.optimizer = position, longest_move, limits, optimizer
        self.low, self.high = limits
        self.optimizer_state = None if optimizer is None else optimizer.init(jnp.asarray(position, jnp.float32))

    def move(self, miss: Any, slope: Any, *, afresh: Any = False) -> None:
        """`afresh` is true where later misses will be measured in another way, so that the bracket may not hold."""
        overshoot = miss / slope
        # It is rounded as by `optax.sgd(1.0)`, since a checkpoint knows its runs by their exact positions.
        moves = -np.float32(overshoot) if self.optimizer is None else self._optimizer_moves(overshoot)
        proposal = self.position + np.clip(moves, -self.longest_move, self.longest_move)
        self.low = np.where(afresh, self.limits[0], np.where(overshoot < 0, self.position, self.low))
        self.high = np.where(afresh, self.limits[1], np.where(overshoot > 0, self.position, self.high))
        # CIP has a kink where learning stops, so a move out of the bracket is replaced by bisection.
        with np.errstate(invalid="ignore"):
            middle = (self.low + self.high) / 2
        self.position = np.where((self.low <= proposal) & (proposal <= self.high), proposal, middle)

    def _optimizer_moves(self, overshoot: Any) -> np.ndarray:
        """One update on the parabola whose minimum lies `overshoot` short of each position.

        That is ½ miss² over its curvature, as far as the slope can tell. A line search needs no runs on it.
        """
        position, gradient = jnp.asarray(self.position, jnp.float32), jnp.asarray(overshoot, jnp.float32)

        def loss(trial: jax.Array) -> jax.Array:
            return jnp.sum((trial - position + gradient) ** 2) / 2

        moves, self.optimizer_state = self.optimizer.update(
            gradient, self.optimizer_state, position, value=loss(position), grad=gradient, value_fn=loss
        )
        return np.asarray(moves)
