"""Where the parts of a loop's state lie in the flat vector that a back end sees."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .packing import Packing


class LoopState(NamedTuple):
    """What passes from one step to the next.

    Attributes:
        alive: 1, until the trajectory diverges, and then 0. It has no derivative.
        values: the arrays of the state proper.
        remainders: for each of them, what rounding has dropped of it, or None if that is not kept.
    """

    alive: Any
    values: list[Any]
    remainders: list[Any]


class StateLayout:
    """The vector holds `alive`, then the values, then the remainders.

    Args:
        shapes: those of the values.
        compensated: which of them have a remainder.
        of_environment: which of them belong to the environment. Whether the rest acts on those is read from the step.

    Attributes:
        values, remainders: their slices of the vector.
        compensated_rows: for each remainder, its value's position among the values.
        environment_rows: the places of the environment's values and remainders in the vector.
    """

    def __init__(
        self,
        shapes: Sequence[tuple[int, ...]],
        compensated: Sequence[bool],
        of_environment: Sequence[bool],
        dtype: np.dtype,
    ) -> None:
        self.shapes = list(shapes)
        self.compensated = list(compensated)
        self.of_environment = list(of_environment)
        self.dtype = dtype
        values = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        remainders = [value if kept else None for value, kept in zip(values, compensated, strict=True)]
        self.example = LoopState(jax.ShapeDtypeStruct((), dtype), values, remainders)
        self._packing = Packing(self.example, dtype)

        sizes = [math.prod(shape) for shape in shapes]
        self.size = self._packing.size
        self.num_values = sum(sizes)
        self.values = slice(1, 1 + self.num_values)
        self.remainders = slice(self.values.stop, self.size)
        self.compensated_rows = np.flatnonzero(np.repeat(self.compensated, sizes))
        in_environment = np.repeat(self.of_environment, sizes)
        by_row = np.concatenate([[False], in_environment, in_environment[self.compensated_rows]])
        self.environment_rows: list[int] = np.flatnonzero(by_row).tolist()

    def __repr__(self) -> str:
        return f"StateLayout({self.shapes}, {self.compensated}, {self.of_environment}, {self.dtype})"

    def pack(self, state: LoopState) -> Array:
        return self._packing.pack(state)

    def unpack(self, vectors: Any) -> LoopState:
        return self._packing.unpack(vectors)

    def from_values(self, values: Array) -> LoopState:
        """The state of a living lane that has this vector of values, and no remainders."""
        arrays = Packing(self.example.values, self.dtype).unpack(values)
        remainders = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), self.example.remainders)
        return LoopState(jnp.ones((), self.dtype), arrays, remainders)

    def exact_values(self, vectors: np.ndarray) -> np.ndarray:
        """The values with their remainders added, in float64."""
        values = vectors[..., self.values].astype(np.float64)
        with np.errstate(invalid="ignore"):  # A diverged lane holds anything.
            values[..., self.compensated_rows] += vectors[..., self.remainders]
        return values

    def from_exact_values(self, values: np.ndarray) -> np.ndarray:
        """The vectors of living lanes that hold these float64 values as nearly as they can."""
        rounded = values.astype(self.dtype)
        with np.errstate(invalid="ignore"):
            remainders = (values - rounded)[..., self.compensated_rows]
        alive = np.ones_like(values[..., :1])
        return np.concatenate([alive, rounded, remainders], axis=-1).astype(self.dtype)

    def with_tangent(self) -> "StateLayout":
        """The layout of a tangent loop, whose values are followed by their tangents."""
        return StateLayout(2 * self.shapes, 2 * self.compensated, 2 * self.of_environment, self.dtype)

    def join_tangent(self, state: Any, tangent: Any) -> Array:
        """A tangent loop's vectors, from two arrays of one shape in this layout."""
        alive_and_values = state[..., : self.values.stop]
        remainders = state[..., self.remainders], tangent[..., self.remainders]
        return jnp.concatenate([alive_and_values, tangent[..., self.values], *remainders], axis=-1)

    def split_tangent(self, vectors: Array) -> tuple[Array, Array]:
        """The reverse of `join_tangent`."""
        edges = np.cumsum([1, self.num_values, self.num_values, len(self.compensated_rows)])
        alive, values, tangents, remainders, tangent_remainders = jnp.split(vectors, edges, axis=-1)
        state = jnp.concatenate([alive, values, remainders], axis=-1)
        return state, jnp.concatenate([jnp.zeros_like(alive), tangents, tangent_remainders], axis=-1)

    def only_values(self, vectors: Array) -> Array:
        """With zeros for `alive` and the remainders, as a cotangent has."""
        is_value = np.zeros(self.size, bool)
        is_value[self.values] = True
        return jnp.where(is_value, vectors, 0)
