"""Errors and tests of stationarity from independent chains of replicas, which all began in one state.

Arrays end in [point][chain][signal]. A chain's value is the mean over its replicas.
"""

from typing import NamedTuple

import numpy as np

from .drift import DRIFT_TO_COME, MIN_GROWTH, SMALL_ACTIVITY, Drift

CHAINS = 8
# A stage of a run is cut into so many batches, and compared with so many stages before it.
STAGE_BATCHES, EARLIER_STAGES = 8, 3
# Student's t for 7 degrees of freedom over the normal's, at 95%.
WIDENING = 2.365 / 1.96
TREND_LIMIT = 3.0
# The share of a signal's variance that is renewed from one batch to the next. A random walk renews 0.03.
PARTLY_MIXED, WELL_MIXED = 0.12, 0.25
# A drift must stand out by this many standard errors, since it is looked for in every regulator.
DRIFT_LIMIT, MIN_STAGE_DRIFT = 6.0, 0.002
# A drift's end is in sight once it was faster by this share not long ago.
MIN_SLOWING = 0.5


class Stationarity(NamedTuple):
    """One truth value a point.

    Attributes:
        mixed: the stage outlasts the slowest fluctuations, so the chains have had time to forget their start.
        steady: they have forgotten it.
    """

    mixed: np.ndarray
    steady: np.ndarray


def chain_error(values: np.ndarray, axis: int = -2) -> np.ndarray:
    """The error of the chains' mean, such that ±1.96 of it is a 95% interval."""
    return WIDENING * values.std(axis=axis, ddof=1) / CHAINS**0.5


def stationarity(batches: np.ndarray, earlier: np.ndarray, negligible: np.ndarray) -> Stationarity:
    """Judge a stage by its `batches` and by the `earlier` stages' means, the latest last and NaN if never run.

    A start that is seen to be off leaves a bias for longer, so it must be forgotten more thoroughly.
    Changes below the `negligible` share of a signal do not count: without noise, any change is significant.
    """
    now = batches.mean(axis=0)
    least = negligible[:, None] * np.abs(now.mean(axis=-2))
    variance, renewed = batches.var(axis=(0, -2)), np.mean(np.diff(batches, axis=0) ** 2, axis=(0, -2)) / 2
    partly, well = (
        ((renewed >= share * variance) | (variance <= least**2)).all(axis=-1) for share in (PARTLY_MIXED, WELL_MIXED)
    )
    moved = (np.abs((now - earlier).mean(axis=-2)) > np.maximum(_chance(now - earlier), least)).any(axis=-1)
    return Stationarity(partly, ~moved[-1] & (well | (partly & ~moved.any(axis=0))))


def stage_drift(batches: np.ndarray, earlier: np.ndarray) -> Drift:
    """How far the activities still have to go, from their means over a stage's `batches` and over `earlier` stages.

    A regulator's growth falls in proportion to its activity as it nears its end, so where the growth has clearly
    slowed, a straight line gives that end. A small one that grows with no sign of slowing could end anywhere.
    """
    sizes, earlier = np.abs(batches) + 1e-300, np.abs(earlier) + 1e-300
    # The middles of the stage before last, and of this one's first and last batches, as shares of the run's length.
    times = np.array([3 / 16, 1 / 2 + 1 / (4 * STAGE_BATCHES), 1 - 1 / (4 * STAGE_BATCHES)])
    changes = np.diff(np.log([earlier[-2], sizes[0], sizes[-1]]), axis=0)
    early_rate, late_rate = changes / np.diff(times)[:, None, None, None]
    drifting = np.abs(changes[1].mean(axis=-2)) > np.maximum(_chance(changes[1], DRIFT_LIMIT), MIN_STAGE_DRIFT)
    rate, slowing = late_rate.mean(axis=-2), (early_rate - late_rate).mean(axis=-2)
    slows = slowing * np.sign(rate) > np.maximum(_chance(early_rate - late_rate), MIN_SLOWING * np.abs(rate))

    size, early_size = sizes.mean(axis=(0, -2)), earlier[-1].mean(axis=-2)
    extrapolated = np.abs(rate * (size - early_size) / slowing)
    to_go = np.where(slows, extrapolated, DRIFT_TO_COME * np.abs(sizes[-1] - sizes[0]).mean(axis=-2))
    to_go = np.where(rate < 0, np.minimum(to_go, size), to_go)

    total = size.sum(axis=-1, keepdims=True)
    since_last_stage = np.log(sizes.mean(axis=0) / earlier[-1])
    has_grown = since_last_stage.mean(axis=-2) > np.maximum(_chance(since_last_stage), MIN_GROWTH)
    growing = np.where(drifting, (rate > 0) & ~slows, has_grown)
    shares = np.where(growing & (size < SMALL_ACTIVITY * total), np.inf, np.where(drifting, to_go / total, 0))
    return Drift(shares.max(axis=-1), shares.argmax(axis=-1))


def ensemble_drift(early: np.ndarray, late: np.ndarray) -> Drift:
    """The same from two spans of time only, which cannot show where a drift will end."""
    early, late = np.abs(early) + 1e-300, np.abs(late) + 1e-300
    changes, size = np.log(late / early), late.mean(axis=-2)
    growth, total = changes.mean(axis=-2), size.sum(axis=-1, keepdims=True)
    drifting = np.abs(growth) > np.maximum(_chance(changes, DRIFT_LIMIT), MIN_STAGE_DRIFT)
    to_go = DRIFT_TO_COME * np.abs(late - early).mean(axis=-2)
    shares = np.where(drifting, np.where(growth < 0, np.minimum(to_go, size), to_go) / total, 0)
    shares[drifting & (growth > 0) & (size < SMALL_ACTIVITY * total)] = np.inf
    return Drift(shares.max(axis=-1), shares.argmax(axis=-1))


def _chance(changes: np.ndarray, limit: float = TREND_LIMIT) -> np.ndarray:
    """How far the chains' mean change goes by chance."""
    return limit * changes.std(axis=-2, ddof=1) / changes.shape[-2] ** 0.5
