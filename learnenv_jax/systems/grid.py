"""The points of a sweep."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.checks import brief, one_of, real_array

MAX_TRAJECTORIES = 10**7
# Values that differ by less than this share are the same point, since one of them may have been through float32.
SAME_VALUE = 5e-7


class Grid:
    """Each parameter in `over` is an axis. Those that are zipped share one, named "point".

    `labels` are the coordinates of any further axes, along which no parameter changes.
    """

    def __init__(self, over: Mapping[str, Any] | None, zipped: bool | Sequence[str]) -> None:
        if not isinstance(over, Mapping | None):
            raise InputError(f"over={brief(over)} is not a grid: give one like {{'gamma': [0.01, 0.02]}}.")
        self.columns = {name: _column(name, values) for name, values in (over or {}).items()}
        if isinstance(zipped, bool | np.bool_) or zipped is None:
            names = list(self.columns) if zipped else []
        else:
            names = np.atleast_1d(zipped).tolist()
        self.zipped = [one_of("zipped parameter", name, self.columns) for name in names]
        lengths = {name: len(self.columns[name]) for name in self.zipped}
        if len(set(lengths.values())) > 1:
            raise InputError(f"zipped parameters have the lengths {lengths}: give each as many values.")
        self.dim_of = {name: self._dim_of(name) for name in self.columns}
        self.sizes = {self.dim_of[name]: len(column) for name, column in self.columns.items()}
        self.labels: dict[str, Any] = {}

    def _dim_of(self, name: str) -> str:
        if name in self.zipped:
            return "point"
        return name if self.columns[name].ndim == 1 else f"{name}_index"

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def with_axes(self, sizes: Mapping[str, int], labels: Mapping[str, Any]) -> "Grid":
        """A copy with further axes in front, along which no parameter changes."""
        wider = copy.copy(self)
        wider.sizes, wider.labels = {**sizes, **self.sizes}, dict(labels)
        return wider

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's values at these flat positions."""
        if not self.columns:
            return {}
        places = dict(zip(self.sizes, np.unravel_index(points, tuple(self.sizes.values())), strict=True))
        return {name: column[places[self.dim_of[name]]] for name, column in self.columns.items()}

    def name_of(self, point: int) -> str:
        """One point, as a message names it."""
        return ", ".join(f"{name}={brief(values[0])}" for name, values in self.at(np.array([point])).items())


def are_same(values: Any, known: Any, scale_of_zero: Any = 0.0) -> np.ndarray:
    """Element by element, within float32's precision. A zero is only as exact as a number of `scale_of_zero`."""
    scales = np.where((values == 0) | (known == 0), scale_of_zero, np.abs(known))
    return np.abs(values - known) <= SAME_VALUE * scales


def places_among(values: Any, known: Any, scale_of_zero: Any = 0.0) -> np.ndarray:
    """Where each of these numbers or rows lies among the `known` ones, by `are_same`, or -1 if nowhere.

    Of several places it is the nearest, and of equally near ones the first.
    """
    rows, known_rows = (np.asarray(array, np.float64).reshape(len(array), -1) for array in (values, known))
    known_rows, known_places = np.unique(known_rows, axis=0, return_index=True)
    order, start, stop = _candidates(rows, known_rows, scale_of_zero)
    places, distances = np.full(len(rows), -1), np.full(len(rows), np.inf)
    for offset in range((stop - start).max()):
        asking = np.flatnonzero(start + offset < stop)
        tried = order[start[asking] + offset]
        distance = np.abs(rows[asking] - known_rows[tried]).sum(axis=1)
        wins_a_tie = (distance == distances[asking]) & (known_places[tried] < places[asking])
        is_better = (distance < distances[asking]) | wins_a_tie
        is_better &= are_same(rows[asking], known_rows[tried], scale_of_zero).all(axis=1)
        places[asking[is_better]], distances[asking[is_better]] = known_places[tried[is_better]], distance[is_better]
    return places


def _candidates(rows: np.ndarray, known_rows: np.ndarray, scale_of_zero: Any) -> tuple[np.ndarray, ...]:
    """An order of the known rows, and for each row the start and the stop of a short run that holds its matches."""
    has_zero = (rows == 0).any(axis=0) | (known_rows == 0).any(axis=0)
    may_match_zero = has_zero & (np.abs(rows) <= SAME_VALUE * scale_of_zero)
    reaches = 2 * SAME_VALUE * np.where(may_match_zero, scale_of_zero, np.abs(np.nan_to_num(rows)))
    # The order is by a sum of the ranks in each column. Irregular weights keep different rows' sums apart.
    weights = np.exp(np.arange(rows.shape[1]) / rows.shape[1])
    sums, lowest, highest = np.zeros(len(known_rows)), np.zeros(len(rows)), np.zeros(len(rows))
    for column, known_column, reach, weight in zip(rows.T, known_rows.T, reaches.T, weights, strict=True):
        distinct, ranks = np.unique(known_column, return_inverse=True)
        sums += weight * ranks
        lowest += weight * np.searchsorted(distinct, column - reach)
        highest += weight * (np.searchsorted(distinct, column + reach, "right") - 1)
    order = np.argsort(sums)
    return order, np.searchsorted(sums[order], lowest), np.searchsorted(sums[order], highest, "right")


def _column(name: str, values: Any) -> np.ndarray:
    if isinstance(values, range) and len(values) > MAX_TRAJECTORIES:
        raise InputError(f"{name}={values} is past the limit: use at most {MAX_TRAJECTORIES:,} values.")
    is_iterator = np.iterable(values) and not isinstance(values, str) and not hasattr(values, "shape")
    if is_iterator:
        values = list(values)
        if len(shapes := {value.shape for value in values if hasattr(value, "shape")}) > 1:
            raise InputError(
                f"the values of {name} have the shapes {sorted(shapes)}, and an axis takes one: give sweep a circuit "
                "for each by name, as in {'three': LearningCircuit(ring(3)), 'four': LearningCircuit(ring(4))}."
            )
    column = np.atleast_1d(real_array(name, values))
    if not column.size:
        raise InputError(f"the sweep axis {name}={brief(column)} is empty: give at least one value.")
    return column
