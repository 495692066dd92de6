"""Standard errors that take account of the circuit's slowest fluctuation.

That is the wandering of its total activity. CIP follows it, so CIP's batches are more alike than chance would
have them. The tracking error drives it, and feedback then makes up for each excess, so the error's batches cancel.
One trajectory's batches alone cannot show either effect well. But the total activity z is on record too, and
each quantity y splits into

    y = mean + level_slope·z + change_slope·Δz + rest.

Treating z as an Ornstein-Uhlenbeck process gives the variance of the first two parts' means in closed form, from
its rate of relaxation. That rate is found by regression, with the demand's spread taking out most of the noise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .uncertainty import BATCHES, standard_error

# The rates of relaxation that are weighed, in units of one over a batch. All are equally likely beforehand.
RATES = np.geomspace(0.2 / BATCHES, 8, 25)
# These allow for the scatter of the estimates themselves. `benchmarks.coverage` measures how well they do.
LEVEL_WIDENING, CHANGE_WIDENING, REST_WIDENING = 1.22, 0.95, 0.96
# A run may be too short if it is this likely to span too few relaxation times.
MAX_DOUBT = 0.25
STILL = 1e-6


class SlowMode(NamedTuple):
    """The logarithm of the total activity, batch by batch.

    Attributes:
        levels: its means over the batches.
        changes: how much it changed in each batch but the first.
        weights: the probability of each of `RATES`.
        periodic: whether the batches are folded from a record that is played round and round.
    """

    levels: Array
    changes: Array
    weights: Array
    periodic: bool

    def may_span_fewer_than(self, relaxation_times: float) -> Array:
        return self.weights @ (relaxation_times > RATES * BATCHES).astype(self.weights.dtype) > MAX_DOUBT


def fit_slow_mode(mean_activity: Array, end_activity: Array, demand_spread: Array, *, periodic: bool) -> SlowMode:
    """From the activities' means over the batches, their values at the batches' ends, and the means of |D - mean|²."""
    reference = jnp.abs(mean_activity).sum(axis=1).mean()
    levels, ends = (jnp.log(jnp.abs(activity).sum(axis=1) / reference) for activity in (mean_activity, end_activity))
    # A conserved total wanders by rounding alone, which is no slow mode.
    is_still = jnp.maximum(jnp.ptp(levels), jnp.ptp(ends)) < STILL
    levels, ends = jnp.where(is_still, 0, levels), jnp.where(is_still, 0, ends)
    kept_shares = jnp.asarray(np.exp(-RATES), ends.dtype)
    surprises = _centred(ends[1:] - kept_shares[:, None] * ends[:-1])
    _, unexplained = jax.vmap(_regress, (0, None))(surprises, _centred(demand_spread[1:]))
    log_likelihoods = -(BATCHES - 3) / 2 * jnp.log(jnp.sum(unexplained**2, axis=1))
    return SlowMode(levels, jnp.diff(ends), jax.nn.softmax(log_likelihoods), periodic)


def error_of_mean(batches: Array, mode: SlowMode) -> tuple[Array, Array]:
    """The error of the batches' mean, and whether the slow mode's level makes up most of it."""
    levels, changes, values = _centred(mode.levels[1:]), _centred(mode.changes), _centred(batches[1:])
    overlap, new_in_changes = _regress(changes, levels)
    change_slope, _ = _regress(values, new_in_changes)
    level_slope = _regress(values, levels)[0] - change_slope * overlap
    rest = values - level_slope * levels - change_slope * changes

    level_factors, change_factors = (jnp.asarray(table, batches.dtype) for table in _variance_factors(mode.periodic))
    from_level = LEVEL_WIDENING * jnp.abs(level_slope) * _rms(jnp.diff(mode.levels)) * jnp.sqrt(level_factors)
    from_change = CHANGE_WIDENING * jnp.abs(change_slope) * _rms(mode.changes) * jnp.sqrt(change_factors)
    from_mode = jnp.exp(mode.weights @ jnp.log(jnp.hypot(from_level, from_change)))

    # The mode is of no use if it stands still, or if a checkpoint of an earlier release did not record it.
    usable = jnp.isfinite(from_mode)
    from_rest = standard_error(jnp.where(usable, rest, values))
    return jnp.where(
        usable, jnp.hypot(from_mode, REST_WIDENING * from_rest), from_rest
    ), mode.weights @ from_level > from_rest


@functools.cache
def _variance_factors(periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """At each rate, the variance of the mean level and of the mean change, per mean squared step of each."""

    def variance_of_mean(span: np.ndarray) -> np.ndarray:
        return 2 * (span + np.expm1(-span)) / span**2

    renewed = -np.expm1(-RATES)
    squared_step_of_levels = 2 * (variance_of_mean(RATES) - (renewed / RATES) ** 2)
    if periodic:  # The mode has settled to the record's own chance, and ends each pass where it began.
        return 2 / (RATES * BATCHES) / squared_step_of_levels, np.zeros_like(RATES)
    change_factors = -np.expm1(-RATES * BATCHES) / renewed / BATCHES**2
    return variance_of_mean(RATES * BATCHES) / squared_step_of_levels, change_factors


def _centred(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


def _rms(values: Array) -> Array:
    return jnp.sqrt(jnp.mean(values**2))


def _regress(values: Array, predictor: Array) -> tuple[Array, Array]:
    """The slope of a line through the origin, and the residuals. A predictor that is all zero has the slope 0."""
    scale = _rms(predictor)
    slope = jnp.where(scale == 0, 0, jnp.mean(values * (predictor / scale)) / scale)
    return slope, values - slope * predictor
