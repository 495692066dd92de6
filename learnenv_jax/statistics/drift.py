"""Finds an activity that is still on its way somewhere, from one trajectory's batch means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .uncertainty import BATCHES

# A pure random walk, the slowest stationary case, passes this in 0.4% of runs.
DRIFT_LIMIT = 5.0
MIN_DRIFT = 0.01
# An activity below this share of the total does not show in the averages yet, so its growth is watched instead.
SMALL_ACTIVITY, MIN_GROWTH = 0.01, 0.05
# A drift is taken to go on for this many times what the run has seen of it.
DRIFT_TO_COME = 3
# What a drift by some share of the total activity does to performance and to CIP, as a multiple of that share.
# They are the learning circuit's, where a regulator is on the edge of being used.
PERFORMANCE_ELASTICITY, CIP_ELASTICITY = 0.35, 1.0
# An activity is at a level within this share of its range from either end. It switches seldom if this share of
# the batches do, and that matters if it has this correlation with a result that moves by this share.
NEAR_A_LEVEL, AT_THE_LEVELS, MIN_CORRELATION, MIN_EFFECT = 0.2, 0.65, 0.8, 0.1
NEGLIGIBLE_RANGE = 1e-6


class Drift(NamedTuple):
    """What is left of a transient.

    Attributes:
        share: how far an activity may still move, as a share of their total. It is infinite if there is no telling.
        regulator: the one with the furthest to go.
    """

    share: Any
    regulator: Any

    def relative_biases(self) -> dict[str, Any]:
        """By what share of their values it may have shifted the averages."""
        return {"performance": self.share * PERFORMANCE_ELASTICITY, "cip": self.share * CIP_ELASTICITY}


def activity_drift(activity: Array) -> Drift:
    """From the mean activities, one row a batch."""
    sizes = jnp.abs(activity)
    total, last = sizes[-1].sum(), sizes[-1]
    positive = (activity > 0).all(axis=0)
    # A regulator grows and wanders in proportion to its activity.
    scaled = jnp.where(positive, jnp.log(jnp.where(positive, activity, 1)), activity / sizes.max(axis=0))
    drifting = jax.vmap(drifts, 1)(scaled)

    moved = jnp.abs(activity - activity[-1]).max(axis=0)
    shrinking = positive & (last < sizes[0])
    to_go = jnp.where(shrinking, jnp.minimum(DRIFT_TO_COME * moved, last + moved), DRIFT_TO_COME * moved)
    awakening = (last < SMALL_ACTIVITY * total) & (last > (1 + MIN_GROWTH) * sizes[0])
    shares = jnp.where(drifting, jnp.where(awakening, jnp.inf, to_go / total), 0)
    return Drift(shares.max(), shares.argmax())


def drifts(batches: Array) -> Array:
    """Whether some batch lies further from the last one than a random walk would have strayed.

    The values are relative, such as logarithms. The walk's step is measured over the second half, where a
    transient has faded most.
    """
    step = jnp.std(jnp.diff(batches[BATCHES // 2 - 1 :]), ddof=1)
    gaps = jnp.abs(batches[:-1] - batches[-1])
    reach = DRIFT_LIMIT * step * jnp.sqrt(jnp.arange(BATCHES - 1, 0, -1, dtype=batches.dtype))
    return jnp.any((gaps > reach) & (gaps > MIN_DRIFT))


def switches_seldom(activity: Array, results: Array, demand_spread: Array) -> Array:
    """For each activity, whether it has passed between two levels too few times to show how it shares them.

    The arguments have one row a batch. With many switches, a batch's mean would lie between the levels. Switches that
    the demand itself makes are judged with the demand.
    """
    ranges = jnp.ptp(activity, axis=0)
    place = (activity - activity.min(axis=0)) / ranges
    has_two_levels = jnp.mean(jnp.minimum(place, 1 - place) < NEAR_A_LEVEL, axis=0) > AT_THE_LEVELS
    has_two_levels &= ranges > NEGLIGIBLE_RANGE * jnp.abs(activity).max()  # One at its floor twitches in bursts.
    own, theirs = (
        (it - it.mean(axis=0)) / it.std(axis=0) for it in (place, jnp.column_stack([demand_spread, results]))
    )
    follows = jnp.abs(own.T @ theirs) > MIN_CORRELATION * len(results)
    is_moved = jnp.ptp(results, axis=0) > MIN_EFFECT * jnp.abs(results.mean(axis=0))
    return has_two_levels & ~follows[:, 0] & (is_moved & follows[:, 1:]).any(axis=1)
