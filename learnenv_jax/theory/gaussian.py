"""Moments of rectified Gaussian variables."""

import math
from typing import NamedTuple

import numpy as np

# Beyond this many standard deviations a Gaussian has no weight in float64.
FAR = 40.0
LEAST_SPREAD = 1e-150
NODES = 16
# Importing scipy.special would take longer than the theory of a whole sweep.
_erfc = np.frompyfunc(math.erfc, 1, 1)


class Rectified(NamedTuple):
    """The mean of max(0, u), and its derivatives in the mean and in the spread of u."""

    mean: np.ndarray
    share: np.ndarray  # Also the share of the time for which u is positive.
    density: np.ndarray


def rectified(mean: np.ndarray, spread: np.ndarray) -> Rectified:
    z = _standard_score(mean, spread)
    share = np.asarray(_erfc(-z / math.sqrt(2)), float) / 2
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return Rectified(mean * share + spread * density, share, density)


def rectified_covariance(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The covariance matrix of max(0, u), for a vector u."""
    spread = np.sqrt(np.maximum(np.diagonal(covariance, 0, -2, -1), 0))
    z = _standard_score(mean, spread)
    share = rectified(mean, spread).share
    scale = spread[..., None] * spread[..., None, :]
    correlation = np.clip(covariance / np.maximum(scale, 1e-300), -1, 1)
    # By Price's theorem its second derivative in the correlation r is the joint density at the two kinks.
    # With r = sin(angle) that integrates smoothly, even for opposite regulators.
    z_row = z[..., None]
    z_column = z[..., None, :]
    last_angle = np.arcsin(correlation)
    total = correlation * share[..., None] * share[..., None, :]
    for node, weight in zip(*np.polynomial.legendre.leggauss(NODES), strict=True):
        r = np.sin(last_angle * (node + 1) / 2)
        density = np.exp((z_row * z_column * r - (z_row**2 + z_column**2) / 2) / (1 - r * r)) / (2 * np.pi)
        total += weight * last_angle / 2 * (correlation - r) * density
    return scale * total


def _standard_score(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.clip(mean / np.maximum(spread, LEAST_SPREAD), -FAR, FAR)
