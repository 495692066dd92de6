"""The derivatives of `fluctuations`: how each regulator's drive answers a change in each other regulator.

Finite differences would need an eigendecomposition for each regulator. These reuse the one that the state has.
Every matrix of slopes is [point][regulator that is driven][regulator that changes].
"""

from typing import NamedTuple

import numpy as np

from .fluctuations import FeedbackModel, Fluctuations, LinearResponse
from .gaussian import LEAST_SPREAD


class Slopes(NamedTuple):
    drive: np.ndarray
    spread: np.ndarray


def slopes_by_production(model: FeedbackModel, leverage: np.ndarray) -> np.ndarray:
    """Of the mean drive, as each regulator adds `leverage` times its row of σ to P. The spread does not feel P."""
    error_by_production = -(1 + model.variance()) / model.mean
    return (model.sigma * error_by_production[:, None]) @ (model.sigma * leverage[..., None]).mT


def slopes_by_weight(model: FeedbackModel, state: Fluctuations, weight: np.ndarray) -> Slopes:
    """Of the mean and the spread of the drive, in the logarithm of each weight, at a fixed mean production."""
    response = state.response
    reciprocal = 1 + model.variance()
    # A regulator's part of the feedback matrix is the outer product of its pull with itself.
    pull = np.sqrt(model.dt / model.tau * weight)[..., None] * (model.sigma @ response.to_metabolites)
    error_seen = pull @ (response.target - response.following)
    following_change = _outer(pull, error_seen) * response.persistence[:, None]

    skew_by_following = _outer(response.to_metabolites, model.amplitude * (3 * reciprocal - 2)[..., None])
    skew_change = _contract(skew_by_following, following_change)

    sensing = (model.sigma * reciprocal[:, None]) @ response.to_metabolites
    half_variance_change = _contract(
        _outer(sensing, sensing), _half_covariance_change(response, pull, following_change)
    )
    spread_change = half_variance_change / np.maximum(state.spread, LEAST_SPREAD)[..., None]
    return Slopes(drive=model.sigma @ skew_change, spread=spread_change)


def _half_covariance_change(response: LinearResponse, pull: np.ndarray, following_change: np.ndarray) -> np.ndarray:
    """[point][regulator][axis][axis]. With its transpose it adds up to the change in the error's covariance.

    That covariance is X - F Tᵀ - T Fᵀ + T Tᵀ, for the variance X, the following F and the target T. With the
    forcing B and A = 1 - loss, X solves X = A X A + B Bᵀ + A F Bᵀ + B Fᵀ A, and this differentiates both sides.
    """
    target, following = response.target, response.following
    forcing = response.gain * target
    kept = 1 - response.loss
    by_feedback = (target @ following.mT - response.variance) * kept.mT + (target - following) @ forcing.mT
    direct = _outer(pull, pull @ by_feedback) / response.pair_loss[:, None]

    # B is T times each axis's gain, so one product serves for the change in F Bᵀ and in F Tᵀ.
    points, regulators, axes, modes = following_change.shape
    overlap_change = following_change.reshape(points, regulators * axes, modes) @ target.mT
    by_overlap = kept * response.gain.mT / response.pair_loss - 1
    return direct + overlap_change.reshape(direct.shape) * by_overlap[:, None]


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The outer product of each row of the first with the same row of the second."""
    return np.einsum("...i,...j->...ij", first, second)


def _contract(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of each matrix of the first with each of the second, at every point."""
    return first.reshape(*first.shape[:2], -1) @ second.reshape(*second.shape[:2], -1).mT
