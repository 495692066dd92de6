"""What the engine's primitives share: pytrees as operands, batching as more lanes, and lowering to a back end."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..backends.choice import Backend, choose
from ..compiler.loop import Loop
from ..tracing import tracing_apart, varying_alike, working_in
from .lanes import Shared, lane_count

PLATFORMS = ("cpu", "cuda", "rocm", "tpu", None)


class StaticArgs(NamedTuple):
    """The static side of a call. `wrt` has a flag for each parameter, then one for the state."""

    loop: Loop
    engine: str
    threads: int
    wrt: tuple[bool, ...] = ()


class Operation:
    """A JAX primitive, called as `operation(task, lanewise, course)`, that returns a list of arrays.

    `lanewise` is a tuple of `Lanes` and any further arrays with a row a lane. The results have one too.

    Args:
        rows: `(task, lanewise, course)` gives the shape and type of one lane's row of each result.
        compute: `(task, backend_for, lanewise, course)` is the work, in JAX. `backend_for(loop)` picks a back end.
    """

    def __init__(self, name: str, rows: Callable[..., list], compute: Callable[..., Any]) -> None:
        self.rows, self.compute, self.primitive = rows, compute, Primitive(name)
        self.primitive.multiple_results = True
        self.primitive.def_impl(self._evaluate)
        self.primitive.def_abstract_eval(self._types)
        batching.primitive_batchers[self.primitive] = self._batch
        for platform in PLATFORMS:
            mlir.register_lowering(self.primitive, functools.partial(self._lower, platform), platform)

    def __call__(self, task: StaticArgs, lanewise: tuple, course: Shared) -> list[Array]:
        operands, structure = jax.tree.flatten((lanewise, course))
        with working_in(task.loop.dtype):
            return self.primitive.bind(*varying_alike(*operands), task=task, structure=structure)

    def define_jvp(self, rule: Callable[..., tuple[list, list]]) -> None:
        """`rule(task, operands, tangents)` gets both as `(lanewise, course)`, with None for a zero tangent."""

        def flat_rule(primals: list, tangents: list, *, task: StaticArgs, structure: Any) -> tuple[list, list]:
            moved = [None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents]
            with working_in(task.loop.dtype):
                results, slopes = rule(task, structure.unflatten(primals), structure.unflatten(moved))
            zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
            return results, [*slopes, *zeros[len(slopes) :]]

        ad.primitive_jvps[self.primitive] = flat_rule

    def _evaluate(self, *operands: Array, task: StaticArgs, structure: Any) -> list[Array]:
        with jax.disable_jit(False), working_in(task.loop.dtype):
            return _jitted(self.primitive, task, structure, *operands)

    def _types(self, *operands: Any, task: StaticArgs, structure: Any) -> list[Any]:
        lanewise, course = structure.unflatten(operands)
        like, lanes = course.windows, lane_count(lanewise)
        sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
        rows = self.rows(task, lanewise, course)
        return [like.update((lanes, *shape), dtype, False, sharding=sharding) for shape, dtype in rows]

    def _batch(self, operands: list, axes: list, *, task: StaticArgs, structure: Any) -> tuple[list, list]:
        fronted = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
        size = next(len(x) for x, axis in zip(fronted, axes, strict=True) if axis is not None)
        (lanewise, course), count = structure.unflatten(fronted), structure.children()[0].num_leaves
        if any(axis is not None for axis in axes[count:]):  # Each member has its own tape, so they take turns.

            def member(index: Array) -> list[Array]:
                own = [x if axis is None else x[index] for x, axis in zip(fronted, axes, strict=True)]
                return self(task, *structure.unflatten(own))

            results = lax.map(member, jnp.arange(size))
            return results, [0] * len(results)
        stacks = [x[None] if axis is None else x for x, axis in zip(fronted[:count], axes, strict=False)]
        lanes = jnp.broadcast_shapes(*(x.shape[1:2] for x in stacks))[0]
        # Lanes with one key must lie side by side, to share their noise.
        outermost = lanewise[0].key.ndim > 2

        def merged(x: Array) -> Array:
            if x.shape[:2] == (1, 1):
                return x[0]
            full = jnp.broadcast_to(x, (size, lanes, *x.shape[2:]))
            return (full if outermost else full.swapaxes(0, 1)).reshape(size * lanes, *x.shape[2:])

        results = self(task, structure.children()[0].unflatten(map(merged, stacks)), course)
        split = (size, lanes) if outermost else (lanes, size)
        return [x.reshape(*split, *x.shape[1:]) for x in results], [int(not outermost)] * len(results)

    def _lower(self, platform: str | None, context: Any, *operands: Any, task: StaticArgs, structure: Any) -> Any:
        # A kernel lives in this process, so an exported function could not call it.
        exported = context.module_context.lowering_parameters.for_export
        engine = "scan" if platform is None or (exported and task.engine == "auto") else task.engine

        def backend_for(loop: Loop) -> Backend:
            return choose(loop, platform or "", engine)

        def compute(*flat: Array) -> list[Array]:
            return list(self.compute(task, backend_for, *structure.unflatten(flat)))

        plain = [
            [jax.core.ShapedArray(x.shape, x.dtype) for x in part] for part in (context.avals_in, context.avals_out)
        ]
        # Pallas asks which kind of device it lowers for, and one that is not here is known only from the mesh.
        device = None if platform == "cpu" else jax.sharding.get_abstract_mesh().abstract_device
        with tracing_apart(task.loop.dtype, device):
            return mlir.lower_fun(compute)(context.replace(avals_in=plain[0], avals_out=plain[1]), *operands)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _jitted(primitive: Primitive, task: StaticArgs, structure: Any, *operands: Array) -> list[Array]:
    return primitive.bind(*operands, task=task, structure=structure)
