"""NumPy versions of the JAX primitives that only move elements around."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _broadcast(array: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _slice(array: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> np.ndarray:
    strides = strides or [1] * array.ndim
    return array[tuple(map(slice, start_indices, limit_indices, strides))]


def _reshape(array: np.ndarray, *, new_sizes: tuple, dimensions: Any, **_: Any) -> np.ndarray:
    if dimensions is not None:
        array = array.transpose(dimensions)
    return array.reshape(new_sizes)


def _pad(array: np.ndarray, filling: np.ndarray, *, padding_config: tuple, **_: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = array.shape[axis]
        # Places count from the first element, so those of the padding before it are negative.
        inner_length = count + max(count - 1, 0) * between
        places = np.arange(-before, inner_length + after)
        sources, offsets = np.divmod(places, between + 1)
        is_element = (offsets == 0) & (sources >= 0) & (sources < count)
        filling_last = np.insert(array, count, filling, axis)
        array = filling_last.take(np.where(is_element, sources, count), axis)
    return array


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "pad": _pad,
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "copy": lambda array: array,
    "stop_gradient": lambda array: array,
    "name": lambda array, name: array,
}


def dot_operands(
    left: np.ndarray, right: np.ndarray, *, dimension_numbers: tuple, **_: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The factors of a `dot_general`, shaped so that it is their product summed over the last axis."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left = summed_axis_last(left, left_summed, left_batch)
    right = summed_axis_last(right, right_summed, right_batch)
    # The product is [batch]...[left's free axes]...[right's free axes]...[term], so each makes room for the other.
    left_free_start = len(left_batch)
    right_free_start = left.ndim - 1
    num_right_free = right.ndim - len(right_batch) - 1
    left_free = tuple(range(left_free_start, right_free_start))
    right_free = tuple(range(right_free_start, right_free_start + num_right_free))
    return np.expand_dims(left, right_free), np.expand_dims(right, left_free)


def summed_axis_last(array: np.ndarray, summed: tuple, batch: tuple = ()) -> np.ndarray:
    """The array with its batch axes, then its free ones, then a single axis for all that are summed."""
    free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    kept_shape = [array.shape[axis] for axis in (*batch, *free)]
    num_terms = math.prod(array.shape[axis] for axis in summed)
    return array.transpose(*batch, *free, *summed).reshape(*kept_shape, num_terms)
