"""Functions of a stiffness matrix, for the demand's exact transition."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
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


def of_two_by_two(function: Callable[[Array], Array], matrix: Array, rates: Array | None, *, as_factor: bool) -> Array:
    """The matrix with the same axes whose eigenvalues `function` gives, or its Cholesky factor.

    A sweep works this out for every lane in every round, and the general way would take a third of its time.

    Args:
        rates: the eigenvalues, if they are known better than the entries show. NaN if they turn out not to be.
    """
    identity, middle = jnp.eye(2), jnp.trace(matrix) / 2
    departure = matrix - middle * identity
    gap_squared = departure[0, 0] ** 2 + departure[0, 1] * departure[1, 0]
    is_near_isotropic = gap_squared < np.finfo(matrix.dtype).eps ** 0.5 * middle**2

    def value_and_slope(rate: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (rate,), (jnp.ones_like(rate),))

    (value, slope), (_, curvature) = jax.jvp(value_and_slope, (middle,), (jnp.ones_like(middle),))
    # Each way gets harmless numbers where it is not taken, so that its derivative stays finite.
    series = (value + curvature * gap_squared / 2) * identity + slope * departure
    series = jnp.where(is_near_isotropic, series, identity)
    apart = jnp.where(is_near_isotropic, jnp.diag(jnp.array([1.0, 2.0])), matrix)
    stiff = jnp.trace(apart) / 2 + jnp.sqrt(jnp.where(is_near_isotropic, 0.25, gap_squared))
    found = jnp.stack([(apart[0, 0] * apart[1, 1] - apart[0, 1] * apart[1, 0]) / stiff, stiff])
    axes = PrincipalAxes(
        apart, found if rates is None else jnp.where(is_near_isotropic | jnp.isnan(rates), found, rates)
    )
    if not as_factor:
        return jnp.where(is_near_isotropic, series, axes.of(function(axes.rates)))
    corner = jnp.sqrt(series[0, 0])
    below = series[1, 0] / corner
    factor = jnp.array([[corner, 0], [below, jnp.sqrt(series[1, 1] - below**2)]])
    return jnp.where(is_near_isotropic, factor, axes.cholesky_of(function(axes.rates)))
