"""Whether a hand-written step is too long for its own dynamics."""

import jax.numpy as jnp
import numpy as np

from ...statistics.summary import NOTHING, Finding
from ..dynamics import Dynamics
from .extra_steps import ExtraSteps

# Two half steps of Euler's differ from a whole one by rate·dt/4 of its change. From 0.25 on it overshoots, and from
# 0.5 on it is unstable.
OVERSHOOTS, NEARLY_UNSTABLE = 0.25, 0.45
MAX_SHARE_OF_SAMPLES = 0.1
# A smaller discrepancy, in last digits of the value, may come from rounding.
LAST_DIGITS = 16


def overlong_step(dynamics: Dynamics, extra: ExtraSteps | None) -> Finding:
    """The variable for which a whole step most often departs from two halves."""
    if extra is None:
        return NOTHING
    is_judged = np.repeat([*dynamics.traits.hand_written, False], dynamics.state_sizes) & ~extra.is_discrete.any(
        axis=(0, 1)
    )

    # Where a change happens to be near zero, its usual size is the measure.
    usual_change = jnp.sqrt(jnp.nanmean(extra.change**2, axis=(0, 1)))
    rounding = LAST_DIGITS * np.finfo(dynamics.dtype).eps * jnp.abs(extra.values)
    discrepancy = jnp.abs(extra.change_in_halves - extra.change) - rounding
    change = jnp.maximum(jnp.abs(extra.change), usual_change / 2)
    departs = (discrepancy > OVERSHOOTS * change).all(axis=0) & (discrepancy > NEARLY_UNSTABLE * change).any(axis=0)
    shares = jnp.where(is_judged, departs.mean(axis=0), 0)
    found = shares.max() > MAX_SHARE_OF_SAMPLES
    return Finding(found, jnp.where(found, shares.argmax(), -1))
