"""The slow part of the mean-field theory: the path of the activities from the usual start.

The equation is stiff, since feedback holds P = σᵀa far more tightly than anything holds a. SciPy's solvers take
one point at a time, so here all points take linearly implicit Euler steps together, each of its own length.
Time is in units of τ.
"""

from typing import NamedTuple

import numpy as np

from ..circuits.learning import MAX_PROJECTIONS
from .fluctuations import FeedbackModel, fluctuations, lowest_response
from .gaussian import rectified

MAX_STEPS = 600
# One step changes an activity by at most this share of itself plus a negligible activity.
MAX_CHANGE = 0.4
NEGLIGIBLE = 0.05
# A step that corrects more than the whole error adds to the fluctuations, and the activities run away.
MAX_GAIN = 1.0
NUDGE = 1e-6
TINY = 1e-100


class Relaxed(NamedTuple):
    """Where `settled` is false, the activities are those at which the theory gave out."""

    activity: np.ndarray
    share: np.ndarray
    settled: np.ndarray


def usual_start(model: FeedbackModel) -> np.ndarray:
    """`LearningCircuit.init` at every point, without the wait for JAX to compile it."""
    scale = model.mean.max(axis=1, keepdims=True)
    inverse = np.linalg.pinv(model.sigma)
    least = scale / 100
    activity = scale * np.ones_like(model.floor)
    for _ in range(MAX_PROJECTIONS):
        shortfall = model.mean - model.production(activity)
        correction = (shortfall[:, None] @ inverse)[:, 0]
        activity = np.maximum(activity + correction, least)
        if (activity > least).all():
            break
    return np.maximum(activity, model.floor) * model.present


def relax(model: FeedbackModel, duration: np.ndarray) -> Relaxed:
    """The state after `duration`, which has one row a point."""
    activity = usual_start(model)
    share = np.full_like(activity, 0.5)
    settled = np.zeros(len(activity), bool)
    time_left = np.array(duration)
    step_length = np.ones_like(duration)
    rows = np.arange(len(activity))  # The points that are still on their way.
    for _ in range(MAX_STEPS):
        tried = np.minimum(step_length[rows], time_left[rows])
        activity[rows], share[rows], room, gain = _step(model.take(rows), activity[rows], share[rows], tried)
        time_left[rows] -= tried * np.minimum(room, 1)
        step_length[rows] = tried * np.clip(0.8 * room, 0.2, 3)
        settled[rows] = time_left[rows, 0] <= 0
        rows = rows[~settled[rows] & (gain < MAX_GAIN)]
        if not len(rows):
            break
    return Relaxed(activity, share, settled)


class _Linearised(NamedTuple):
    """With self-activation the variables are log a, and without it a."""

    growth: np.ndarray
    jacobian: np.ndarray
    share: np.ndarray
    gain: np.ndarray


def _linearise(model: FeedbackModel, activity: np.ndarray, share: np.ndarray) -> _Linearised:
    """The rates of change, and the next estimate of the shares, which converges as the steps go by."""
    regulators, metabolites = model.sigma.shape[1:]
    leverage = model.leverage(activity)
    weight = leverage * share
    # The weights act only through the symmetric matrix Σ weight·σσᵀ, so a few directions span their effect.
    row, column = np.triu_indices(metabolites if model.self_activation else 0)
    matrix_entries = weight[..., None] * model.sigma[..., row] * model.sigma[..., column]
    basis, _ = np.linalg.qr(matrix_entries)
    directions = basis.swapaxes(1, 2)

    # Finite differences: the first row is the state itself, and each other nudges one production or direction.
    nudges = NUDGE * np.eye(1 + metabolites + directions.shape[1])[:, None, 1:]
    nudged_production = model.production(activity) + nudges[..., :metabolites] * model.mean
    nudged_weight = weight * (1 + (nudges[..., None, metabolites:] @ directions)[..., 0, :])
    near = fluctuations(model, nudged_production, nudged_weight)
    drive = near.drive[0]
    spread = near.spread[0]
    excess, share, density = rectified(drive - model.d, spread)
    response_changes = share * (near.drive[1:] - drive) + density * (near.spread[1:] - spread)
    slopes = np.moveaxis(response_changes, 0, -1) / NUDGE
    level_change = (model.sigma * leverage[..., None] / model.mean[:, None]).swapaxes(1, 2)
    jacobian = slopes @ np.concatenate([level_change, directions], axis=1)
    if not model.self_activation:
        jacobian -= model.kappa[..., None] * np.eye(regulators)
    growth = model.d + excess - model.kappa * (1 if model.self_activation else activity)
    share = rectified(drive - lowest_response(model, activity, drive, spread), spread).share
    return _Linearised(growth, jacobian, share, near.gain[0])


def _step(model: FeedbackModel, activity: np.ndarray, share: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
    """The next activities and shares, the multiple of this step that there was room for, and the gain."""
    regulators, metabolites = model.sigma.shape[1:]
    growth, jacobian, share, gain = _linearise(model, activity, share)
    floor = np.maximum(model.floor, TINY * model.present)
    free = model.present * ((activity > floor) | (growth > 0))
    matrix = np.eye(regulators) / length[..., None] - jacobian * free[..., None]
    move = np.linalg.solve(matrix, (growth * free)[..., None])[..., 0] * free

    negligible = NEGLIGIBLE * (model.set_point * model.mean).min(axis=1, keepdims=True)
    allowed = MAX_CHANGE * (activity + negligible)
    if model.self_activation:
        ratio = np.sign(move) * allowed / np.maximum(activity, TINY)
        allowed = np.where(ratio > -1, np.abs(np.log(np.maximum(1 + ratio, TINY))), np.inf)
    room_of_each = np.where(move == 0, np.inf, allowed / np.maximum(np.abs(move), TINY))
    room = room_of_each.min(axis=1, keepdims=True)
    move *= np.minimum(room, 1)
    new = np.maximum(activity * np.exp(move) if model.self_activation else activity + move, floor)

    # The exponential and the floor bend the step, and so move P. Feedback would undo that within the step.
    lever = model.sigma * (model.leverage(new) * share * (new > floor))[..., None]
    stray = model.production(activity + model.leverage(activity) * move - new)
    feedback = lever.swapaxes(1, 2) @ model.sigma + np.eye(metabolites) * (model.mean / length)[..., None]
    mended = new + (lever @ np.linalg.solve(feedback, stray[..., None]))[..., 0]
    return np.maximum(np.clip(mended, new / 2, new * 2), floor), share, room, gain
