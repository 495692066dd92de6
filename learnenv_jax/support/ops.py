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

    In a derivative rule, a NaN factor thus reaches only the derivatives that really depend on it.
    """
    operands = jnp.broadcast_arrays(x, jnp.asarray(factor, x.dtype))
    return _scale_p.bind(*varying_alike(*operands))


def _scaled(x: Array, factor: Array) -> Array:
    return jnp.where(x == 0, x, x * factor)


def _scale_batched(axis_data: Any, args: list[Array], axes: list[int | None]) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return scale(*args), None
    batch_first = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True)]
    return scale(*batch_first), 0


def _scale_jvp_in_x(tangent: Array, x: Array, factor: Array) -> Array:
    return scale(tangent, factor)


def _scale_jvp_in_factor(tangent: Array, x: Array, factor: Array) -> Array:
    return jnp.where(x == 0, 0, tangent * x)


def _scale_transpose(cotangent: Any, x: Any, factor: Array) -> list[Array | None]:
    return [scale(ad.instantiate_zeros(cotangent), factor), None]


_scale_p = Primitive("scale")
_scale_p.def_impl(_scaled)
_scale_p.def_abstract_eval(lambda x, factor: x)
mlir.register_lowering(_scale_p, mlir.lower_fun(_scaled, multiple_results=False))
batching.fancy_primitive_batchers[_scale_p] = _scale_batched
ad.defjvp(_scale_p, _scale_jvp_in_x, _scale_jvp_in_factor)
ad.primitive_transposes[_scale_p] = _scale_transpose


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
    """`jnp.minimum`, with a derivative like that of `maximum`."""
    return jnp.minimum(x, y)


@minimum.defjvp
def _minimum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    return minimum(x, y), jnp.where(x < y, *tangents)


@jax.custom_jvp
def with_slope_of(value: Array, equal: Array) -> Array:
    """`value`, with the derivative of another formula for the same number."""
    return value


@with_slope_of.defjvp
def _with_slope_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_slope_of(*primals), tangents[1]


@jax.custom_jvp
def root(x: Array) -> Array:
    """`jnp.sqrt`. Its infinite slope at zero reaches only the derivatives that really depend on it."""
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
    """1 where x is not finite, with x's own tangent. What is computed from it has finite derivatives."""
    return jnp.where(jnp.isfinite(x), x, 1)


@finite_stand_in.defjvp
def _finite_stand_in_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return finite_stand_in(primals[0]), tangents[0]


def nan_where(x: Array, condition: Array) -> Array:
    """x, but NaN where the condition holds. So is its derivative there, unless the caller masks the value out."""
    factor = jnp.where(condition, jnp.nan, 1).astype(x.dtype)
    # `scale` leaves a zero as it is, so NaN is added as well.
    nan_or_zero = factor - 1
    return scale(x, factor) + nan_or_zero
