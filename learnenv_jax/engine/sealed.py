"""Lets a step that was traced earlier be evaluated on a mesh.

There JAX notes how each array is sharded, and refuses a trace that was made without those notes. Sealed in one
primitive, the trace is opened only in lowering, where arrays are plain again.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from ..support.tracing import tracing_apart, varying_alike
from .sharding import first_mesh, lowered_without_mesh


def sealed(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which may close over no traced array, and of which no derivative may be taken."""
    if first_mesh(map(jax.typeof, jax.tree.leaves(arguments))).empty:
        return function(*arguments)
    return _seal(function, dtype, *arguments)


def _seal(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    with tracing_apart(dtype):
        plain_types = jax.tree.map(lambda it: jax.ShapeDtypeStruct(it.shape, it.dtype), arguments)
        traced, result_types = jax.make_jaxpr(function, return_shape=True)(*plain_types)
    results = _sealed_p.bind(*varying_alike(*jax.tree.leaves(arguments)), traced=traced, dtype=dtype)
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def _result_types(template: Any, *_: Any, traced: Any, dtype: Any) -> list[Any]:
    sharding = template.sharding.update(spec=jax.sharding.PartitionSpec())
    return [template.update(it.shape, it.dtype, weak_type=False, sharding=sharding) for it in traced.out_avals]


def _batch(operands: list[Array], axes: list, *, traced: Any, dtype: Any) -> tuple[list[Array], list[int]]:
    results = _seal(jax.vmap(lambda *arrays: jaxpr_as_fun(traced)(*arrays), tuple(axes)), dtype, *operands)
    return results, [0 for _ in results]


def _lower(context: Any, *operands: Any, traced: Any, dtype: Any) -> Any:
    return lowered_without_mesh(jaxpr_as_fun(traced), context, operands, dtype)


_sealed_p = Primitive("learnenv_sealed")
_sealed_p.multiple_results = True
_sealed_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_sealed_p] = _batch
mlir.register_lowering(_sealed_p, _lower)
