"""Lets a subclass add state to a built-in circuit, and hand the built-in part to `super().step`."""

from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .base import Circuit

# True while an `init` is traced for its shapes. It may call the very method that asked for them.
_tracing_init: ContextVar[bool] = ContextVar("tracing_init", default=False)


def call_on_state(circuit: Circuit, built_in: type[Circuit], method: str, state: object) -> Array:
    """`circuit.method(state)`, for a state in the form that the class `built_in` steps.

    A subclass's override counts, unless that subclass has a state of another form, which its override expects.
    """
    if getattr(type(circuit), method) is getattr(built_in, method):
        return getattr(built_in, method)(circuit, state)
    subclasses = [cls for cls in type(circuit).__mro__ if issubclass(cls, built_in)]
    nearest = next(cls for cls in subclasses if cls.init is built_in.init or _starts_like(cls, circuit, state))
    return getattr(nearest, method)(circuit, state)


def is_of_three_numbers(state: object) -> bool:
    """Whether it has the form of the enzymes' own state."""
    return _form(state) == _form((0.0, 0.0, 0.0))


def _starts_like(cls: type[Circuit], circuit: Circuit, state: object) -> bool:
    """Whether the `init` of this class gives a state of the same form as `state`."""
    if _tracing_init.get():
        return False
    mean = jax.ShapeDtypeStruct((circuit.dimension,), jnp.result_type(float))
    token = _tracing_init.set(True)
    try:
        start = jax.eval_shape(lambda mean: cls.init(circuit, mean), mean)
    finally:
        _tracing_init.reset(token)
    return _form(start) == _form(state)


def _form(state: object) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(state)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]
