"""What the engine's primitives share: pytrees as operands, batching as more lanes, and lowering to a back end."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..backends.choice import choose
from ..backends.interface import Backend
from ..compiler.loop import Loop
from ..support.tracing import varying_alike, working_in
from .lanes import Shared, lane_count
from .sharding import lowered_without_mesh, mesh_of_a_lowering, spread_over

PLATFORMS = ("cpu", "cuda", "rocm", "tpu", None)

# The shape and type of one lane's row of a result.
RowType = tuple[tuple[int, ...], Any]
BackendFor = Callable[[Loop], Backend]


class StaticArgs(NamedTuple):
    """The arguments of a call that are not arrays. Each combination is compiled separately.

    Attributes:
        engine: one of `ENGINES`.
        threads: the most threads that a CPU may use.
        wrt: in a derivative, whether it is taken with respect to each parameter, and lastly to the state.
    """

    loop: Loop
    engine: str
    threads: int
    wrt: tuple[bool, ...] = ()

    @property
    def wrt_parameters(self) -> tuple[bool, ...]:
        return self.wrt[:-1]

    @property
    def wrt_state(self) -> bool:
        return self.wrt[-1]


class Operation:
    """A JAX primitive, called as `operation(static, batched, shared)`, that returns a list of arrays.

    `batched` is a tuple of `Lanes` and any further arrays with one row a lane. The results have one row a lane too.

    Args:
        row_types: `row_types(static, batched, shared)` gives the `RowType` of each result.
        compute: `compute(static, backend_for, batched, shared)` does the work, in JAX.
    """

    def __init__(self, name: str, row_types: Callable[..., list[RowType]], compute: Callable[..., list[Array]]) -> None:
        self.row_types = row_types
        self.compute = compute
        self.primitive = Primitive(name)
        self.primitive.multiple_results = True
        self.primitive.def_impl(self._evaluate)
        self.primitive.def_abstract_eval(self._result_types)
        batching.fancy_primitive_batchers[self.primitive] = self._batch
        for platform in PLATFORMS:
            mlir.register_lowering(self.primitive, functools.partial(self._lower, platform), platform)

    def __call__(self, static: StaticArgs, batched: tuple, shared: Shared) -> list[Array]:
        operands, structure = jax.tree.flatten((batched, shared))
        with working_in(static.loop.dtype):
            return self.primitive.bind(*varying_alike(*operands), static=static, structure=structure)

    def define_jvp(self, rule: Callable[..., tuple[list, list]]) -> None:
        """Set the derivative: `rule(static, operands, tangents) -> (results, their tangents)`.

        Operands and tangents both come as `(batched, shared)`, with None for a tangent that is zero.
        The rule may leave out the tangents of its last results, which are then zero.
        """

        def flat_rule(primals: list, tangents: list, *, static: StaticArgs, structure: Any) -> tuple[list, list]:
            tangents = [None if _is_zero(tangent) else tangent for tangent in tangents]
            with working_in(static.loop.dtype):
                results, result_tangents = rule(static, structure.unflatten(primals), structure.unflatten(tangents))
            left_out = results[len(result_tangents) :]
            zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in left_out]
            return results, [*result_tangents, *zeros]

        ad.primitive_jvps[self.primitive] = flat_rule

    def _evaluate(self, *operands: Array, static: StaticArgs, structure: Any) -> list[Array]:
        # JAX looks for the source of a NaN by running a jitted function step by step, which would lead back here.
        with jax.disable_jit(False), jax.debug_nans(False), working_in(static.loop.dtype):
            return _jitted(self.primitive, static, structure, *operands)

    def _result_types(self, *operands: Any, static: StaticArgs, structure: Any) -> list[Any]:
        batched, shared = structure.unflatten(operands)
        num_lanes = lane_count(batched)
        # Starting from an operand's type keeps its mesh, and the axes over which it varies under `shard_map`.
        template = shared.windows
        sharding = template.sharding.update(spec=jax.sharding.PartitionSpec())
        return [
            template.update((num_lanes, *shape), dtype, weak_type=False, sharding=sharding)
            for shape, dtype in self.row_types(static, batched, shared)
        ]

    def _batch(
        self, axis_data: Any, operands: list, axes: list, *, static: StaticArgs, structure: Any
    ) -> tuple[list, list]:
        """The rule for `jax.vmap`: the lanes of all its members become the lanes of one call."""
        is_mapped = [axis is not None for axis in axes]
        if not any(is_mapped):
            results = self(static, *structure.unflatten(operands))
            return results, [None for _ in results]

        operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
        num_members = len(operands[is_mapped.index(True)])
        batched, shared = structure.unflatten(operands)
        batched_structure, _ = structure.children()
        num_batched = batched_structure.num_leaves

        if any(is_mapped[num_batched:]):  # Each member has its own recording or windows, so they take turns.

            def run_member(member: Array) -> list[Array]:
                leaves = [x[member] if mapped else x for x, mapped in zip(operands, is_mapped, strict=True)]
                return self(static, *structure.unflatten(leaves))

            results = lax.map(run_member, jnp.arange(num_members))
            return results, [0 for _ in results]

        # Each is [member][lane]..., where either axis may have a single row.
        stacks = [x if mapped else x[None] for x, mapped in zip(operands[:num_batched], is_mapped, strict=False)]
        (num_lanes,) = jnp.broadcast_shapes(*(stack.shape[1:2] for stack in stacks))
        # Lanes with the same key must lie side by side, to share their noise.
        members_have_own_keys = batched[0].key.ndim > 2

        def merge_axes(stack: Array) -> Array:
            if stack.shape[:2] == (1, 1):
                return stack[0]
            row_shape = stack.shape[2:]
            stack = jnp.broadcast_to(stack, (num_members, num_lanes, *row_shape))
            if not members_have_own_keys:
                stack = stack.swapaxes(0, 1)
            return stack.reshape(num_members * num_lanes, *row_shape)

        results = self(static, batched_structure.unflatten(map(merge_axes, stacks)), shared)
        member_axis = 0 if members_have_own_keys else 1
        leading_shape = (num_members, num_lanes) if members_have_own_keys else (num_lanes, num_members)
        results = [result.reshape(*leading_shape, *result.shape[1:]) for result in results]
        return results, [member_axis for _ in results]

    def _lower(self, platform: str | None, context: Any, *operands: Any, static: StaticArgs, structure: Any) -> Any:
        engine = static.engine
        # A kernel lives in this process, so an exported function could not call it.
        exported = context.module_context.lowering_parameters.for_export
        if platform is None or (exported and engine == "auto"):
            engine = "scan"

        def backend_for(loop: Loop) -> Backend:
            return choose(loop, platform or "", engine)

        mesh = mesh_of_a_lowering(context)
        # Pallas asks which kind of device it lowers for, and one that is not here is known only from the mesh.
        device = None if platform == "cpu" else mesh.abstract_device

        def compute(*leaves: Array) -> list[Array]:
            return self.compute(static, backend_for, *structure.unflatten(leaves))

        batched, shared = structure.unflatten(context.avals_in)
        num_lanes = lane_count(batched)
        has_lanes = [shared.used is None and leaf.shape[0] == num_lanes for leaf in jax.tree.leaves(batched)]
        has_lanes += [False for _ in jax.tree.leaves(shared)]
        if len(mesh.manual_axes) < len(mesh.axis_names):
            with working_in(static.loop.dtype), jax.sharding.use_abstract_mesh(mesh):
                return mlir.lower_fun(spread_over(mesh, compute, num_lanes, has_lanes))(context, *operands)
        return lowered_without_mesh(compute, context, operands, static.loop.dtype, device)


def _is_zero(tangent: Any) -> bool:
    """Whether JAX knows a tangent to be zero. That of an integer always is, and has the type float0."""
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _jitted(primitive: Primitive, static: StaticArgs, structure: Any, *operands: Array) -> list[Array]:
    return primitive.bind(*operands, static=static, structure=structure)
