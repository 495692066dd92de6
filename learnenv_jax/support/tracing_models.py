"""Traces the models' code as it is now, and explains the mistakes that this brings to light."""

import contextlib
import dataclasses
import itertools
import random
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cachetools
import jax
import numpy as np

from ..errors import InputError
from .checks import is_traced
from .tracing import trace_number

MAX_ANSWERS = 4096
_numbers = itertools.count(1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Found:
    """Carries plain data out of a trace."""

    data: Any


def forgetting_earlier_traces() -> contextlib.AbstractContextManager:
    """JAX remembers the trace of a function under `jit`, `cond` or a loop, even if a global that it reads changes."""
    _answer.cache_clear()
    return trace_number(next(_numbers))


def tracing_as_it_is_now(is_all_built_in: bool) -> contextlib.AbstractContextManager:
    """The package's own code does not change, so what JAX remembers of it may stay."""
    return contextlib.nullcontext() if is_all_built_in else forgetting_earlier_traces()


def trace_afresh(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """For a function that returns its arrays and some plain data: the jaxpr, and that data."""

    def never_traced_before(*arguments: Any) -> tuple[Any, _Found]:
        arrays, data = function(*arguments)
        return arrays, _Found(data)

    with _explaining_mistakes():
        traced, (_, found) = jax.make_jaxpr(never_traced_before, return_shape=True)(*arguments)
    if is_traced(traced.consts):
        raise InputError(
            "a function in a model or in observe uses a traced value from outside: "
            "make that value a parameter of a model, as Hill and Softplus do."
        )
    # The constants may be the user's own arrays. JAX also reuses its float32 copy of one for as long as that lives.
    consts = [const if isinstance(const, jax.Array) else np.array(const) for const in traced.consts]
    eqns = [_remembering(eqn) if eqn.primitive.name == "pure_callback" else eqn for eqn in traced.eqns]
    return traced.replace(jaxpr=traced.jaxpr.replace(eqns=eqns), consts=consts), found.data


def _remembering(eqn: Any) -> Any:
    return eqn.replace(params=eqn.params | {"callback": _Remembered(eqn.params["callback"])})


@dataclasses.dataclass(frozen=True)
class _Remembered:
    """A pure Python function, called once for the same arguments. A sweep sets its parameters up in every round."""

    callback: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return _answer(self.callback, *arguments)


def _contents(callback: Any, *arguments: Any) -> tuple:
    return callback, *((array.shape, array.dtype, array.tobytes()) for array in map(np.asarray, arguments))


@cachetools.cached(cachetools.LRUCache(MAX_ANSWERS), key=_contents, lock=threading.Lock())
def _answer(callback: Callable[..., Any], *arguments: Any) -> Any:
    return callback(*arguments)


def global_random_state() -> tuple:
    """It changes whenever a number is drawn from `np.random` or `random`."""
    _, words, position, *rest = np.random.get_state()
    return np.asarray(words).tobytes(), position, *rest, random.getstate()


@contextlib.contextmanager
def _explaining_mistakes() -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise InputError(
            "a model uses a parameter or its state as a plain Python value (if, max, float, range or math.*): "
            "use jnp.where, jnp.maximum and other jax.numpy functions, or annotate a fixed count as int. "
            "The error above shows the line."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            "a model passes a parameter or its state to NumPy: use jax.numpy. The error above shows the line."
        ) from error
