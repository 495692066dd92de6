"""Finds the range of κ over which CIP falls, where a target has one solution.

Below that range the step no longer resolves the circuit. Above it learning has stopped and CIP creeps up again,
so a gradient would point away from the target.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

FIRST_LOOK = np.geomspace(3e-4, 0.3, 32)
CLOSER_LOOK = 16


class Branch(NamedTuple):
    """Rising κ with falling CIP. It is empty if no κ is resolved."""

    kappa: np.ndarray
    cip: np.ndarray

    def cip_range(self) -> tuple[float, float]:
        return (self.cip[-1], self.cip[0]) if len(self.cip) > 1 else (np.nan, np.nan)

    def guess(self, target: float) -> tuple[float, float]:
        """The interpolated log κ, and the slope of log CIP there."""
        x, y = np.log(self.kappa[::-1]), np.log(self.cip[::-1])
        cell = int(np.clip(np.searchsorted(y, np.log(target)), 1, len(y) - 1))
        return float(np.interp(np.log(target), y, x)), (y[cell] - y[cell - 1]) / (x[cell] - x[cell - 1])


def survey(measure: Callable[[np.ndarray, np.ndarray], xr.Dataset], environments: int) -> list[Branch]:
    """One branch an environment. `measure(environments, kappas)` runs those pairs."""

    def look(kappa: np.ndarray) -> np.ndarray:
        data = measure(np.repeat(np.arange(environments), kappa.shape[1]), kappa.ravel())
        resolved = data["status"].isin(["ok", "drifting"]).all("realization")
        return data["cip"].mean("realization").where(resolved).values.reshape(kappa.shape)

    kappa = np.tile(FIRST_LOOK, (environments, 1))
    cip = look(kappa)
    # The two ends decide what can be reached, so each gets a finer grid.
    ratio, closer = FIRST_LOOK[1] / FIRST_LOOK[0], []
    for branch in map(_falling_part, kappa, cip):
        low, high = branch.kappa[[0, -1]] if len(branch.kappa) else FIRST_LOOK[[0, -1]]
        spans = (low / ratio, low), (high / ratio, high * ratio)
        closer.append(np.concatenate([np.geomspace(*span, CLOSER_LOOK + 2)[1:-1] for span in spans]))
    return list(map(_falling_part, np.hstack([kappa, closer]), np.hstack([cip, look(np.array(closer))])))


def _falling_part(kappa: np.ndarray, cip: np.ndarray) -> Branch:
    order = np.argsort(kappa)
    first = 1 + max(np.flatnonzero(~(cip[order] > 0)), default=-1)
    kappa, cip = kappa[order][first:], cip[order][first:]
    if len(cip):
        peak = int(cip[: cip.argmin() + 1].argmax())
        kappa, cip = kappa[peak:], cip[peak:]
    new_low = cip < np.minimum.accumulate(np.append(np.inf, cip))[:-1]
    return Branch(kappa[new_low], cip[new_low])
