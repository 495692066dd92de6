"""How lanes are shared among the devices of a mesh. XLA cannot split a kernel, so each device calls its own.

A run treats every axis of a mesh as automatic, and lowering spreads its lanes over them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from ..support.tracing import tracing_apart

OnArrays = Callable[..., list[Array]]


def with_automatic_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function so that none of its operations, or of a model's, has to say how its result is sharded.

    One run's results are whole on a device. Under `vmap` they are sharded as its mapped arguments are.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    mesh = first_mesh(map(jax.typeof, arrays))
    if not mesh.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)


def first_mesh(array_types: Iterable[Any]) -> AbstractMesh:
    """That of the context, or else of one of the arrays. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh(), *(array_type.sharding.mesh for array_type in array_types)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def mesh_of_a_lowering(context: Any) -> AbstractMesh:
    """The mesh that the operands lie on. It is empty if the computation has one device."""
    mesh = first_mesh(context.avals_in)
    num_devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if mesh.empty and num_devices > 1:  # As when only jit's in_shardings name a mesh.
        return AbstractMesh((num_devices,), ("lanes",), (AxisType.Auto,), abstract_device=mesh.abstract_device)
    return mesh


def lowered_without_mesh(
    function: OnArrays, context: Any, operands: Sequence[Any], dtype: Any, abstract_device: Any = None
) -> Any:
    """Lower a function of plain arrays, which carry no note of how they are sharded."""

    def plain(array_types: Iterable[Any]) -> list[Any]:
        return [jax.core.ShapedArray(array_type.shape, array_type.dtype) for array_type in array_types]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    with tracing_apart(dtype, abstract_device):
        return mlir.lower_fun(function)(context, *operands)


def spread_over(mesh: AbstractMesh, function: OnArrays, num_lanes: int, has_lanes: Sequence[bool]) -> OnArrays:
    """The function, with every device given its share of the lanes. `has_lanes` is true of some of its operands.

    The devices along an axis that cannot divide the lanes all compute the same.
    """
    free_axes = [axis for axis in mesh.axis_names if axis not in mesh.manual_axes]
    if not free_axes:
        return function
    dividing: list[str] = []
    for axis in mesh.auto_axes if any(has_lanes) else ():
        if num_lanes % math.prod(mesh.shape[name] for name in [*dividing, axis]) == 0:
            dividing.append(axis)
    by_lane = PartitionSpec(tuple(dividing))
    in_specs = tuple(by_lane if splits else PartitionSpec() for splits in has_lanes)
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=by_lane, axis_names=set(free_axes), check_vma=False
    )
