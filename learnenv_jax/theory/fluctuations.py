"""The fast part of the mean-field theory: how production follows demand while the activities stand still."""

from typing import NamedTuple

import numpy as np

from .gaussian import rectified, rectified_covariance

# The demand's standard deviation over its mean, beyond which 1/D is too far from linear for this theory.
WIDEST_SPREAD = 0.25


class FeedbackModel(NamedTuple):
    """A learning circuit and its demand. Every array has one row a point."""

    sigma: np.ndarray  # [point][regulator][metabolite], with zeros for a knock-out
    kappa: np.ndarray  # [point][1], like the next five
    tau: np.ndarray
    d: np.ndarray
    set_point: np.ndarray
    dt: np.ndarray
    run_dt: np.ndarray
    floor: np.ndarray  # [point][regulator], like the next
    present: np.ndarray
    mean: np.ndarray  # [point][metabolite]
    decay: np.ndarray  # [point][mode]: the share of the demand's departure that one step removes
    amplitude: np.ndarray  # [point][metabolite][mode]: D/mean - 1 at one standard deviation of each mode
    self_activation: bool

    def take(self, rows: np.ndarray | slice) -> "FeedbackModel":
        return FeedbackModel._make(field[rows] if isinstance(field, np.ndarray) else field for field in self)

    def production(self, activity: np.ndarray) -> np.ndarray:
        return (activity[:, None] @ self.sigma)[:, 0]

    def variance(self) -> np.ndarray:
        """That of D/mean. To first order in it, the mean of mean/D is 1 + variance."""
        return np.sum(self.amplitude**2, axis=-1)

    def leverage(self, activity: np.ndarray) -> np.ndarray:
        """The factor in front of the rectifier."""
        return activity if self.self_activation else self.present


class LinearResponse(NamedTuple):
    """How a linear circuit follows the demand, along the eigenvectors of its feedback, which are called axes here.

    Along each, q' = (1 - loss) q + gain·target·y, where y holds the demand's modes at unit variance.
    """

    to_metabolites: np.ndarray  # [point][metabolite][axis]: from q to P over the mean demand
    gain: np.ndarray  # [point][axis][1], like the next
    loss: np.ndarray
    target: np.ndarray  # [point][axis][mode], like the next two: the q that would leave no error
    persistence: np.ndarray  # For how many steps a push on q stays in line with a mode.
    following: np.ndarray  # The covariance of q and y.
    pair_loss: np.ndarray  # [point][axis][axis], like the next: the share of a covariance that one step removes
    variance: np.ndarray  # The covariance matrix of q.
    largest_gain: np.ndarray  # [point]: the largest share of an error that one step corrects


class Fluctuations(NamedTuple):
    """The statistics of the error x₀ - P/D, which is taken to be Gaussian, and of each regulator's drive."""

    covariance: np.ndarray
    drive: np.ndarray  # Its mean.
    spread: np.ndarray
    skew: np.ndarray  # The part of the mean drive that comes from the curvature of 1/D.
    squared_error: np.ndarray  # The mean of |P - D|².
    response: LinearResponse


def linear_response(model: FeedbackModel, weight: np.ndarray) -> LinearResponse:
    """The stationary state if each regulator responds linearly with this weight."""
    rate = model.dt / model.tau
    # In these units the feedback is symmetric, so its eigenvectors decouple it.
    unit = np.sqrt(model.mean / (1 + model.variance()))[..., None]
    scaled = model.sigma.mT / unit
    gain, axes = np.linalg.eigh((scaled * (rate * weight)[:, None]) @ scaled.mT)
    largest_gain = gain[:, -1]
    # The limits keep the numbers finite at points that are about to be given up.
    gain = np.clip(gain, 1e-30, 1.5)[..., None]
    loss = gain if model.self_activation else gain + np.minimum(rate * model.kappa, 0.4)[..., None]

    target = axes.mT @ (unit * model.set_point[..., None] * model.amplitude)
    forcing = gain * target
    kept = 1 - model.decay[:, None]
    persistence = kept / (1 - kept + kept * loss)
    following = persistence * forcing
    pair_loss = loss + loss.mT - loss * loss.mT
    half = (forcing / 2 + (1 - loss) * following) @ forcing.mT
    variance = (half + half.mT) / pair_loss
    return LinearResponse(axes / unit, gain, loss, target, persistence, following, pair_loss, variance, largest_gain)


def fluctuations(model: FeedbackModel, production: np.ndarray, weight: np.ndarray) -> Fluctuations:
    """The stationary state at this mean production, if each regulator responds linearly with this weight."""
    level = production / model.mean
    reciprocal = 1 + model.variance()  # The mean of mean/D.
    response = linear_response(model, weight)

    # P over the mean demand has a part that goes with the demand of the moment, and an independent lag.
    to_metabolites = response.to_metabolites
    lag = to_metabolites @ (response.variance - response.following @ response.following.mT) @ to_metabolites.mT
    following = to_metabolites @ response.following
    missed = model.set_point[..., None] * model.amplitude - following
    covariance = (missed @ missed.mT + lag) * reciprocal[..., None] * reciprocal[:, None]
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
        response=response,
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
    responses = rectified_covariance(excess, model.sigma @ state.covariance @ model.sigma.mT)
    effect = model.sigma * (model.leverage(activity) / model.tau)[..., None] * np.sqrt(1 + model.variance())[:, None]
    return np.maximum(np.sum(responses * (effect @ effect.mT), axis=(1, 2)), 0)
