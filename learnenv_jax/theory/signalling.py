"""The two-component circuit with a slow kinase. Y is then a linear filter of the signal, and so Gaussian."""

from typing import NamedTuple

import numpy as np

from ..circuits.two_component import TwoComponent
from .coverage import require_mean_field
from .gaussian import rectified
from .outcome import Convergence
from .points import Points
from .search import first_true


class Signalling(NamedTuple):
    """One row a point. Where it has run away, the kinase is as high as the time step allows."""

    signal: np.ndarray
    kinase: np.ndarray
    squared_error: np.ndarray
    cip: np.ndarray
    outcome: np.ndarray


def signalling(points: Points) -> Signalling:
    """The state that the kinase reaches from its basal level."""
    require_mean_field(points.system.circuit, TwoComponent)
    mean, (decay, variance, _, dt, run_dt) = points.demand()
    tau = points.circuit_column("tau")
    basal = points.circuit_column("basal")
    gain = points.circuit_column("gain")
    threshold = points.circuit_column("threshold")

    def falls(kinase: np.ndarray) -> np.ndarray:
        speed = np.minimum(kinase * dt / tau, 1)
        # The variance of Y. As dt falls it tends to (Γ/M)·r/(r + M), with r = X/τ.
        variance_of_y = (
            variance * speed * (2 - speed - decay + speed * decay) / (2 - speed) / (speed + decay - speed * decay)
        )
        return kinase >= basal + gain * rectified(mean - threshold, np.sqrt(variance_of_y)).mean

    # The feedback can be bistable. The kinase rises from its basal level, and stops at the first balance.
    kinase = first_true(falls, basal, np.maximum(basal, tau / run_dt), parts=64, rounds=6)
    outcome = np.where(kinase * run_dt / tau < 1 - 1e-9, Convergence.SETTLED, Convergence.RAN_AWAY)
    speed = np.minimum(kinase * dt / tau, 1)
    squared_error = 2 * variance * decay / ((2 - speed) * (speed + decay - speed * decay))
    cip = squared_error * (kinase / tau) ** 2
    return Signalling(mean[:, 0], kinase[:, 0], squared_error[:, 0], cip[:, 0], outcome[:, 0])
