"""Follows rate equations from their start to where they come to rest, in implicit steps that grow without limit.

The path is rough, but near enough to the true one to end in the same basin, and to show how stiff the way is.
"""

from typing import NamedTuple

import numpy as np

from .linearization import Linearization

MAX_STEPS = 400
# A step may move a variable by this share of the largest size that it has had.
MAX_MOVE = 0.2
# Sizes below this share of the largest variable's count as that much, so that one can leave zero.
SMALLEST_SIZE = 1e-6
# A step times a growing mode's rate stays below this, or the step would turn the growth into decay.
MAX_GROWTH = 0.5
# A rate that is smaller than this share of the fastest cannot be told from zero, as of a conserved total.
NEUTRAL = 1e-11
AT_REST = 1e-7


class Resting(NamedTuple):
    """One row a point.

    Attributes:
        values: the last that were reached.
        is_steady: whether they stay as they are. `is_stable` says that a small push does not last either.
        fastest_rate: the size of the Jacobian's largest eigenvalue, anywhere on the way.
        fastest_turning: the same among the modes that turn faster than they decay.
    """

    values: np.ndarray
    is_steady: np.ndarray
    is_stable: np.ndarray
    fastest_rate: np.ndarray
    fastest_turning: np.ndarray


@np.errstate(all="ignore")
def come_to_rest(system: Linearization, *, duration: float = np.inf, max_steps: int = MAX_STEPS) -> Resting:
    """At each point, until the values are steady or the `duration` has passed."""
    values, identity = system.first, np.eye(system.first.shape[1])
    sizes, (fastest, turning, time, step) = np.abs(values), np.zeros((4, system.count))
    is_steady, has_ended = np.zeros((2, system.count), bool)
    for _ in range(max_steps):
        rates, slopes = system.rates_and_slopes(values)
        is_held = (values <= system.lowest) & (rates < 0)
        has_ended |= ~np.isfinite(rates).all(axis=1)
        rates, slopes = np.where(is_held | has_ended[:, None], 0, rates), np.where(is_held[..., None], 0, slopes)
        modes = np.linalg.eigvals(slopes)
        speed = np.abs(modes).max(axis=1)
        fastest = np.where(has_ended, fastest, np.maximum(fastest, speed))
        frequency = np.where(np.abs(modes.imag) > -modes.real, np.abs(modes.imag), 0).max(axis=1)
        turning = np.where(has_ended, turning, np.maximum(turning, frequency))
        if has_ended.all():
            break

        # A mode that turns faster than it grows may be damped: the path then ends at the centre of the cycle.
        growth = np.where(modes.real > np.abs(modes.imag), modes.real, 0).max(axis=1)
        longest = 1 / (NEUTRAL * np.maximum(speed, 1e-100))
        is_still = ~rates.any(axis=1)
        step = np.where(step > 0, 8 * step, np.minimum(1 / speed, system.system.dt))
        step = np.minimum(step, np.where(is_still, longest, np.minimum(longest, MAX_GROWTH / growth)))
        scale = np.maximum(sizes, np.maximum(SMALLEST_SIZE * sizes.max(axis=1, keepdims=True), 1e-100))
        scale = np.where(sizes.any(axis=1, keepdims=True), scale, np.inf)
        for _ in range(60):
            change = _solve(identity / step[:, None, None] - slopes, rates)
            move = np.nan_to_num(np.abs(change) / scale, nan=np.inf).max(axis=1)
            is_too_far = (np.abs(change) > MAX_MOVE * np.where(sizes > 0, scale, np.inf)).any(axis=1) | (move == np.inf)
            is_too_far &= (np.abs(change).max(axis=1) > MAX_MOVE**2 * sizes.max(axis=1)) | (move == np.inf)
            if not is_too_far.any():
                break
            step = np.where(is_too_far, step / 4, step)

        values = np.where(has_ended[:, None], values, np.maximum(values + change, system.lowest))
        sizes, time = np.maximum(sizes, np.abs(values)), time + step
        is_steady |= ~has_ended & (is_still | ((step >= longest / 1000) & (move < AT_REST) & sizes.any(axis=1)))
        has_ended |= is_steady | (time > duration)

    is_neutral = np.abs(modes) <= 1000 * NEUTRAL * speed[:, None]
    decays = modes.real < -1e-9 * np.abs(modes)
    return Resting(values, is_steady, is_steady & (decays | is_neutral).all(axis=1), fastest, turning)


def _solve(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, right_sides[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right_sides[..., None])[..., 0]
