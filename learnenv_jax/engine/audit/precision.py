"""The ways in which a run's precision can be too low for its results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiler.jaxprs import dependents, with_inner_equations
from ...statistics.averages import Measures
from ...statistics.summary import Finding
from ..dynamics import Dynamics
from .extra_steps import ExtraSteps
from .lost_changes import variable_losing_changes

# An error or a fluctuation must span so many last digits of the demand.
FEWEST_DIGITS = 150
# In fewer steps they have had no time to grow.
FEWEST_STEPS = 100
# The last digits of the state may move the error, or ΔP, by this share. That biases CIP by about 0.3%.
MAX_SHAKE = 0.1
# Squares are flushed to zero below the smallest normal number, so their mean must lie well above it.
ABOVE_UNDERFLOW = 1e3
# A step's ΔP that is smaller than this share of the demand counts as none.
NEGLIGIBLE_CHANGE = 1e-10
# By this share may rounding the environment's parameters change its slowest rate.
MAX_RATE_ERROR = 0.005

WRAPS = ("rem", "floor", "ceil", "round")
WAVES, THRESHOLDS = ("sin", "cos"), ("lt", "le", "gt", "ge", "sign")


def rounding(
    dynamics: Dynamics,
    leaves: list[Array],
    samples: Array,
    mean: Measures,
    age: Array,
    extra: ExtraSteps | None,
    conditioning: Any,
) -> Finding:
    """The arguments are those of `audit`, in the run's own precision, and the environment's `_conditioning`."""
    limits, environment = np.finfo(dynamics.dtype), dynamics.system(leaves).environment
    demands = jax.vmap(lambda values: environment.demand(dynamics.states.unpack(values).environment))(samples)
    size = jnp.nanmax(jnp.abs(demands))
    resolution = FEWEST_DIGITS * limits.eps * size
    error, change, spread = map(jnp.sqrt, (mean.error, mean.change, mean.spread))

    # A run that has come to rest is right to its last digit, even if its error is nothing but that digit.
    feels_noise = np.zeros(samples.shape[1], bool) if extra is None else extra.feels_noise.any(axis=(0, 1))
    stirred_by_the_circuit = resolution if environment._sees_production() else 0
    fluctuates = (jnp.nanmax(demands, axis=0) > jnp.nanmin(demands, axis=0) + stirred_by_the_circuit).any()
    if dynamics.by_user.environment:
        fluctuates |= feels_noise[dynamics.circuit_state.size :].any()
    else:
        fluctuates |= environment.slowest_time_scale() > 0
    moves = fluctuates | feels_noise.any() | (change > resolution)

    smallest = np.sqrt(ABOVE_UNDERFLOW * limits.tiny)
    found = moves & (jnp.minimum(error, change) < smallest) & (NEGLIGIBLE_CHANGE * size < smallest)
    found |= (age >= FEWEST_STEPS) & (moves & (error < resolution) | fluctuates & (spread < resolution))
    found |= fluctuates & (conditioning * limits.eps / 2 > MAX_RATE_ERROR)
    variable = variable_losing_changes(dynamics, leaves, samples, age)
    if extra is None:
        return Finding(found | (variable >= 0), variable)

    is_shaken = _shake(extra.terms.error, extra.shaken_terms.error) > MAX_SHAKE * error
    is_shaken |= _shake(extra.terms.change, extra.shaken_terms.change) > MAX_SHAKE * change
    clocks = _coarse_clocks(dynamics, extra)
    found |= moves & is_shaken | (clocks & _sets_periodic_switches(dynamics)).any()
    variable = jnp.where((variable < 0) & found & clocks.any(), clocks.argmax(), variable)
    return Finding(found | (variable >= 0), variable)


def _shake(squares: Array, shaken_squares: Array) -> Array:
    """The root mean square of what the last digits do to a quantity."""
    shifts = jnp.abs(jnp.sqrt(shaken_squares) - jnp.sqrt(squares)).min(axis=0)
    # XLA's minimum of nothing but NaN may be infinite.
    return jnp.sqrt(jnp.mean(shifts**2, where=jnp.isfinite(shifts)))


def _coarse_clocks(dynamics: Dynamics, extra: ExtraSteps) -> Array:
    """The values that grow at a constant rate, and have grown so large that their last digit nears a step's change."""
    least, most = jnp.nanmin(extra.change, axis=(0, 1)), jnp.nanmax(extra.change, axis=(0, 1))
    is_steady = most - least < 1e-3 * jnp.abs(most)
    last_digit = jnp.spacing(jnp.nanmax(jnp.abs(extra.values), axis=(0, 1)))
    return is_steady & (last_digit > jnp.abs(most) / 2)


def _sets_periodic_switches(dynamics: Dynamics) -> np.ndarray:
    """Which values may say when something switches in each period. A few samples would miss a short pulse."""
    jaxpr, by_array = dynamics.traced_step.jaxpr, []

    def results_of(names: tuple[str, ...], sources: list[Any]) -> list[Any]:
        reached = dependents(jaxpr.eqns, sources)
        later = [eqn for eqn in jaxpr.eqns if reached.intersection(eqn.outvars)]
        chosen = [eqn for eqn in later if any(inner.primitive.name in names for inner in with_inner_equations(eqn))]
        return [var for eqn in chosen if not _tests_for_infinity(eqn) for var in eqn.outvars]

    for array in jaxpr.invars[: len(dynamics.states.shapes)]:
        by_array.append(bool(results_of(WRAPS, [array]) or results_of(THRESHOLDS, results_of(WAVES, [array]))))
    return np.repeat(by_array, np.diff(dynamics.states.edges))


def _tests_for_infinity(eqn: Any) -> bool:
    return any(np.isinf(atom.val).any() for atom in eqn.invars if hasattr(atom, "val"))
