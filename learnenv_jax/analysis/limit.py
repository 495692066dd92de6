"""Performance and CIP as the time step goes to zero, by Richardson's extrapolation from three steps."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..circuits.base import Step
from ..engine.dynamics import Dynamics
from ..errors import StatusWarning
from ..execution.execute import execute
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.options import Options
from ..plan.plan import Plan, plan_sweep
from ..plan.timeline import Timeline
from ..results.fields import WITH_ERRORS
from ..solvers.substeps import Substeps
from ..statistics.uncertainty import BATCHES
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


def limits(plan: Plan, resources: Resources, division: int) -> dict[str, xr.DataArray]:
    """The limits with their errors. The longest of the three steps is the plan's over `division`."""
    runs = [_run_at(level, plan, resources, division) for level in LEVELS]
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
        is_rough = _by_circuit(plan, runs[0], list(map(_is_rough, plan.jobs.values()))) & (name == "cip")
        has_limit = levels_off & ~is_rough
        _say_if_there_is_none(name, is_rough, levels_off, division)
        found[f"{name}_limit"], found[f"{name}_limit_se"] = limit.where(has_limit), error.where(has_limit)
        found[f"{name}_limit_truncation"], found[f"{name}_has_limit"] = truncation.where(has_limit), has_limit
    return found


def with_shorter_steps(options: Options, factor: int) -> Options:
    """For the same span of time. The options are those of a plan."""
    return options.replace(dt=options.dt / factor, steps=options.steps * factor, burn_in=options.burn_in * factor)


def _run_at(level: int, plan: Plan, resources: Resources, division: int) -> xr.Dataset:
    """A simulated demand takes substeps, so that all levels share their noise. A record has none."""
    options = plan.options.replace(derivatives=(), ceiling=False)
    if plan.systems.first.recording() is None:
        options = options.replace(solver=Substeps(options.solver, level, LEVELS[-1]))
    else:
        division *= level
    if plan.rule.has_one_length:
        options = options.replace(record_every=_sample_steps(plan.timeline) * division, record=WITH_ERRORS)
    with warnings.catch_warnings(action="ignore", category=StatusWarning):  # The two sweeps have said the same.
        finer = plan_sweep(with_shorter_steps(options, division), plan.rule)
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


def _is_rough(job: Job) -> bool:
    """Whether the circuit's own noise acts on its production at once, which then has no derivative in time."""
    if not job.system.circuit.noise_count():
        return False
    lanes = np.arange(job.grid.size) * job.lanes_per_trajectory
    longer, shorter = job.evaluate(_moves_by_noise, lanes, 0, dtype="float64")
    return bool((shorter > ROUGH_SHARE * longer).any())


def _moves_by_noise(wrt: tuple[bool, ...], dynamics: Dynamics, parameters: list) -> list[Array]:
    """How far the circuit's noise moves P in a short step, and in a shorter one."""
    circuit, environment, dt = dynamics.system(parameters[: len(wrt)])
    demand = environment.mean_demand()
    state, noise = circuit.init(demand), jnp.cos(jnp.arange(circuit.noise_count()))

    def production(step_length: Array, normals: Array) -> Array:
        step = circuit.step(state, demand, step_length, normals)  # type: ignore[call-arg]
        return circuit.production(step.state if isinstance(step, Step) else step)

    lengths = dt / SHORTER, dt / SHORTER**2
    return [jnp.linalg.norm(production(length, noise) - production(length, 0 * noise)) for length in lengths]


def _by_circuit(plan: Plan, data: xr.Dataset, flags: list[bool]) -> xr.DataArray:
    if not plan.systems.has_named_circuits:
        return xr.DataArray(flags[0])
    return xr.DataArray(flags, {"circuit": data["circuit"]})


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
            f"NaN there: try factor={4 * LEVELS[-1] * division}. "
            "It has none if a parameter counts by the step, as rho does.",
            StatusWarning,
        )
