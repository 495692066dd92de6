"""Functions whose stock derivatives do not suit a model's step."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def maximum(x: Array, y: Array) -> Array:
    """`jnp.maximum`, with a derivative that selects where JAX's spends a division on ties."""
    return jnp.maximum(x, y)


@maximum.defjvp
def _maximum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    return maximum(x, y), jnp.where(x > y, *tangents)


@jax.custom_jvp
def root(x: Array) -> Array:
    """`jnp.sqrt`. Its infinite slope at zero spoils only the derivatives that really depend on it."""
    return jnp.sqrt(x)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = root(primals[0])
    return value, jnp.where(tangents[0] == 0, 0, tangents[0] / (2 * value))


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zero, with a NaN derivative. Added to a model, it marks a parameter that acts only through jumps."""
    return jnp.zeros_like(x)


@no_derivative.defjvp
def _no_derivative_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return no_derivative(primals[0]), jnp.where(tangents[0] == 0, tangents[0], jnp.nan)
