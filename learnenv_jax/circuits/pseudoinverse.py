"""The Moore-Penrose inverse in plain arithmetic.

`jnp.linalg.pinv` needs LAPACK, which is slow to load, or on a card cuSolver, which may be missing.
"""

import jax
import jax.numpy as jnp
from jax import Array


def pseudoinverse(matrix: Array) -> Array:
    """Built up one column at a time (Greville, 1960). A column within rounding of those before counts as dependent."""
    rows, columns = matrix.shape
    rounding = 10 * max(rows, columns) * jnp.finfo(matrix.dtype).eps
    negligible = rounding**2 * jnp.max(jnp.sum(matrix**2, axis=0))

    def with_column(index: Array, inverse: Array) -> Array:
        column = matrix[:, index]
        weights = inverse @ column
        weights += inverse @ (column - matrix @ weights)  # A second round removes the rounding error of the first.
        rest = column - matrix @ weights
        is_independent = rest @ rest > negligible
        new_row = jnp.where(is_independent, rest, weights @ inverse)
        new_row /= jnp.where(is_independent, rest @ rest, 1 + weights @ weights)
        return (inverse - jnp.outer(weights, new_row)).at[index].set(new_row)

    return jax.lax.fori_loop(0, columns, with_column, jnp.zeros_like(matrix.T))
