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
from .outcome import Convergence
from .slopes import slopes_by_production, slopes_by_weight

MAX_STEPS = 600
# One step changes an activity by at most this share of itself plus a negligible activity.
MAX_CHANGE = 0.4
NEGLIGIBLE = 0.05
# A step that corrects more than the whole error adds to the fluctuations, and the activities run away.
MAX_GAIN = 1.0
TINY = 1e-100


class Relaxed(NamedTuple):
    """At a point that has not settled, the activities are those at which the theory gave out."""

    activity: np.ndarray
    share: np.ndarray
    outcome: np.ndarray


def usual_start(model: FeedbackModel) -> np.ndarray:
    """`LearningCircuit.init` at every point, without the wait for JAX to compile it."""
    scale = model.mean.max(axis=1, keepdims=True)
    inverse = np.linalg.pinv(model.sigma)
    least = scale / 100
    activity = scale * np.ones_like(model.floor)
    finished = np.zeros_like(scale, bool)
    for _ in range(MAX_PROJECTIONS):
        shortfall = model.mean - model.production(activity)
        correction = (shortfall[:, None] @ inverse)[:, 0]
        # Each point stops by itself, so that not even its rounding depends on the others.
        activity = np.where(finished, activity, np.maximum(activity + correction, least))
        finished = (activity > least).all(axis=1, keepdims=True)
        if finished.all():
            break
    return np.maximum(activity, model.floor) * model.present


def relax(model: FeedbackModel, duration: np.ndarray) -> Relaxed:
    """The state after `duration`, which has one row a point."""
    activity = usual_start(model)
    share = np.full_like(activity, 0.5)
    outcome = np.full(len(activity), Convergence.UNFINISHED)
    time_left = np.array(duration)
    step_length = np.ones_like(duration)
    rows = np.arange(len(activity))  # The points that are still on their way.
    for _ in range(MAX_STEPS):
        tried = np.minimum(step_length[rows], time_left[rows])
        activity[rows], share[rows], room, gain = _step(model.take(rows), activity[rows], share[rows], tried)
        time_left[rows] -= tried * np.minimum(room, 1)
        step_length[rows] = tried * np.clip(0.8 * room, 0.2, 3)
        is_stable = gain < MAX_GAIN
        outcome[rows[~is_stable]] = Convergence.RAN_AWAY
        outcome[rows[time_left[rows, 0] <= 0]] = Convergence.SETTLED
        rows = rows[outcome[rows] == Convergence.UNFINISHED]
        if not len(rows):
            break
    return Relaxed(activity, share, outcome)


class _Linearised(NamedTuple):
    """With self-activation the variables are log a, and without it a."""

    growth: np.ndarray
    jacobian: np.ndarray
    share: np.ndarray
    gain: np.ndarray


def _linearise(model: FeedbackModel, activity: np.ndarray, share: np.ndarray) -> _Linearised:
    """The rates of change, and the next estimate of the shares, which converges as the steps go by."""
    leverage = model.leverage(activity)
    weight = leverage * share
    state = fluctuations(model, model.production(activity), weight)
    excess, share_above_d, density = rectified(state.drive - model.d, state.spread)

    drive_slopes = slopes_by_production(model, leverage)
    if model.self_activation:
        by_weight = slopes_by_weight(model, state, weight)
        jacobian = share_above_d[..., None] * (drive_slopes + by_weight.drive) + density[..., None] * by_weight.spread
        growth = model.d + excess - model.kappa
    else:
        jacobian = share_above_d[..., None] * drive_slopes - model.kappa[..., None] * np.eye(activity.shape[1])
        growth = model.d + excess - model.kappa * activity

    lowest = lowest_response(model, activity, state.drive, state.spread)
    next_share = rectified(state.drive - lowest, state.spread).share
    return _Linearised(growth, jacobian, next_share, state.response.largest_gain)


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
