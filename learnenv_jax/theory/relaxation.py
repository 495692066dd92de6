"""The slow part of the mean-field theory: the path of the activities from the usual start.

The equation is stiff, since feedback holds P = σᵀa far more tightly than anything holds a. SciPy's solvers take
one point at a time, so here all points take linearly implicit Euler steps together, each of its own length.
Time is in units of τ.
"""

from typing import NamedTuple

import numpy as np

from .fluctuations import Loop, fluctuations, lowest_response
from .gaussian import rectified

MAX_TURNS = 600
# One step changes an activity by at most this share of itself plus a negligible activity.
LARGEST_CHANGE = 0.4
NEGLIGIBLE = 0.05
# A step that corrects more than the whole error adds to the fluctuations, and the activities run away.
LARGEST_GAIN = 1.0
NUDGE = 1e-6
TINY = 1e-100


class Relaxed(NamedTuple):
    """Where `settled` is false, the activities are those at which the theory gave out."""

    activity: np.ndarray
    share: np.ndarray
    settled: np.ndarray


def usual_start(loop: Loop) -> np.ndarray:
    """`LearningCircuit.init` at every point, without the wait for JAX to compile it."""
    scale, inverse = loop.mean.max(axis=1, keepdims=True), np.linalg.pinv(loop.sigma)
    activity = scale * np.ones_like(loop.floor)
    for _ in range(200):
        activity = np.maximum(
            activity + ((loop.mean - loop.production(activity))[:, None] @ inverse)[:, 0], scale / 100
        )
        if (activity > scale / 100).all():
            break
    return np.maximum(activity, loop.floor) * loop.present


def relax(loop: Loop, duration: np.ndarray) -> Relaxed:
    """The state after `duration`, which has one row a point."""
    activity = usual_start(loop)
    share, settled = np.full_like(activity, 0.5), np.zeros(len(activity), bool)
    left, length, rows = np.array(duration), np.ones_like(duration), np.arange(len(activity))
    for _ in range(MAX_TURNS):
        tried = np.minimum(length[rows], left[rows])
        activity[rows], share[rows], room, gain = _step(loop.take(rows), activity[rows], share[rows], tried)
        left[rows] -= tried * np.minimum(room, 1)
        length[rows] = tried * np.clip(0.8 * room, 0.2, 3)
        settled[rows] = left[rows, 0] <= 0
        rows = rows[~settled[rows] & (gain < LARGEST_GAIN)]
        if not len(rows):
            break
    return Relaxed(activity, share, settled)


class _Linearised(NamedTuple):
    """With self-activation the variables are log a, and without it a."""

    growth: np.ndarray
    jacobian: np.ndarray
    share: np.ndarray
    gain: np.ndarray


def _linearise(loop: Loop, activity: np.ndarray, share: np.ndarray) -> _Linearised:
    """The rates of change, and the next estimate of the shares, which converges as the steps go by."""
    regulators, metabolites = loop.sigma.shape[1:]
    leverage = loop.leverage(activity)
    weight = leverage * share
    # The weights act only through the symmetric matrix Σ weight·σσᵀ, so a few directions span their effect.
    row, column = np.triu_indices(metabolites if loop.self_activation else 0)
    directions = np.linalg.qr(weight[..., None] * loop.sigma[..., row] * loop.sigma[..., column])[0].swapaxes(1, 2)
    nudges = NUDGE * np.eye(1 + metabolites + directions.shape[1])[:, None, 1:]
    near = fluctuations(
        loop,
        loop.production(activity) + nudges[..., :metabolites] * loop.mean,
        weight * (1 + (nudges[..., None, metabolites:] @ directions)[..., 0, :]),
    )
    drive, spread = near.drive[0], near.spread[0]
    excess, share, density = rectified(drive - loop.d, spread)
    slopes = np.moveaxis(share * (near.drive[1:] - drive) + density * (near.spread[1:] - spread), 0, -1) / NUDGE
    pull = (loop.sigma * leverage[..., None] / loop.mean[:, None]).swapaxes(1, 2)
    jacobian = slopes @ np.concatenate([pull, directions], axis=1)
    if not loop.self_activation:
        jacobian -= loop.kappa[..., None] * np.eye(regulators)
    growth = loop.d + excess - loop.kappa * (1 if loop.self_activation else activity)
    share = rectified(drive - lowest_response(loop, activity, drive, spread), spread).share
    return _Linearised(growth, jacobian, share, near.gain[0])


def _step(loop: Loop, activity: np.ndarray, share: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
    """The next activities and shares, the multiple of this step that there was room for, and the gain."""
    regulators, metabolites = loop.sigma.shape[1:]
    growth, jacobian, share, gain = _linearise(loop, activity, share)
    floor = np.maximum(loop.floor, TINY * loop.present)
    free = loop.present * ((activity > floor) | (growth > 0))
    matrix = np.eye(regulators) / length[..., None] - jacobian * free[..., None]
    move = np.linalg.solve(matrix, (growth * free)[..., None])[..., 0] * free

    allowed = LARGEST_CHANGE * (activity + NEGLIGIBLE * (loop.set_point * loop.mean).min(axis=1, keepdims=True))
    if loop.self_activation:
        ratio = np.sign(move) * allowed / np.maximum(activity, TINY)
        allowed = np.where(ratio > -1, np.abs(np.log(np.maximum(1 + ratio, TINY))), np.inf)
    room = np.min(np.where(move == 0, np.inf, allowed / np.maximum(np.abs(move), TINY)), axis=1, keepdims=True)
    move *= np.minimum(room, 1)
    new = np.maximum(activity * np.exp(move) if loop.self_activation else activity + move, floor)

    # The exponential and the floor bend the step, and so move P. Feedback would undo that within the step.
    lever = loop.sigma * (loop.leverage(new) * share * (new > floor))[..., None]
    stray = loop.production(activity + loop.leverage(activity) * move - new)
    feedback = lever.swapaxes(1, 2) @ loop.sigma + np.eye(metabolites) * (loop.mean / length)[..., None]
    mended = new + (lever @ np.linalg.solve(feedback, stray[..., None]))[..., 0]
    return np.maximum(np.clip(mended, new / 2, new * 2), floor), share, room, gain
