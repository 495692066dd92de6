"""The fast part of the mean-field theory: how production follows demand while the activities stand still."""

from typing import NamedTuple

import numpy as np

from .gaussian import rectified, rectified_covariance

# The demand's standard deviation over its mean, beyond which 1/D is too far from linear for this theory.
WIDEST_SPREAD = 0.25


class FeedbackModel(NamedTuple):
    """A learning circuit and its demand. Every array has one row a point."""

    sigma: np.ndarray  # [point][regulator][metabolite], with zeros for a knock-out
    kappa: np.ndarray  # [point][1], like the next four
    tau: np.ndarray
    d: np.ndarray
    set_point: np.ndarray
    dt: np.ndarray
    floor: np.ndarray  # [point][regulator], like the next
    present: np.ndarray
    mean: np.ndarray  # [point][metabolite]
    decay: np.ndarray  # [point][mode]: the share of the demand's departure that one step removes
    amplitude: np.ndarray  # [point][metabolite][mode]: D/mean - 1 at one standard deviation of each mode
    self_activation: bool

    def take(self, rows: np.ndarray | slice) -> "FeedbackModel":
        return FeedbackModel._make(field[rows] if isinstance(field, np.ndarray) else field for field in self)

    def production(self, activity: np.ndarray) -> np.ndarray:
        return (activity[..., None, :] @ self.sigma)[..., 0, :]

    def variance(self) -> np.ndarray:
        """That of D/mean. To first order in it, the mean of mean/D is 1 + variance."""
        return np.sum(self.amplitude**2, axis=-1)

    def leverage(self, activity: np.ndarray) -> np.ndarray:
        """The factor in front of the rectifier."""
        return activity if self.self_activation else self.present


class Fluctuations(NamedTuple):
    """The statistics of the error x₀ - P/D, which is taken to be Gaussian, and of each regulator's drive."""

    covariance: np.ndarray
    drive: np.ndarray  # Its mean.
    spread: np.ndarray
    skew: np.ndarray  # The part of the mean drive that comes from the curvature of 1/D.
    squared_error: np.ndarray  # The mean of |P - D|².
    gain: np.ndarray  # The largest share of an error that one step corrects.


def fluctuations(model: FeedbackModel, production: np.ndarray, weight: np.ndarray) -> Fluctuations:
    """The stationary state at this mean production, if each regulator responds linearly with this weight.

    Both arguments may have further leading axes.
    """
    rate = model.dt / model.tau
    level = production / model.mean
    reciprocal = 1 + model.variance()  # The mean of mean/D.

    # In these units the feedback is symmetric, so its eigenvectors decouple it.
    unit = np.sqrt(model.mean / reciprocal)[..., None]
    scaled = _transposed(model.sigma) / unit
    gain, axes = np.linalg.eigh((scaled * (rate * weight)[..., None, :]) @ _transposed(scaled))
    largest_gain = gain[..., -1]
    # The limits keep the numbers finite at points that are about to be given up.
    gain = np.clip(gain, 1e-30, 1.5)[..., None]
    loss = gain if model.self_activation else gain + np.minimum(rate * model.kappa, 0.4)[..., None]

    # Along each eigenvector, q' = (1 - loss) q + forcing·y, where y holds the demand's modes at unit variance.
    target = model.set_point[..., None] * model.amplitude
    kept = 1 - model.decay[:, None, :]
    forcing = gain * (_transposed(axes) @ (unit * target))
    following = kept * forcing / (1 - kept + kept * loss)
    half = (forcing / 2 + (1 - loss) * following) @ _transposed(forcing)
    variance = (half + _transposed(half)) / (loss + _transposed(loss) - loss * _transposed(loss))

    # P over the mean demand has a part that goes with the demand of the moment, and an independent lag.
    to_metabolites = axes / unit
    lag = to_metabolites @ (variance - following @ _transposed(following)) @ _transposed(to_metabolites)
    following = to_metabolites @ following
    missed = target - following
    covariance = (missed @ _transposed(missed) + lag) * reciprocal[..., None] * reciprocal[:, None]
    skew = -np.sum(missed * model.amplitude, axis=-1) * (3 * reciprocal - 2)
    squared = (1 - level) ** 2 + np.sum((model.amplitude - following) ** 2, axis=-1) + np.diagonal(lag, 0, -2, -1)
    mean_error = (model.set_point - level) * reciprocal + skew
    drive_variance = np.sum((model.sigma @ covariance) * model.sigma, axis=-1)
    return Fluctuations(
        covariance,
        drive=(model.sigma @ mean_error[..., None])[..., 0],
        spread=np.sqrt(np.maximum(drive_variance, 0)),
        skew=(model.sigma @ skew[..., None])[..., 0],
        squared_error=np.sum(squared * model.mean**2, axis=-1),
        gain=largest_gain,
    )


def lowest_response(model: FeedbackModel, activity: np.ndarray, drive: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """d, or for a regulator on its floor the higher limit that would keep it there: the floor rectifies too."""
    held = (activity <= model.floor) & (model.leverage(activity) > 1e-6)
    if not held.any():
        return model.d
    balance = model.kappa if model.self_activation else model.kappa * model.floor
    limit = balance
    for _ in range(8):  # Newton's method, which comes down to the root from above.
        excess, share, _ = rectified(drive - limit, spread)
        limit = np.maximum(limit - (limit + excess - balance) / np.maximum(1 - share, 1e-9), model.d)
    return np.where(held, limit, model.d)


def control_input_power(model: FeedbackModel, activity: np.ndarray, state: Fluctuations) -> np.ndarray:
    """The variance of dP/dt, whose mean is zero once the circuit has settled."""
    # A square holds 1/D twice, so its curvature counts once more than it does in the drive.
    excess = state.drive + state.skew - lowest_response(model, activity, state.drive, state.spread)
    responses = rectified_covariance(excess, model.sigma @ state.covariance @ _transposed(model.sigma))
    effect = model.sigma * (model.leverage(activity) / model.tau)[..., None] * np.sqrt(1 + model.variance())[:, None]
    return np.maximum(np.sum(responses * (effect @ _transposed(effect)), axis=(1, 2)), 0)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
