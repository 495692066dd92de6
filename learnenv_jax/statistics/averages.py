"""From running sums to the reported quantities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..ops import finite_stand_in, nan_where, no_derivative, root
from ..results.status import Status
from ..system import System
from .drift import activity_drift, drifts
from .slow_mode import SlowMode, error_of_mean, fit_slow_mode
from .uncertainty import over_columns

MAX_GUARDED = 0.01
# An average over fewer memory times shows neither a trend nor how far the slow variables wander.
MIN_MEMORY_TIMES = 3
# A slow mode can look quick by chance. So the less the circuit's memory time says for the length of a run, the
# more relaxation times the run itself must show.
AMPLE_MEMORY_TIMES = 25
RELAXATION_TIMES = {"ample run": 1, "unknown memory": 4, "short run": 16}


class Measures(NamedTuple):
    """What a step adds to the running sums, or those sums, or their means.

    Attributes:
        alive, guarded: 1 or 0.
        error, change: |P - D|² and |ΔP|².
        deviation: |x - 1|², if the circuit has an x.
        smooth, jumping: the user's observables. Those that move only in jumps have no derivative along a path.
        spread: |D - its mean|², which shows what luck the run has had with its demand.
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


class Batches(NamedTuple):
    """The sums over the parts of an average, one row a part, the steps in each, and the circuit's state at its end."""

    sums: Measures
    lengths: Array
    end_states: Any = None

    def means(self) -> Measures:
        return jax.tree.map(lambda sums: (sums.T / self.lengths).T, self.sums)

    def mean(self) -> Measures:
        return jax.tree.map(lambda sums: sums.sum(axis=0) / self.lengths.sum(), self.sums)


def quantities(system: System, means: Measures, diverged: Array) -> dict[str, Any]:
    """What the mean measures amount to. Quantities that the circuit lacks are left out."""
    error, change, activity, deviation = harmless(
        (means.error, means.change, means.activity, means.deviation), diverged
    )
    found = {"performance": -root(error), "cip": change / system.dt**2, "activity": activity}
    if deviation is not None:
        found["deviation"] = root(deviation)
    if (matrix := system.circuit.responsiveness(activity)) is not None:
        found["responsiveness"] = matrix
        if matrix.shape == (2, 2):
            found["learned_angle"] = dominant_angle(matrix)
    if observed := means.smooth | {name: mean + no_derivative(error) for name, mean in means.jumping.items()}:
        found["observed"] = observed
    return spoiled(found, diverged)


def harmless(tree: Any, diverged: Array) -> Any:
    """Ones in place of a diverged run's values, so that masking its results out leaves a finite gradient."""
    return jax.tree.map(lambda value: finite_stand_in(value + jnp.where(diverged, jnp.nan, 0)), tree)


def spoiled(tree: Any, diverged: Array) -> Any:
    return jax.tree.map(lambda value: nan_where(value, diverged), tree)


def dominant_angle(matrix: Array) -> Array:
    """The direction of the larger eigenvalue, in degrees within ±90. An isotropic matrix gives NaN."""
    sin, cos = matrix[0, 1] + matrix[1, 0], matrix[0, 0] - matrix[1, 1]
    isotropic = jnp.abs(sin) + jnp.abs(cos) <= 1e-6 * jnp.abs(jnp.trace(matrix))
    return jnp.where(isotropic, jnp.nan, jnp.rad2deg(jnp.arctan2(sin, jnp.where(isotropic, 1, cos))) / 2)


def influences(system: System, batches: Batches) -> dict[str, Any]:
    """To first order, what each batch contributes to the quantities that have a standard error."""
    means, spread = batches.means(), root(batches.mean().error)
    found = {"performance_se": -means.error / jnp.where(spread == 0, 1, 2 * spread)}
    found["cip_se"] = means.change / system.dt**2
    if observed := means.smooth | {name: (mean.T + no_derivative(spread)).T for name, mean in means.jumping.items()}:
        found["observed_se"] = observed
    return found


def summarize(
    system: System, batches: Batches, phases: Batches | None, span: Array, diverged: Array, losing_changes: Array
) -> dict[str, Any]:
    """One epoch's averages, errors and status.

    Args:
        batches: consecutive stretches of time.
        phases: for a repeated record, its parts, each summed over the passes. Errors then count the record once.
        span: the steps of distinct demand that are averaged, which for a repeated record is one pass.
        losing_changes: the position of a state variable whose changes are lost to rounding, or -1.
    """
    mean = batches.mean()
    diverged = diverged | ~jnp.isfinite(jnp.hstack(jax.tree.leaves(mean._replace(smooth={}, jumping={})))).all()
    averages = quantities(system, mean, diverged)

    system, batches, phases, mean = lax.stop_gradient((system, batches, phases, mean))
    errors, drifting, slow_regulator = _errors_and_drift(system, batches, phases, span)
    too_short = (span * system.dt < MIN_MEMORY_TIMES * system.circuit.memory_time()) | (batches.lengths.min() == 0)
    worst_first = {
        Status.DIVERGED: diverged,
        Status.ROUNDED: losing_changes >= 0,
        Status.UNDER_RESOLVED: mean.guarded > MAX_GUARDED,
        Status.DRIFTING: drifting | too_short,
    }
    status = jnp.select(list(worst_first.values()), [code.value for code in worst_first], Status.OK.value)
    slow_variable = jnp.select(
        [status == Status.ROUNDED.value, status == Status.DRIFTING.value], [losing_changes, slow_regulator], -1
    )
    return {
        **averages,
        **spoiled(errors | {"guarded_fraction": mean.guarded}, diverged),
        "status": status.astype(jnp.int32),
        "slow_variable": slow_variable.astype(jnp.int32),
    }


def _errors_and_drift(
    system: System, batches: Batches, phases: Batches | None, span: Array
) -> tuple[dict[str, Any], Array, Array]:
    """The standard errors, whether the run is too short for them to hold, and the regulator that is to blame."""
    parts = phases or batches
    part_means = parts.means()
    end_activity = jax.vmap(lambda state: jnp.ravel(system.circuit.activity(state)))(parts.end_states)
    mode = fit_slow_mode(part_means.activity, end_activity, part_means.spread, periodic=phases is not None)
    errors, follows_mode = over_columns(lambda column: error_of_mean(column, mode), influences(system, parts))
    too_slow = _too_slow(mode, follows_mode["performance_se"] | follows_mode["cip_se"], system, span)

    activity, mean = batches.means().activity, batches.mean()
    drift = activity_drift(activity)
    sizes = {"performance": jnp.sqrt(mean.error), "cip": mean.change / system.dt**2}
    biases = {f"{name}_se": share * sizes[name] for name, share in drift.relative_biases().items()}
    biased = jnp.array([bias > errors[name] for name, bias in biases.items()]).any()
    total_drifts = drifts(jnp.log(jnp.abs(activity).sum(axis=1)))
    # A drift that is smaller than the error joins it.
    errors |= {name: jnp.hypot(errors[name], jnp.where(biased, 0, bias)) for name, bias in biases.items()}

    most_restless = jnp.ptp(activity, axis=0).argmax()
    return errors, too_slow | biased | total_drifts, jnp.where(biased, drift.regulator, most_restless)


def _too_slow(mode: SlowMode, shows_in_averages: Array, system: System, span: Array) -> Array:
    """Whether the slow mode outlasts what the run can measure."""
    memory = system.circuit.memory_time() / system.dt
    doubtful = {case: mode.may_span_fewer_than(count) for case, count in RELAXATION_TIMES.items()}
    if_long = shows_in_averages & jnp.where(memory > 0, doubtful["ample run"], doubtful["unknown memory"])
    return jnp.where(span < AMPLE_MEMORY_TIMES * memory, doubtful["short run"], if_long)


def sample(system: System, means: Measures, cell: Any, world: Any, diverged: Array) -> dict[str, Any]:
    """One recorded sample: the averages over its interval, and P and D at the interval's end."""
    cell, world = harmless((cell, world), diverged)
    now = {"production": system.circuit.production(cell), "demand": system.environment.demand(world)}
    return quantities(system, means, diverged) | spoiled(now, diverged)
