"""From running sums to the reported quantities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..support.ops import finite_stand_in, nan_where, no_derivative, root
from ..systems.system import System


class Measures(NamedTuple):
    """What a step adds to the running sums, or those sums, or their means.

    Attributes:
        alive, guarded: 1 or 0.
        error, change: |P - D|² and |ΔP|².
        deviation: |x - 1|², if the circuit has an x.
        smooth, jumping: the user's observables. Those that move only in jumps have no derivative along a path.
        spread: |D - its mean|², which explains much of the circuit's wandering.
        step_check, controls: those of the `Move`, if it has them.
    """

    alive: Any
    guarded: Any
    error: Any
    change: Any
    activity: Any
    deviation: Any
    smooth: dict[str, Any]
    jumping: dict[str, Any]
    spread: Any
    step_check: Any = None
    controls: Any = None


class Batches(NamedTuple):
    """The batches of an average, one row each.

    Attributes:
        lengths: the steps in each.
        end_states: the circuit's state at the end of each.
    """

    sums: Measures
    lengths: Array
    end_states: Any = None

    def means(self) -> Measures:
        """Of each batch."""
        return jax.tree.map(lambda sums: (sums.T / self.lengths).T, self.sums)

    def mean(self) -> Measures:
        """Of all the batches together."""
        return jax.tree.map(lambda sums: sums.sum(axis=0) / self.lengths.sum(), self.sums)


def quantities(system: System, means: Measures, diverged: Array) -> dict[str, Array]:
    """What the mean measures amount to, with the observables. Quantities that the circuit lacks are left out."""
    needed = means.error, means.change, means.activity, means.deviation
    error, change, activity, deviation = _ones_where_diverged(needed, diverged)
    values = {"performance": -root(error), "cip": change / system.dt**2, "activity": activity}
    if deviation is not None:
        values["deviation"] = root(deviation)
    if (responsiveness := system.circuit.responsiveness(activity)) is not None:
        values["responsiveness"] = responsiveness
        if responsiveness.shape == (2, 2):
            values["learned_angle"] = dominant_angle(responsiveness)
    values |= means.smooth
    values |= {name: mean + no_derivative(error) for name, mean in means.jumping.items()}
    return nan_where_diverged(values, diverged)


def influences(system: System, batches: Batches) -> dict[str, Array]:
    """To first order, what each batch contributes to the quantities that have a standard error."""
    means, rms_error = batches.means(), root(batches.mean().error)
    by_batch = {
        "performance": -means.error / jnp.where(rms_error == 0, 1, 2 * rms_error),
        "cip": means.change / system.dt**2,
    }
    return by_batch | means.smooth | {name: mean + no_derivative(rms_error) for name, mean in means.jumping.items()}


def sample(system: System, means: Measures, circuit_state: Any, env_state: Any, diverged: Array) -> dict[str, Array]:
    """One recorded sample: the averages over its interval, and P and D at the interval's end."""
    circuit_state, env_state = _ones_where_diverged((circuit_state, env_state), diverged)
    at_the_end = {
        "production": system.circuit.production(circuit_state),
        "demand": system.environment.demand(env_state),
    }
    return quantities(system, means, diverged) | nan_where_diverged(at_the_end, diverged)


def dominant_angle(matrix: Any, xp: Any = jnp) -> Any:
    """The direction of the larger eigenvalue, in degrees within ±90. An isotropic matrix gives NaN.

    Axes after the first two hold further matrices. `xp` is the array library that computes it.
    """
    sine_part = matrix[0, 1] + matrix[1, 0]
    cosine_part = matrix[0, 0] - matrix[1, 1]
    is_isotropic = xp.abs(sine_part) + xp.abs(cosine_part) <= 1e-6 * xp.abs(xp.trace(matrix))
    double_angle = xp.arctan2(sine_part, xp.where(is_isotropic, 1, cosine_part))
    return xp.where(is_isotropic, xp.nan, xp.rad2deg(double_angle) / 2)


def nan_where_diverged(tree: Any, diverged: Array) -> Any:
    return jax.tree.map(lambda value: nan_where(value, diverged), tree)


def _ones_where_diverged(tree: Any, diverged: Array) -> Any:
    """So that masking a diverged run's results out leaves a finite gradient."""
    return jax.tree.map(lambda value: finite_stand_in(value + jnp.where(diverged, jnp.nan, 0)), tree)
