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


def best_of(iterates: list[Iterate]) -> int:
    return int(np.argmin([iterate.loss for iterate in iterates]))


def verdict(iterates: list[Iterate], scales: dict[str, Scale]) -> tuple[bool, str]:
    """A level loss alone proves little, since a learning rate that is too large or has decayed levels it too."""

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
    if losses[:-num_recent].min() - losses[best] > LEVEL * np.ptp(losses):
        return False, "the loss is still falling: raise iterations or the learning rate"
    if _distance_left(positions[:, can_move], gradients[:, can_move], best) <= NEAR:
        return True, f"the loss has levelled off, and its gradient puts the minimum within {NEAR:.0%}"
    if any(iterate.halvings for iterate in iterates[-num_recent:]):
        return False, "the loss falls toward values at which the runs fail: lower dt, or penalise them in the objective"
    return False, "the loss has stopped falling, but its gradient is not near zero: try another learning rate"


def _distance_left(positions: np.ndarray, gradients: np.ndarray, best: int) -> float:
    """The gradient over the curvature, which is taken toward the nearest iterate that is not too near to show it."""
    distances = np.linalg.norm(positions - positions[best], axis=1)
    far_enough = distances >= NEAR
    other = np.where(far_enough, distances, np.inf).argmin() if far_enough.any() else distances.argmax()
    gradient_change = np.linalg.norm(gradients[other] - gradients[best])
    if not gradient_change:
        return np.inf
    return float(np.linalg.norm(gradients[best]) * distances[other] / gradient_change)
