"""Functions whose stock derivatives do not suit a model's step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import varying_alike


def scale(x: Array, factor: Any) -> Array:
    """x·factor, where 0·NaN is 0. Unlike a selection on x, it is linear in x, so reverse mode can use it.

    In a derivative rule, a NaN factor thus spoils only the derivatives that really depend on it.
    """
    return _scale_p.bind(*varying_alike(*jnp.broadcast_arrays(x, jnp.asarray(factor, x.dtype))))


def _scaled(x: Array, factor: Array) -> Array:
    return jnp.where(x == 0, x, x * factor)


def _scale_batched(args: list[Array], axes: list[int | None]) -> tuple[Array, int]:
    fronted = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True)]
    return scale(*fronted), 0


_scale_p = Primitive("scale")
_scale_p.def_impl(_scaled)
_scale_p.def_abstract_eval(lambda x, factor: x)
mlir.register_lowering(_scale_p, mlir.lower_fun(_scaled, multiple_results=False))
batching.primitive_batchers[_scale_p] = _scale_batched
ad.defjvp(_scale_p, lambda moved, x, factor: scale(moved, factor), lambda moved, x, _: jnp.where(x == 0, 0, moved * x))
ad.primitive_transposes[_scale_p] = lambda pulled, _, factor: [scale(ad.instantiate_zeros(pulled), factor), None]


@jax.custom_jvp
def maximum(x: Array, y: Array) -> Array:
    """`jnp.maximum`, with a derivative that selects where JAX's spends a division on ties."""
    return jnp.maximum(x, y)


@maximum.defjvp
def _maximum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    return maximum(x, y), jnp.where(x > y, *tangents)


@jax.custom_jvp
def minimum(x: Array, y: Array) -> Array:
    """`jnp.minimum`, likewise."""
    return jnp.minimum(x, y)


@minimum.defjvp
def _minimum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    return minimum(x, y), jnp.where(x < y, *tangents)


@jax.custom_jvp
def root(x: Array) -> Array:
    """`jnp.sqrt`. Its infinite slope at zero spoils only the derivatives that really depend on it."""
    return jnp.sqrt(x)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = root(primals[0])
    return value, scale(tangents[0], 0.5 / value)


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zero, with a NaN derivative. Added to a model, it marks a parameter that acts only through jumps."""
    # Under vmap the value must be batched as its tangent is, which a plain constant would not be.
    return jnp.where(jnp.isnan(x), jnp.zeros_like(x), 0)


@no_derivative.defjvp
def _no_derivative_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return no_derivative(primals[0]), scale(tangents[0], jnp.nan)


@jax.custom_jvp
def finite_stand_in(x: Array) -> Array:
    """1 where x is not finite, with x's own tangent. What is computed from it has slopes that zero can cancel."""
    return jnp.where(jnp.isfinite(x), x, 1)


finite_stand_in.defjvp(lambda primals, tangents: (finite_stand_in(*primals), tangents[0]))


def nan_where(x: Array, spoilt: Array) -> Array:
    """NaN where `spoilt`, and so is its derivative unless the caller masks the value out."""
    factor = jnp.where(spoilt, jnp.nan, 1).astype(x.dtype)
    return scale(x, factor) + (factor - 1)
