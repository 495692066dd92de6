"""Numba: the usual `prange` over trajectories, and a version vectorised across them."""

import numba
import numpy as np

from .. import problem
from ..problem import DT, FLOOR, KAPPA, LOWEST_DEMAND, PROPAGATOR, SIGMA, START, TAU

F32 = np.float32
TILE, CHUNK = 64, 256
# Rows of the vectorised version's work array, after the five activities.
DEMAND, KICK, SUMS, ROWS = 5, 7, 8, 16
SIGMA32, PULL32 = SIGMA.astype(F32), PROPAGATOR.astype(F32)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _each(kicks: np.ndarray, steps: int, table: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(kicks), 8))
    for point in numba.prange(len(kicks)):
        a, own, d0, d1 = START.copy(), np.zeros(8), 1.0, 1.0
        for step in range(steps):
            p0 = p1 = guard = change0 = change1 = 0.0
            for m in range(5):
                p0, p1, guard = p0 + SIGMA[m, 0] * a[m], p1 + SIGMA[m, 1] * a[m], guard + DT / TAU / 2 * a[m]
            lack0, lack1 = 1 - p0 / max(d0, guard), 1 - p1 / max(d1, guard)
            for m in range(5):
                drive = max(0.0, SIGMA[m, 0] * lack0 + SIGMA[m, 1] * lack1)
                change = max(a[m] * (DT / TAU) * (drive - KAPPA), FLOOR - a[m])
                change0, change1 = change0 + SIGMA[m, 0] * change, change1 + SIGMA[m, 1] * change
                own[3 + m] += a[m]
                a[m] += change
            own[0] += (p0 - d0) ** 2 + (p1 - d1) ** 2
            own[1] += change0**2 + change1**2
            own[2] += min(d0, d1) < guard
            z0, z1 = (table[step, 0], table[step, 1]) if len(table) else (np.random.randn(), np.random.randn())
            d0, d1 = (
                max(LOWEST_DEMAND, 1 + kicks[point] * z0 + PROPAGATOR[0, 0] * (d0 - 1) + PROPAGATOR[0, 1] * (d1 - 1)),
                max(LOWEST_DEMAND, 1 + kicks[point] * z1 + PROPAGATOR[1, 0] * (d0 - 1) + PROPAGATOR[1, 1] * (d1 - 1)),
            )
        sums[point] = own
    return sums


@numba.njit(fastmath=True, error_model="numpy")
def _step_tile(work: np.ndarray, z0: np.float32, z1: np.float32) -> None:
    # One flat array with constant offsets lets LLVM see that the lanes do not overlap.
    one, zero, rate = F32(1), F32(0), F32(DT / TAU)
    for lane in range(TILE):
        p0 = p1 = guard = change0 = change1 = zero
        for m in range(5):
            a = work[m * TILE + lane]
            p0, p1, guard = p0 + SIGMA32[m, 0] * a, p1 + SIGMA32[m, 1] * a, guard + F32(DT / TAU / 2) * a
        d0, d1 = work[DEMAND * TILE + lane], work[(DEMAND + 1) * TILE + lane]
        lack0, lack1 = one - p0 / max(d0, guard), one - p1 / max(d1, guard)
        for m in range(5):
            a = work[m * TILE + lane]
            drive = max(zero, SIGMA32[m, 0] * lack0 + SIGMA32[m, 1] * lack1)
            change = max(a * (rate * drive - F32(DT / TAU * KAPPA)), F32(FLOOR) - a)
            change0, change1 = change0 + SIGMA32[m, 0] * change, change1 + SIGMA32[m, 1] * change
            work[(SUMS + 3 + m) * TILE + lane] += a
            work[m * TILE + lane] = a + change
        work[SUMS * TILE + lane] += (p0 - d0) * (p0 - d0) + (p1 - d1) * (p1 - d1)
        work[(SUMS + 1) * TILE + lane] += change0 * change0 + change1 * change1
        work[(SUMS + 2) * TILE + lane] += one if min(d0, d1) < guard else zero
        kick, d0, d1, least = work[KICK * TILE + lane], d0 - one, d1 - one, F32(LOWEST_DEMAND)
        work[DEMAND * TILE + lane] = max(least, one + kick * z0 + PULL32[0, 0] * d0 + PULL32[0, 1] * d1)
        work[(DEMAND + 1) * TILE + lane] = max(least, one + kick * z1 + PULL32[1, 0] * d0 + PULL32[1, 1] * d1)


@numba.njit(parallel=True)
def _across(kicks: np.ndarray, table: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(kicks), 8 * TILE))
    for tile in numba.prange(len(kicks)):
        work = np.zeros(ROWS * TILE, F32)
        for lane in range(TILE):
            for m in range(5):
                work[m * TILE + lane] = START[m]
            work[DEMAND * TILE + lane] = work[(DEMAND + 1) * TILE + lane] = 1
            work[KICK * TILE + lane] = kicks[tile, lane]
        for first in range(0, len(table), CHUNK):
            for step in range(first, min(first + CHUNK, len(table))):
                _step_tile(work, table[step, 0], table[step, 1])
            for index in range(8 * TILE):
                sums[tile, index] += work[SUMS * TILE + index]
                work[SUMS * TILE + index] = 0
    return sums


def _table(steps: int, given: np.ndarray | None) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((steps, 2), F32) if given is None else given


def prange(points: int, steps: int, table: np.ndarray | None = None, independent: bool = False) -> problem.Answer:
    """Shared noise is drawn once, into a table. Independent noise is drawn in the loop."""
    noise = _table(0 if independent else steps, table).astype(float)
    return problem.Answer.from_sums(_each(np.sqrt(2 * problem.gammas(points) * DT), steps, noise), steps)


def vectorised(points: int, steps: int, table: np.ndarray | None = None) -> problem.Answer:
    sums = _across(np.sqrt(2 * problem.gammas(points) * DT).reshape(-1, TILE), _table(steps, table))
    return problem.Answer.from_sums(sums.reshape(-1, 8, TILE).swapaxes(1, 2).reshape(points, 8), steps)
