"""Whether a descent has reached a minimum, and why that is thought."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .descent import Iterate
from .scale import Scale

# The share of the loss's whole range by which it may still fall in the last fifth of the iterations.
LEVEL = 0.01
# How near the minimum must seem, in the free numbers: for a positive parameter this is a share of its value.
NEAR = 0.02
# Steps are too short if as many again would cover less than this share of the way that is left.
SHORT_WAY = 0.2


def best_of(iterates: list[Iterate]) -> int:
    return int(np.argmin([iterate.loss for iterate in iterates]))


def verdict(
    iterates: list[Iterate], scales: dict[str, Scale], fresh_gradient: Mapping[str, Any] | None = None
) -> tuple[bool, str]:
    """A level loss alone proves little, since a learning rate that is too large or has decayed levels it too.

    `fresh_gradient` is that of the best iterate on other noise.
    """

    def flattened(by_name: Mapping[str, Any]) -> np.ndarray:
        return np.hstack([np.ravel(by_name[name]) for name in scales])

    losses = np.array([iterate.loss for iterate in iterates])
    positions = np.array([flattened(iterate.free) for iterate in iterates])
    gradients = np.array([flattened(iterate.gradient) for iterate in iterates])
    best = best_of(iterates)
    free, gradient = iterates[best].free, iterates[best].gradient
    can_move = ~flattened({name: scale.held(free[name], gradient[name]) for name, scale in scales.items()})

    if not gradients[best, can_move].any():
        return True, "the gradient is zero" if can_move.all() else "the loss falls only beyond the bounds"
    num_recent = max(len(iterates) // 5, 2)
    if len(iterates) <= num_recent:
        return False, "there were too few iterations to tell: raise iterations"

    positions, gradients = positions[:, can_move], gradients[:, can_move]
    is_falling = losses[:-num_recent].min() - losses[best] > LEVEL * np.ptp(losses)
    distance = _distance_left(positions, gradients, best)
    # How much of the gradient that is left is chance: each of the two has half of their difference's variance.
    chance = 0.0
    if fresh_gradient is not None:
        difference = flattened(fresh_gradient)[can_move] - gradients[best]
        chance = float(np.linalg.norm(difference) / np.sqrt(2) / np.linalg.norm(gradients[best]))

    if not is_falling and distance <= NEAR:
        reason = f"the loss has levelled off, and its gradient puts the minimum within {NEAR:.0%}"
        if chance * distance > NEAR:
            reason += f", though noise moves that by {chance * distance:.0%}: raise steps or realizations"
        return True, reason
    if any(iterate.halvings for iterate in iterates[-num_recent:]):
        return False, "the loss falls toward values at which the runs fail: lower dt, or penalise them in the objective"
    moves = np.diff(positions[-max(len(iterates) // 2, 3) :], axis=0)
    if _overshoots(moves, losses[-len(moves) - 1 :]):
        return False, "the steps overshoot, and the gradient is not near zero: lower the learning rate to a quarter"
    if chance > 1 and distance > NEAR:
        return False, "the gradient that is left is smaller than its noise: raise steps or realizations"
    pace = float(np.linalg.norm(moves[-num_recent:], axis=1).mean())
    if pace * len(iterates) < SHORT_WAY * min(distance, 1) or (not is_falling and pace < NEAR / 10):
        return False, "the steps are too short to get there, and the gradient is not near zero: raise the learning rate"
    return False, "the loss is still falling: raise iterations"


def _overshoots(moves: np.ndarray, losses: np.ndarray) -> bool:
    """Whether these last moves, which are not short, went back and forth and often uphill."""
    path = np.linalg.norm(moves, axis=1)
    goes_uphill = np.mean(np.diff(losses) > 0) >= 0.25
    return bool(goes_uphill and path.mean() > NEAR and np.linalg.norm(moves.sum(axis=0)) < 0.6 * path.sum())


def _distance_left(positions: np.ndarray, gradients: np.ndarray, best: int) -> float:
    """The gradient over the curvature, which is taken toward the nearest iterate that is not too near to show it."""
    distances = np.linalg.norm(positions - positions[best], axis=1)
    far_enough = distances >= NEAR
    other = np.where(far_enough, distances, np.inf).argmin() if far_enough.any() else distances.argmax()
    gradient_change = np.linalg.norm(gradients[other] - gradients[best])
    if not gradient_change:
        return np.inf
    return float(np.linalg.norm(gradients[best]) * distances[other] / gradient_change)
