"""The averages of one trajectory's epoch, with their errors and its status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..environments.recorded import Recorded
from ..results.status import Status
from ..systems.system import System
from .averages import Batches, Measures, influences, nan_where_diverged, quantities
from .drift import Drift, activity_drift, drifts, switches_seldom
from .slow_mode import SlowMode, error_of_mean, fit_slow_mode
from .uncertainty import over_columns

MAX_GUARDED = 0.01
# An average over fewer memory times shows neither a trend nor how far the slow variables wander.
MIN_MEMORY_TIMES = 3
# A slow mode can look quick by chance. So the less the circuit's memory time says for the length of a run, the
# more relaxation times the run itself must show.
AMPLE_MEMORY_TIMES = 25
RELAXATION_TIMES = {"ample run": 1, "unknown memory": 4, "short run": 16}
# With fewer of the demand's own time scales in the average, intervals cover less than nine times in ten.
MIN_DEMAND_TIME_SCALES = 50
# Where that scale is not known, neighbouring batches show it. Independent ones pass this in 0.1% of runs.
MAX_DEMAND_CORRELATION = 0.5
# A demand whose batches differ by less than this share has been sampled well, however alike neighbours are.
NEGLIGIBLE_DEMAND_SCATTER = 0.05


class Finding(NamedTuple):
    """Whether a status applies, and the position of the variable that would be to blame, or -1."""

    applies: Any
    variable: Any


NOTHING = Finding(False, -1)


class Audit(NamedTuple):
    """What the audit of an epoch has found.

    Attributes:
        lost: a variable is not finite.
        is_unstable: whether the step is so long that it would explain that.
    """

    lost: Finding
    rounded: Finding
    too_long: Finding
    low_counts: Finding
    is_unstable: Any


class Summary(NamedTuple):
    """Each by the name of its quantity. The diagnostics are `status`, `slow_variable` and `guarded_fraction`.

    Attributes:
        drift: the `share` of a `Drift` that is too small for the status.
    """

    means: dict[str, Any]
    errors: dict[str, Any]
    diagnostics: dict[str, Any]
    drift: Any = None


def summarize(
    system: System,
    batches: Batches,
    folded: Batches | None,
    span: Array,
    diverged: Array,
    audited: Audit,
) -> Summary:
    """Judge one epoch.

    Args:
        batches: consecutive in time.
        folded: for a repeated record, the batches of one pass, summed over all. Errors count the record once.
        span: the steps of distinct demand that are averaged, which for a repeated record is one pass.
        audited: what the audit has found.
    """
    mean = batches.mean()
    built_in_means = jnp.hstack(jax.tree.leaves(mean._replace(smooth={}, jumping={})))
    diverged = diverged | ~jnp.isfinite(built_in_means).all() | audited.lost.applies
    means = quantities(system, mean, diverged)

    system, batches, folded, guarded_fraction = lax.stop_gradient((system, batches, folded, mean.guarded))
    errors, drifting, drift = _errors_and_drift(system, batches, folded, span)
    findings = faults(audited, diverged, guarded_fraction) | {Status.DRIFTING: Finding(drifting, drift.regulator)}
    status, variable = worst(findings, Status.OK, jnp)
    diagnostics = {
        "status": status,
        "slow_variable": variable,
        "guarded_fraction": nan_where_diverged(guarded_fraction, diverged),
    }
    return Summary(means, nan_where_diverged(errors, diverged), diagnostics, drift.share)


def faults(audited: Audit, diverged: Any, guarded_fraction: Any) -> dict[Status, Finding]:
    """What the audit and the run itself have found that a longer run would not mend, the worst first."""
    is_lost = diverged | audited.lost.applies
    has_blown_up = is_lost & audited.is_unstable
    too_long = audited.too_long.applies | (guarded_fraction > MAX_GUARDED) | has_blown_up
    return {
        Status.DIVERGED: Finding(is_lost & ~has_blown_up, audited.lost.variable),
        Status.ROUNDED: Finding(audited.rounded.applies & ~is_lost, audited.rounded.variable),
        Status.LOW_COUNTS: Finding(audited.low_counts.applies & ~is_lost, audited.low_counts.variable),
        Status.UNDER_RESOLVED: Finding(too_long, audited.too_long.variable),
    }


def worst(findings: dict[Status, Finding], otherwise: int, xp: Any) -> tuple[Any, Any]:
    """The first status that applies, and its variable. `xp` is the array library that computes them."""
    applies, variables = zip(*findings.values(), strict=True)
    status = xp.select(list(applies), [code.value for code in findings], int(otherwise))
    return status.astype("int32"), xp.select(list(applies), list(variables), -1).astype("int32")


def step_of_divergence(status: Any, epoch_ends: Any, finite_steps: Any, xp: Any) -> Any:
    """From the status by epoch, along the last axis, or -1. What only the audit finds is put at its epoch's end."""
    has_diverged = status == Status.DIVERGED.value
    at_the_latest = epoch_ends[has_diverged.argmax(axis=-1)]
    return xp.where(has_diverged.any(axis=-1), xp.minimum(finite_steps, at_the_latest), -1)


def _errors_and_drift(
    system: System, batches: Batches, folded: Batches | None, span: Array
) -> tuple[dict[str, Array], Array, Drift]:
    """The standard errors, whether the run is too short for them to hold, and the drift with its regulator."""
    for_errors = folded or batches
    batch_means = for_errors.means()
    end_activity = jax.vmap(lambda state: jnp.ravel(system.circuit.activity(state)))(for_errors.end_states)
    mode = fit_slow_mode(batch_means.activity, end_activity, batch_means.spread, periodic=folded is not None)
    errors, follows_mode = over_columns(lambda column: error_of_mean(column, mode), influences(system, for_errors))
    shows_in_averages = follows_mode["performance"] | follows_mode["cip"]
    too_short = _too_short(mode, shows_in_averages, system, span, _followed_share(system, batches.mean()))
    if folded is None:
        too_short |= _too_short_for_the_demand(system, batch_means.spread, span)
    has_empty_batches = batches.lengths.min() == 0

    activity, mean = batches.means().activity, batches.mean()
    drift = activity_drift(activity)
    sizes = {"performance": jnp.sqrt(mean.error), "cip": mean.change / system.dt**2}
    biases = {name: share * sizes[name] for name, share in drift.relative_biases().items()}
    biased = jnp.array([bias > errors[name] for name, bias in biases.items()]).any()
    total_drifts = drifts(jnp.log(jnp.abs(activity).sum(axis=1)))
    # A drift that is smaller than the error joins it.
    errors |= {name: jnp.hypot(errors[name], jnp.where(biased, 0, bias)) for name, bias in biases.items()}

    in_time = batches.means()
    switches = switches_seldom(activity, jnp.stack([in_time.error, in_time.change], axis=1), in_time.spread)
    switches &= not isinstance(system.environment, Recorded)  # Its few switches are all that there are.
    most_restless = jnp.where(switches.any(), switches.argmax(), jnp.ptp(activity, axis=0).argmax())
    drifting = switches.any() | too_short | has_empty_batches | biased | total_drifts
    return errors, drifting, Drift(drift.share, jnp.where(biased, drift.regulator, most_restless))


def _too_short(mode: SlowMode, shows_in_averages: Array, system: System, span: Array, followed: Array) -> Array:
    """Whether the slow mode outlasts what the run can measure."""
    memory_steps = system.circuit.memory_time() / system.dt
    doubtful = {case: mode.may_span_fewer_than(count) for case, count in RELAXATION_TIMES.items()}
    if_long = shows_in_averages & jnp.where(memory_steps > 0, doubtful["ample run"], doubtful["unknown memory"])
    # The slow variables are held by what they do to the error. Near the learning threshold that is little.
    is_loosely_held = shows_in_averages & (span * followed < MIN_MEMORY_TIMES * memory_steps)
    is_short = is_loosely_held | (span < AMPLE_MEMORY_TIMES * memory_steps)
    return jnp.where(is_short, doubtful["short run"], if_long) | (span < MIN_MEMORY_TIMES * memory_steps)


def _followed_share(system: System, mean: Measures) -> Array:
    """How much of the demand's slowest fluctuation a linear follower with this error and CIP takes up."""
    time_scale = system.environment.slowest_time_scale() / system.dt
    gain = time_scale * jnp.sqrt(mean.change / mean.error)
    return jnp.where(time_scale > 0, gain / (1 + gain), 1)


def _too_short_for_the_demand(system: System, spread: Array, span: Array) -> Array:
    """Whether the run has seen too few of the demand's fluctuations. `spread` is each batch's mean |D - mean|²."""
    time_scale = system.environment.slowest_time_scale() / system.dt
    departures = spread - spread.mean()
    correlation = (departures[1:] @ departures[:-1]) / (departures @ departures)
    fluctuates = spread.std() > NEGLIGIBLE_DEMAND_SCATTER * spread.mean()
    batches_are_alike = fluctuates & (correlation > MAX_DEMAND_CORRELATION)
    return jnp.where(time_scale > 0, span < MIN_DEMAND_TIME_SCALES * time_scale, batches_are_alike)
