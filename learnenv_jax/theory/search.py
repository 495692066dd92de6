"""Searches for a crossing, at many points together."""

from collections.abc import Callable

import numpy as np


def first_true(
    test: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, *, parts: int, rounds: int
) -> np.ndarray:
    """The least positive value between `low` and `high` that passes the test, or `high`. One row a point.

    Bisection could find a later crossing, so each round tries a geometric series and keeps its first interval.
    """
    for _ in range(rounds):
        trials = low * (high / low) ** np.linspace(0, 1, parts + 1)
        passed = test(trials)
        first = np.where(passed.any(axis=1), passed.argmax(axis=1), parts)[:, None]
        low = np.take_along_axis(trials, np.maximum(first - 1, 0), axis=1)
        high = np.take_along_axis(trials, first, axis=1)
    return high


def bisect(too_high: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where `too_high` turns true between `low` and `high`, element by element, to float64's precision."""
    for _ in range(56):
        middle = (low + high) / 2
        is_too_high = too_high(middle)
        low = np.where(is_too_high, low, middle)
        high = np.where(is_too_high, middle, high)
    return (low + high) / 2
