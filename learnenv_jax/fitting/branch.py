"""Finds the range of κ over which CIP falls, where a target has one solution.

Below that range the step no longer resolves the circuit. Above it learning has stopped and CIP creeps up again,
so a gradient would point away from the target.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FIRST_LOOK = np.geomspace(3e-4, 0.3, 32)
CLOSER_LOOK = 16
# A cell across which CIP falls by more than this factor is too coarse to give the slope.
STEEPEST_CELL, MAX_LOOKS = 1.25, 4
# After such a rise the branch is over. CIP may fall again later, but only because production itself collapses.
CLEAR_RISE = 1.2


class Branch(NamedTuple):
    """Rising κ with falling CIP. It is empty if no κ is resolved."""

    kappa: np.ndarray
    cip: np.ndarray

    def cip_range(self) -> tuple[float, float]:
        return (self.cip[-1], self.cip[0]) if len(self.cip) > 1 else (np.nan, np.nan)

    def cell(self, target: float) -> "Branch":
        """The two points on either side of a target."""
        after = int(np.clip(np.searchsorted(-self.cip, -target), 1, len(self.cip) - 1))
        return Branch(self.kappa[after - 1 : after + 1], self.cip[after - 1 : after + 1])

    def guess(self, target: float) -> tuple[float, float]:
        """The interpolated log κ, and the slope of log CIP there."""
        # The slope spans a fixed range of CIP, since a narrow cell may hold a small jump.
        levels = np.clip(np.log(target) + np.array([-0.1, 0, 0.1]), *np.log(self.cip_range()))
        places = np.interp(levels, np.log(self.cip[::-1]), np.log(self.kappa[::-1]))
        return places[1], (levels[2] - levels[0]) / (places[2] - places[0])


def survey(
    cip_at: Callable[[np.ndarray, np.ndarray], np.ndarray], points: np.ndarray, targets: Sequence[float] = ()
) -> dict[int, Branch]:
    """The branch at each of these grid points, finely resolved at its ends and around the `targets`.

    `cip_at(points, kappas)` gives the CIP of those pairs, and NaN where the step does not resolve the circuit.
    """
    seen = {point: np.zeros((2, 0)) for point in points.tolist()}
    wanted = dict.fromkeys(seen, FIRST_LOOK)
    for look in range(MAX_LOOKS):
        at = np.repeat(list(wanted), [len(kappa) for kappa in wanted.values()])
        kappa = np.concatenate(list(wanted.values()))
        pairs = np.stack([kappa, cip_at(at, kappa)])
        seen = {point: np.hstack([earlier, pairs[:, at == point]]) for point, earlier in seen.items()}
        branches = {point: _falling_part(*found) for point, found in seen.items()}
        spans = {point: _steep_cells(one, targets) | (set() if look else _ends(one)) for point, one in branches.items()}
        wanted = {point: _inside(sorted(own)) for point, own in spans.items() if own}
        if not wanted:
            break
    return branches


def _ends(branch: Branch) -> set[tuple[float, float]]:
    low, high = branch.kappa[[0, -1]] if len(branch.kappa) else FIRST_LOOK[[0, -1]]
    ratio = FIRST_LOOK[1] / FIRST_LOOK[0]
    return {(low / ratio, low), (high / ratio, high * ratio)}


def _steep_cells(branch: Branch, targets: Sequence[float]) -> set[tuple[float, float]]:
    lowest, highest = branch.cip_range()
    cells = [branch.cell(target) for target in targets if lowest <= target <= highest]
    return {(cell.kappa[0], cell.kappa[1]) for cell in cells if cell.cip[0] > STEEPEST_CELL * cell.cip[1]}


def _inside(spans: list[tuple[float, float]]) -> np.ndarray:
    return np.concatenate([np.geomspace(*span, CLOSER_LOOK + 2)[1:-1] for span in spans])


def _falling_part(kappa: np.ndarray, cip: np.ndarray) -> Branch:
    order = np.argsort(kappa)
    first = 1 + max(np.flatnonzero(~(cip[order] > 0)), default=-1)
    kappa, cip = kappa[order][first:], cip[order][first:]
    if len(cip):
        peak = int(cip[: cip.argmin() + 1].argmax())
        risen = np.append(cip[peak:] > CLEAR_RISE * np.minimum.accumulate(cip[peak:]), True).argmax()
        kappa, cip = kappa[peak:][:risen], cip[peak:][:risen]
    new_low = cip < np.minimum.accumulate(np.append(np.inf, cip))[:-1]
    return Branch(kappa[new_low], cip[new_low])
