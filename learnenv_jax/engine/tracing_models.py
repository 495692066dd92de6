"""Traces the models' code as it is now, and explains the mistakes that this brings to light."""

import contextlib
import dataclasses
import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..compiler.jaxprs import all_equations
from ..errors import InputError
from ..support.checks import is_traced
from ..support.tracing import trace_number

# JAX remembers the trace of a function that is given to one of these, even after a global that it reads has changed.
REMEMBERED = ("cond", "scan", "while", "remat2")
_numbers = itertools.count(1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Found:
    """Carries plain data out of a trace."""

    data: Any


def trace_afresh(function: Callable[..., Any], *arguments: Any, built_in: bool = False) -> tuple[Any, Any]:
    """For a function that returns its arrays and some plain data: the jaxpr, and that data.

    The code of `built_in` models gives no lasting function to a loop or a branch.
    """

    def trace() -> tuple[Any, Any]:
        def never_traced_before(*arguments: Any) -> tuple[Any, _Found]:
            arrays, data = function(*arguments)
            return arrays, _Found(data)

        return jax.make_jaxpr(never_traced_before, return_shape=True)(*arguments)

    with _explaining_mistakes():
        traced, (_, found) = trace()
        if not built_in and any(eqn.primitive.name in REMEMBERED for eqn in all_equations(traced)):
            with trace_number(next(_numbers)):
                traced, (_, found) = trace()
    if is_traced(traced.consts):
        raise InputError(
            "a function in a model or in observe uses a traced value from outside: "
            "make that value a parameter of a model, as Hill and Softplus do."
        )
    # The constants may be the user's own arrays. JAX also reuses its float32 copy of one for as long as that lives.
    consts = [const if isinstance(const, jax.Array) else np.array(const) for const in traced.consts]
    return traced.replace(consts=consts), found.data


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
