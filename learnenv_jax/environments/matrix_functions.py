"""Functions of a stiffness matrix, for the demand's exact transition."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

# Enough for a matrix of norm 1e12.
MAX_SQUARINGS = 40


def exponential(matrix: Array) -> Array:
    return jax.scipy.linalg.expm(matrix, max_squarings=MAX_SQUARINGS)


def mean_exponential(matrix: Array) -> Array:
    """The mean of exp(matrix·t) over t from 0 to 1, without the cancellation in exp(matrix) - 1."""
    size = len(matrix)
    identity = jnp.eye(size)
    block = jnp.block([[matrix, identity], [0 * identity, 0 * identity]])
    return exponential(block)[:size, size:]


class PrincipalAxes(NamedTuple):
    """A symmetric 2 x 2 matrix whose eigenvalues, the smaller first, are known and far apart."""

    matrix: Array
    rates: Array

    def of(self, values: Array) -> Array:
        """The matrix with the same axes and these eigenvalues."""
        soft, stiff = self.rates
        (along_x, mixed), (_, along_y) = (self.matrix - soft * jnp.eye(2)) / (stiff - soft)
        on_stiff = jnp.array([[along_x, mixed], [mixed, along_y]])
        on_soft = jnp.array([[along_y, -mixed], [-mixed, along_x]])
        return values[0] * on_soft + values[1] * on_stiff

    def cholesky_of(self, values: Array) -> Array:
        """That of `of(values)`, with no difference of large entries."""
        first, mixed = self.of(values)[0]
        corner = jnp.sqrt(first)
        return jnp.array([[corner, 0], [mixed / corner, jnp.sqrt(values[0]) * jnp.sqrt(values[1]) / corner]])
