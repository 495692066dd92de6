"""Whether a walk downhill has reached a minimum, and why that is thought."""

import numpy as np

from .descent import Iterate
from .scale import Scale

# The share of the loss's whole range by which it may still fall in the last fifth of the iterations.
LEVEL = 0.01
# How near the minimum must seem, in the free numbers: for a positive parameter this is a share of its value.
NEAR = 0.02


def best_of(visits: list[Iterate]) -> int:
    return int(np.argmin([visit.loss for visit in visits]))


def verdict(visits: list[Iterate], scales: dict[str, Scale]) -> tuple[bool, str]:
    """A level loss alone proves little, since a learning rate that is too large or has decayed levels it too."""
    losses, best = np.array([visit.loss for visit in visits]), best_of(visits)
    places, gradients = (
        np.array([np.hstack([np.ravel(getattr(visit, part)[name]) for name in scales]) for visit in visits])
        for part in ("free", "gradient")
    )
    point = visits[best]
    loose = ~np.hstack([np.ravel(s.held(point.free[name], point.gradient[name])) for name, s in scales.items()])
    if not gradients[best, loose].any():
        return True, "the gradient is zero" if loose.all() else "the loss falls only beyond the bounds"
    recent = max(len(visits) // 5, 2)
    if len(visits) <= recent:
        return False, "there were too few iterations to tell: raise iterations"
    if losses[:-recent].min() - losses[best] > LEVEL * np.ptp(losses):
        return False, "the loss is still falling: raise iterations or the learning rate"
    distance = _distance_left(places[:, loose], gradients[:, loose], best)
    if distance <= NEAR:
        return True, f"the loss has levelled off, and its gradient puts the minimum within {NEAR:.0%}"
    if any(visit.halvings for visit in visits[-recent:]):
        return False, "the loss falls toward values at which the runs fail: lower dt, or penalise them in the objective"
    return False, "the loss has stopped falling, but its gradient is not near zero: try another learning rate"


def _distance_left(places: np.ndarray, gradients: np.ndarray, best: int) -> float:
    """The gradient over the curvature, which is taken toward the nearest visit that is not too near to show it."""
    gaps = np.linalg.norm(places - places[best], axis=1)
    other = np.where(gaps >= NEAR, gaps, np.inf).argmin() if gaps.max() >= NEAR else gaps.argmax()
    change = np.linalg.norm(gradients[other] - gradients[best])
    return float(np.linalg.norm(gradients[best]) * gaps[other] / change) if change else np.inf
