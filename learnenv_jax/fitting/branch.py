"""Finds the ranges of a parameter over which a quantity only falls or only rises, where a target has one solution.

A learning circuit has one that matters. At a smaller κ the step no longer resolves the circuit. At a larger one
learning has stopped and CIP creeps up again, so a gradient would point away from the target.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

CLOSER_LOOK = 16
# An interval across which the level changes by more than this is too coarse to give the slope.
STEEPEST_INTERVAL, MAX_LOOKS = np.log(1.25), 4
# After such a rise a learning circuit's branch is over. CIP may fall again, but only as production itself collapses.
CLEAR_RISE = np.log(1.2)
# Any other branch ends where the level turns back by this share of its whole range.
CLEAR_TURN = 0.05
# A slope spans at least this much of the level on either side, since a narrow interval may hold a small jump.
SLOPE_SPAN = 0.1


class Branch(NamedTuple):
    """Two or more rising positions, with levels that all fall or all rise."""

    position: np.ndarray
    level: np.ndarray

    def holds(self, target: float, margin: float = 0) -> bool:
        return bool(self.level.min() + margin <= target <= self.level.max() - margin)

    def around(self, target: float) -> "Branch":
        """The two points on either side of a target."""
        position, level = self._by_level()
        after = int(np.clip(np.searchsorted(level, target), 1, len(level) - 1))
        order = np.argsort(position[after - 1 : after + 1]) + after - 1
        return Branch(position[order], level[order])

    def guess(self, target: float) -> tuple[float, float]:
        """The interpolated position, and the slope of the level there."""
        position, level = self._by_level()
        span = min(SLOPE_SPAN, np.ptp(level) / 20)
        levels = np.clip(target + np.array([-span, 0, span]), level[0], level[-1])
        positions = np.interp(levels, level, position)
        return positions[1], (levels[2] - levels[0]) / (positions[2] - positions[0])

    def _by_level(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.level)
        return self.position[order], self.level[order]


# From positions in order, with the quantity's levels and those of CIP, to the branches among them.
Cutter = Callable[[np.ndarray, np.ndarray, np.ndarray], list[Branch]]


def survey(
    levels_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cut: Cutter,
    points: np.ndarray,
    first_look: np.ndarray,
    targets: Sequence[float] = (),
) -> dict[int, list[Branch]]:
    """The branches at each of these grid points, finely resolved at their ends and around the `targets`.

    `levels_at(points, positions)` gives two rows for those pairs: the level of the quantity and that of CIP. They are
    NaN where the step does not resolve the circuit.
    """
    measured = {point: np.zeros((3, 0)) for point in points.tolist()}
    wanted = dict.fromkeys(measured, first_look)
    for look in range(MAX_LOOKS):
        pair_points = np.repeat(list(wanted), [len(positions) for positions in wanted.values()])
        pair_positions = np.concatenate(list(wanted.values()))
        new_columns = np.vstack([pair_positions, levels_at(pair_points, pair_positions)])

        branches, wanted = {}, {}
        for point in measured:
            columns = np.hstack([measured[point], new_columns[:, pair_points == point]])
            measured[point] = columns[:, np.argsort(columns[0])]
            branches[point] = cut(*measured[point])
            spans = _steep_intervals(branches[point], targets)
            if look == 0:
                spans |= _ends(branches[point], first_look[1] - first_look[0])
            if spans:
                wanted[point] = _inside(sorted(spans))
        if not wanted:
            break
    return branches


def nearest_holding(branches: list[Branch], target: float, home: float, margin: float = 0) -> Branch | None:
    """Of the branches that reach a target, the one that does so nearest to the position `home`."""
    holding = [branch for branch in branches if branch.holds(target, margin)]
    return min(holding, key=lambda branch: abs(branch.guess(target)[0] - home), default=None)


def while_learning(position: np.ndarray, level: np.ndarray, cip_level: np.ndarray) -> list[Branch]:
    """The branches within the first range of κ over which CIP falls."""
    first = max(np.flatnonzero(np.isnan(cip_level)), default=-1) + 1
    if first == len(position):
        return []
    first += int(cip_level[first : first + cip_level[first:].argmin() + 1].argmax())
    has_risen = cip_level[first:] > CLEAR_RISE + np.minimum.accumulate(cip_level[first:])
    stop = first + has_risen.argmax() if has_risen.any() else len(position)
    kept = first + np.flatnonzero(_is_new_low(cip_level[first:stop]))
    return between_turns(position[kept], level[kept], cip_level[kept])


def between_turns(position: np.ndarray, level: np.ndarray, cip_level: np.ndarray) -> list[Branch]:
    """Every branch, with the small wiggles left out."""
    branches = []
    for is_known, group in itertools.groupby(range(len(level)), lambda place: np.isfinite(level[place])):
        if is_known:
            known = np.array(list(group))
            turns = _turns(level[known], CLEAR_TURN * np.ptp(level[known]))
            for first, last in itertools.pairwise(turns):
                places = known[first : last + 1]
                direction = np.sign(level[places[-1]] - level[places[0]])
                places = places[_is_new_low(-direction * level[places])]
                branches.append(Branch(position[places], level[places]))
    return branches


def _turns(level: np.ndarray, least_change: float) -> list[int]:
    """The places of the alternating highs and lows that stand out by more than `least_change`."""
    has_moved = np.maximum.accumulate(level) - np.minimum.accumulate(level) > least_change
    if not has_moved.any():
        return []
    opening = level[: has_moved.argmax() + 1]
    turns = sorted([int(opening.argmin()), int(opening.argmax())])
    for place in range(len(opening), len(level)):
        onward = np.sign(level[turns[-1]] - level[turns[-2]]) * (level[place] - level[turns[-1]])
        if onward > 0:
            turns[-1] = place
        elif -onward > least_change:
            turns.append(place)
    return turns


def _is_new_low(values: np.ndarray) -> np.ndarray:
    return values < np.minimum.accumulate(np.append(np.inf, values))[:-1]


def _ends(branches: list[Branch], spacing: float) -> set[tuple[float, float]]:
    if not branches:
        return set()
    low, high = branches[0].position[0], branches[-1].position[-1]
    return {(low - spacing, low), (high - spacing, high + spacing)}


def _steep_intervals(branches: list[Branch], targets: Sequence[float]) -> set[tuple[float, float]]:
    pairs = [branch.around(target) for branch in branches for target in targets if branch.holds(target)]
    return {(pair.position[0], pair.position[1]) for pair in pairs if np.ptp(pair.level) > STEEPEST_INTERVAL}


def _inside(spans: list[tuple[float, float]]) -> np.ndarray:
    return np.concatenate([np.linspace(*span, CLOSER_LOOK + 2)[1:-1] for span in spans])
