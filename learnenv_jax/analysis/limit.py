"""Performance and CIP as the time step goes to zero, by Richardson's extrapolation from three steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..circuits.optimal import OptimalController
from ..engine.audit.extra_steps import change_in_a_step
from ..engine.dynamics import Dynamics
from ..errors import StatusWarning
from ..execution.execute import execute
from ..execution.inner_runs import quietly
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.options import Options
from ..plan.plan import Plan, plan_sweep
from ..plan.timeline import Timeline
from ..results.fields import WITH_ERRORS
from ..solvers.substeps import Substeps
from ..statistics.uncertainty import BATCHES
from ..stopping.fixed_length import FixedLength
from ..stopping.tolerance import ToTolerance
from ..support.checks import warn

# The step is divided by each of these. The weights read a parabola through the three results at dt = 0.
LEVELS = (1, 2, 4)
WEIGHTS = xr.DataArray([1 / 3, -2, 8 / 3], dims="level")
# A change stands out if it is so many of its errors, and this share of the value.
CLEAR_IN_ERRORS, CLEAR_SHARE = 4, 0.002
# No limit is in sight if halving the step changes the value by this share of what the halving before did.
NOT_SHRINKING = 0.9
# In a step that is this much shorter, noise moves P a tenth as far if it acts on P at once, and else a hundredth.
SHORTER, ROUGH_SHARE = 100, 0.03
UNSOUND = ["under_resolved", "low_counts", "rounded", "diverged"]


def limits(plan: Plan, resources: Resources, division: int) -> dict[str, xr.DataArray]:
    """The limits with their errors. The longest of the three steps is the plan's over `division`."""
    runs = [_run_at(level, plan, resources, division) for level in LEVELS]
    is_flagged = xr.concat([run["status"].isin(UNSOUND).any("realization") for run in runs], "level").any("level")
    by_job = np.transpose([_as_the_step_shrinks(job) for job in plan.jobs.values()])
    has_rough_production, counts_steps = (_by_circuit(plan, runs[0], flags) for flags in by_job)
    _say_if_the_runs_have_none(is_flagged, counts_steps)
    is_sound = ~is_flagged & ~counts_steps
    found = {}
    for name in WITH_ERRORS:
        values, errors = (xr.concat([run[own] for run in runs], "level").astype(float) for own in (name, f"{name}_se"))
        limit = values.dot(WEIGHTS)
        if plan.rule.has_one_length:
            by_sample = xr.concat([run[f"series_{name}"].drop_vars(["step", "time"]) for run in runs], "level")
            error_of = _error_from_samples(by_sample.astype(float), plan.timeline, values)
        else:  # Each run has its own length, so they count as independent.
            error_of = _error_from_runs(errors)

        truncation, levels_off = _truncation(values, error_of)
        finest = xr.DataArray([0, 0, 1], dims="level")
        error = np.sqrt(errors.isel(level=-1) ** 2 + error_of(WEIGHTS - finest) ** 2 + truncation**2)
        is_rough = has_rough_production & (name == "cip")
        has_limit = levels_off & ~is_rough & is_sound
        _say_if_there_is_none(name, is_rough, levels_off | ~is_sound, division)
        found[f"{name}_limit"], found[f"{name}_limit_se"] = limit.where(has_limit), error.where(has_limit)
        found[f"{name}_limit_truncation"], found[f"{name}_has_limit"] = truncation.where(has_limit), has_limit
    return found


def with_shorter_steps(options: Options, factor: int) -> Options:
    """For the same span of time. The options are those of a plan."""
    return options.replace(dt=options.dt / factor, steps=options.steps * factor, burn_in=options.burn_in * factor)


def _run_at(level: int, plan: Plan, resources: Resources, division: int) -> xr.Dataset:
    """A simulated demand takes substeps, so that all levels share their noise. A record has none, and jumps cannot."""
    options = plan.options.replace(derivatives=(), ceiling=False, control_variates=False)  # The shared noise does that.
    if plan.systems.first.recording() is None and all(job.solver != "jumps" for job in plan.jobs.values()):
        options = options.replace(around_solver=lambda solver: Substeps(solver, level, LEVELS[-1]))
    else:
        division *= level
    if plan.rule.has_one_length:
        options = options.replace(record_every=_sample_steps(plan.timeline) * division, record=WITH_ERRORS)
    with quietly():  # The two sweeps have said the same.
        finer = plan_sweep(
            with_shorter_steps(options, division), FixedLength if plan.rule.has_one_length else ToTolerance
        )
        return execute(finer, resources.for_a_further_run(f"limit{level}")).drop_vars("dt")


def _sample_steps(timeline: Timeline) -> int:
    """So that the averaged part of each epoch has about as many samples as batches."""
    return int(max((timeline.steps - timeline.burn_in).min() // BATCHES, timeline.total // 100_000, 1))


def _error_from_samples(by_sample: xr.DataArray, timeline: Timeline, values: xr.DataArray) -> Any:
    """A function from the weights of the levels to the standard error of their weighted sum."""
    sampled = Timeline(timeline.steps.tolist(), timeline.burn_in.tolist(), _sample_steps(timeline))
    epochs = sampled.sample_epochs()
    is_averaged = sampled.sample_ends > sampled.batch_edges[epochs, 0]

    def error_of(weights: xr.DataArray) -> xr.DataArray:
        combined, by_epoch = by_sample.dot(weights), []
        for epoch in range(len(sampled.ends)):
            samples = combined.isel(step=is_averaged & (epochs == epoch))
            by_epoch.append(samples.std("step", skipna=False) / np.sqrt(max(samples.sizes["step"] - 1, 1)))
        return xr.concat(by_epoch, "epoch") if "epoch" in values.dims else by_epoch[0]

    return error_of


def _error_from_runs(errors: xr.DataArray) -> Any:
    return lambda weights: np.sqrt((errors**2).dot(weights**2))


def _truncation(values: xr.DataArray, error_of: Any) -> tuple[Any, xr.DataArray]:
    """How far the parabola may be off, and whether the values level off at all. The realizations are pooled."""
    coarse, middle, fine = (values.isel(level=level).mean("realization") for level in range(len(LEVELS)))
    parabola = values.dot(WEIGHTS).mean("realization")
    first_change, second_change = middle - coarse, fine - middle
    by_a_line = fine + second_change

    errors = error_of(xr.DataArray([0, -1, 1], dims="level"))
    noise = np.sqrt((errors**2).mean("realization") / errors.sizes["realization"])
    is_clear = (abs(second_change) > CLEAR_IN_ERRORS * noise) & (abs(second_change) > CLEAR_SHARE * abs(fine))
    ratio = (second_change / first_change.where(first_change != 0)).where(is_clear, 0)
    levels_off = ~(ratio >= NOT_SHRINKING)
    # Changes that shrink more slowly than the step add up to this.
    by_a_power = (fine + second_change * ratio / (1 - ratio)).where(levels_off & (ratio > 0.5), parabola)
    return np.maximum(abs(by_a_line - parabola), abs(by_a_power - parabola)), levels_off


def _as_the_step_shrinks(job: Job) -> tuple[bool, bool]:
    """Whether the circuit's own noise acts on its production at once, and whether its step counts steps, not time."""
    if job.solver == "jumps":
        return True, False
    if not job.dynamics.feed.streams[1] and not any(job.dynamics.by_user):
        return False, isinstance(job.system.circuit, OptimalController)
    lanes = np.arange(job.grid.size) * job.lanes_per_trajectory
    (longer, shorter), keeps_changing = job.evaluate(_short_steps, lanes, 0)
    is_rough = job.dynamics.feed.streams[1] > 0 and (shorter > ROUGH_SHARE * longer).any()
    return bool(is_rough), bool(keeps_changing.any())


def _short_steps(wrt: tuple[bool, ...], dynamics: Dynamics, parameters: list) -> tuple[tuple[Array, Array], Array]:
    """How far noise moves P in a short step and in a shorter one, and whether the state keeps changing at dt = 0."""
    leaves = parameters[: len(wrt)]
    circuit, _, dt = dynamics.system(leaves)
    first = dynamics.loop.start(leaves)[dynamics.layout.values]

    def production(values: Array) -> Array:
        return circuit.production(dynamics.states.unpack(values).circuit)

    def change(values: Array, step_length: Array, noise: float) -> Array:
        return change_in_a_step(dynamics, leaves, values, step_length, jnp.asarray(noise, dt.dtype))[0]

    def move_by_noise(step_length: Array) -> Array:
        by_noise = change(first, step_length, 1) - change(first, step_length, 0)
        # The move is taken of a change of the usual size, whose digits P keeps.
        scale = jnp.sqrt(dt / step_length)
        return jnp.linalg.norm(production(first + scale * by_noise) - production(first)) / scale

    longer, shorter = jax.vmap(move_by_noise)(dt / np.array([SHORTER, SHORTER**2], dt.dtype))
    # One step may copy a value or bound it. A line of past values goes on shifting, unless they are all alike.
    scattered = first + (jnp.abs(first) + 1) * np.random.default_rng(0).uniform(0, 0.01, len(first)).astype(dt.dtype)
    after_one = scattered + change(scattered, 0 * dt, 0)
    keeps_changing = jnp.abs(change(after_one, 0 * dt, 0)) > 8 * np.finfo(dt.dtype).eps * jnp.abs(scattered)
    return (longer, shorter), keeps_changing.any()


def _by_circuit(plan: Plan, data: xr.Dataset, flags: np.ndarray) -> xr.DataArray:
    if not plan.systems.has_named_circuits:
        return xr.DataArray(flags[0])
    return xr.DataArray(flags, {"circuit": data["circuit"]})


def _say_if_the_runs_have_none(is_flagged: xr.DataArray, counts_steps: xr.DataArray) -> None:
    if counts_steps.any():
        warn(
            "There is no limit as dt goes to 0: the model's step changes its state even at dt = 0, so it counts steps, "
            "as a line of past values or the price rho does, and a shorter step makes it another model. "
            "The limits are NaN there: write it in units of time, a delay as a chain of stages.",
            StatusWarning,
        )
    if (is_flagged & ~counts_steps).any():
        warn(
            "No limit is taken from runs that are under_resolved, rounded or diverged. "
            "The limits are NaN there: follow the advice on those runs first.",
            StatusWarning,
        )


def _say_if_there_is_none(name: str, is_rough: xr.DataArray, levels_off: xr.DataArray, division: int) -> None:
    if is_rough.any():
        warn(
            "CIP has no limit as dt goes to 0: the circuit's own noise moves its production at every step, so CIP "
            "grows as 1/dt. cip_limit is NaN there: compare such circuits at one dt.",
            StatusWarning,
        )
    if (~levels_off & ~is_rough).any():
        warn(
            f"No limit of {name} is in sight, since it changes as much each time that dt is halved. {name}_limit is "
            f"NaN there: try factor={4 * LEVELS[-1] * division}.",
            StatusWarning,
        )
