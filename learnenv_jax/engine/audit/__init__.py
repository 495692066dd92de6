"""The audit at the end of a run: was its precision enough, was its step short enough, and is its state finite?"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ...statistics.averages import Measures
from ...statistics.summary import NOTHING, Audit, Finding
from ...support.tracing import working_in
from ..dynamics import Dynamics
from ..sealed import sealed
from .counts import low_counts
from .divergence import has_lost_a_variable, variable_under_a_root
from .extra_steps import take_extra_steps
from .precision import rounding
from .step_length import overlong_step
from .stiffness import too_fast_for_the_solver

# The extra steps start from at most this many of a run's states.
MAX_SAMPLES = 16


def audit(
    dynamics: Dynamics, leaves: list[Array], samples: Array, mean: Measures, age: Array, *, of_averages: bool = True
) -> Audit:
    """What speaks against one trajectory's epoch.

    Args:
        leaves: the loop's parameters.
        samples: the state's values at some moments of the run, one row each. A row that is all NaN is not known.
        mean: the run's mean terms.
        age: the steps that it has taken.
        of_averages: whether any are reported. Otherwise the precision is not judged.
    """
    leaves, samples, mean, age = jax.lax.stop_gradient((leaves, samples, mean, age))
    conditioning = dynamics.system(leaves).environment._conditioning()
    in_full = leaves, samples, mean, age, conditioning
    in_own_precision = jax.tree.map(lambda it: jnp.asarray(it, dynamics.dtype), in_full)
    with working_in(dynamics.dtype):
        return sealed(functools.partial(_audit, dynamics, of_averages), dynamics.dtype, *in_own_precision)


def _audit(
    dynamics: Dynamics,
    of_averages: bool,
    leaves: list[Array],
    samples: Array,
    mean: Measures,
    age: Array,
    conditioning: Array,
) -> Audit:
    spacing = max(len(samples) // MAX_SAMPLES, 1)
    few_samples = samples[spacing - 1 :: spacing]
    needs_steps = of_averages or any(dynamics.traits.hand_written)
    extra = take_extra_steps(dynamics, leaves, few_samples) if needs_steps else None
    too_fast, is_unstable = too_fast_for_the_solver(dynamics, leaves, few_samples, mean)
    too_long = overlong_step(dynamics, extra)
    return Audit(
        lost=Finding(has_lost_a_variable(dynamics, samples), jnp.int32(variable_under_a_root(dynamics))),
        rounded=rounding(dynamics, leaves, samples, mean, age, extra, conditioning) if of_averages else NOTHING,
        too_long=Finding(too_long.applies | too_fast.applies, jnp.maximum(too_long.variable, too_fast.variable)),
        low_counts=low_counts(dynamics, leaves, samples),
        is_unstable=is_unstable,
    )
