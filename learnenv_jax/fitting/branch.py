"""Finds the range of κ over which CIP falls, where a target has one solution.

Below that range the step no longer resolves the circuit. Above it learning has stopped and CIP creeps up again,
so a gradient would point away from the target.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FIRST_LOOK = np.geomspace(3e-4, 0.3, 32)
CLOSER_LOOK = 16
# An interval across which CIP falls by more than this factor is too coarse to give the slope.
STEEPEST_INTERVAL, MAX_LOOKS = 1.25, 4
# After such a rise the branch is over. CIP may fall again later, but only because production itself collapses.
CLEAR_RISE = 1.2


class Branch(NamedTuple):
    """Rising κ with falling CIP. It is empty if no κ is resolved."""

    kappa: np.ndarray
    cip: np.ndarray

    def cip_range(self) -> tuple[float, float]:
        return (self.cip[-1], self.cip[0]) if len(self.cip) > 1 else (np.nan, np.nan)

    def around(self, target: float) -> "Branch":
        """The two points on either side of a target."""
        after = int(np.clip(np.searchsorted(-self.cip, -target), 1, len(self.cip) - 1))
        return Branch(self.kappa[after - 1 : after + 1], self.cip[after - 1 : after + 1])

    def guess(self, target: float) -> tuple[float, float]:
        """The interpolated log κ, and the slope of log CIP there."""
        # The slope spans a fixed range of CIP, since a narrow interval may hold a small jump.
        levels = np.clip(np.log(target) + np.array([-0.1, 0, 0.1]), *np.log(self.cip_range()))
        log_kappas = np.interp(levels, np.log(self.cip[::-1]), np.log(self.kappa[::-1]))
        return log_kappas[1], (levels[2] - levels[0]) / (log_kappas[2] - log_kappas[0])


def survey(
    cip_at: Callable[[np.ndarray, np.ndarray], np.ndarray], points: np.ndarray, targets: Sequence[float] = ()
) -> dict[int, Branch]:
    """The branch at each of these grid points, finely resolved at its ends and around the `targets`.

    `cip_at(points, kappas)` gives the CIP of those pairs, and NaN where the step does not resolve the circuit.
    """
    measured = {point: np.zeros((2, 0)) for point in points.tolist()}  # Rows of κ and of CIP.
    wanted = dict.fromkeys(measured, FIRST_LOOK)
    for look in range(MAX_LOOKS):
        pair_points = np.repeat(list(wanted), [len(kappas) for kappas in wanted.values()])
        pair_kappas = np.concatenate(list(wanted.values()))
        new_columns = np.stack([pair_kappas, cip_at(pair_points, pair_kappas)])

        branches, wanted = {}, {}
        for point in measured:
            measured[point] = np.hstack([measured[point], new_columns[:, pair_points == point]])
            branches[point] = _falling_part(*measured[point])
            spans = _steep_intervals(branches[point], targets)
            if look == 0:
                spans |= _ends(branches[point])
            if spans:
                wanted[point] = _inside(sorted(spans))
        if not wanted:
            break
    return branches


def _ends(branch: Branch) -> set[tuple[float, float]]:
    low, high = branch.kappa[[0, -1]] if len(branch.kappa) else FIRST_LOOK[[0, -1]]
    ratio = FIRST_LOOK[1] / FIRST_LOOK[0]
    return {(low / ratio, low), (high / ratio, high * ratio)}


def _steep_intervals(branch: Branch, targets: Sequence[float]) -> set[tuple[float, float]]:
    lowest, highest = branch.cip_range()
    pairs = [branch.around(target) for target in targets if lowest <= target <= highest]
    return {(pair.kappa[0], pair.kappa[1]) for pair in pairs if pair.cip[0] > STEEPEST_INTERVAL * pair.cip[1]}


def _inside(spans: list[tuple[float, float]]) -> np.ndarray:
    return np.concatenate([np.geomspace(*span, CLOSER_LOOK + 2)[1:-1] for span in spans])


def _falling_part(kappa: np.ndarray, cip: np.ndarray) -> Branch:
    order = np.argsort(kappa)
    unresolved = np.flatnonzero(~(cip[order] > 0))
    beyond_those = order[max(unresolved, default=-1) + 1 :]
    kappa, cip = kappa[beyond_those], cip[beyond_those]
    if len(cip):
        peak = int(cip[: cip.argmin() + 1].argmax())
        kappa, cip = kappa[peak:], cip[peak:]
        has_risen = cip > CLEAR_RISE * np.minimum.accumulate(cip)
        end = has_risen.argmax() if has_risen.any() else len(cip)
        kappa, cip = kappa[:end], cip[:end]
    lowest_before = np.minimum.accumulate(np.append(np.inf, cip))[:-1]
    return Branch(kappa[cip < lowest_before], cip[cip < lowest_before])
