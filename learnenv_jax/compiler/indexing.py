"""Which elements JAX's indexing primitives touch, as positions in the flattened array. Out of range is -1."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode


def window(shape: tuple, starts: Iterable[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """The slices of a `dynamic_slice`, which moves its window until it fits."""
    fitting = np.clip(list(starts), 0, np.subtract(shape, sizes))
    return tuple(slice(start, start + size) for start, size in zip(fitting, sizes, strict=True))


def gather_sources(
    shape: tuple, indices: np.ndarray, *, dimension_numbers: Any, slice_sizes: Sequence[int], mode: Any, **_: Any
) -> np.ndarray:
    """Where each element of a `gather` comes from."""
    axes = dimension_numbers
    batch_shape = indices.shape[:-1]

    # Each index picks a slice. Find where it starts along every axis of the array.
    starts = np.zeros((*batch_shape, len(shape)), int)
    starts[..., list(axes.start_index_map)] = indices
    for axis, index_axis in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        starts[..., axis] = np.indices(batch_shape)[index_axis]
    fitting_starts = np.clip(starts, 0, np.subtract(shape, slice_sizes))

    # An element's position is that of its slice's first corner, plus its offset within the slice.
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    strides = np.array(positions.strides, int) // positions.itemsize
    corners = np.sum(fitting_starts * strides, axis=-1)
    first_slice = positions[tuple(slice(size) for size in slice_sizes)]
    offsets = np.squeeze(first_slice, (*axes.collapsed_slice_dims, *axes.operand_batching_dims))
    sources = np.asarray(np.add.outer(corners, offsets))

    if mode == GatherScatterMode.FILL_OR_DROP:
        is_out_of_range = np.any(starts != fitting_starts, axis=-1)
        sources[is_out_of_range] = -1
    return np.moveaxis(sources, range(len(batch_shape), sources.ndim), axes.offset_dims)


def scatter_targets(
    shape: tuple, indices: np.ndarray, update_shape: tuple, *, dimension_numbers: Any, mode: Any, **_: Any
) -> np.ndarray:
    """Where each update of a `scatter` goes, which is where the matching `gather` would read it."""
    axes = dimension_numbers
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    lengths = (update_shape[axis] for axis in axes.update_window_dims)
    return gather_sources(
        shape,
        indices,
        dimension_numbers=GatherDimensionNumbers(*axes),
        slice_sizes=[1 if axis in dropped else next(lengths) for axis in range(len(shape))],
        mode=mode if mode == GatherScatterMode.CLIP else GatherScatterMode.FILL_OR_DROP,
    )
