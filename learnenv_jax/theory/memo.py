"""Answers that the mean-field theory has already found in this process, point by point.

A point is known by the numbers that the solver reads, not by the circuit or the grid that they came from. So an
edited model cannot get an old answer, and any grid can use the points of another.
"""

import contextlib
import hashlib
import sys
import threading
from collections.abc import Callable, Hashable

import cachetools
import numpy as np

from .fluctuations import FeedbackModel

MAX_BYTES = 64 * 2**20
# Roughly what Python needs for an answer's key and dictionary.
BYTES_OF_AN_ENTRY = 500

Arrays = dict[str, np.ndarray]


class Memo:
    """Once it is full, it forgets the points that were asked for longest ago."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._answers: cachetools.LRUCache[Hashable, Arrays] = cachetools.LRUCache(max_bytes, getsizeof=_bytes_of)
        self._lock = threading.Lock()

    def call(self, solve: Callable[..., Arrays], model: FeedbackModel, *arguments: Hashable) -> Arrays:
        """`solve(model, *arguments)`, whose arrays have one row a point. Only new points are solved.

        The arrays returned are the caller's own.
        """
        keys = [(solve, arguments, digest) for digest in _digests(model)]
        with self._lock:
            answers: dict[Hashable, Arrays] = {key: self._answers[key] for key in keys if key in self._answers}
        new_points = {key: point for point, key in enumerate(keys) if key not in answers}
        if new_points:
            solved = solve(model.take(np.array(list(new_points.values()))), *arguments)
            for row, key in enumerate(new_points):
                # A copy, since a view would keep all the other rows alive.
                answers[key] = {name: np.array(values[row]) for name, values in solved.items()}
                with self._lock, contextlib.suppress(ValueError):  # It may be larger than the whole cache.
                    self._answers[key] = answers[key]
        return {name: np.array([answers[key][name] for key in keys]) for name in answers[keys[0]]}


def _digests(model: FeedbackModel) -> list[bytes]:
    """One for each point, of every field of the model."""
    arrays = [field for field in model if isinstance(field, np.ndarray)]
    layout = repr([field.shape[1:] if isinstance(field, np.ndarray) else field for field in model]).encode()
    numbers = np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1, dtype=np.float64)
    return [hashlib.sha256(layout + row.tobytes()).digest() for row in numbers]


def _bytes_of(answer: Arrays) -> int:
    return BYTES_OF_AN_ENTRY + sum(sys.getsizeof(array) for array in answer.values())
