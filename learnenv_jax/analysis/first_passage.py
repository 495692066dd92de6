"""`first_passage`: how long it takes until a condition first holds."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..engine.observables import Now, WithMemory, observed
from ..environments.base import Environment
from ..errors import InputError
from ..execution.execute import run_to_tables
from ..execution.warning import warn_about
from ..plan.job import Job
from ..plan.plan import plan_sweep
from ..results.dataset import join_circuits, with_own_parameters
from ..results.fields import Table
from ..results.status import Status
from ..stopping.on_arrival import WAITING, OnArrival
from ..support.checks import brief
from .common import by_trajectory, labelled, options_of, statuses

DEFAULT_STEPS = 10**7
CURVE_POINTS = 201


def first_passage(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment | None = None,
    until: Callable[[Now], Any] | None = None,
    over: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> xr.Dataset:
    """The time at which a condition first holds, in each run. It is looked at once a step.

    Args:
        circuit: one circuit, or several by name.
        environment: the demand that they track. It may be left out, as in `time_course`.
        until: a function from `Now` to one truth value, like `lambda now: now.production[0] > 1.2`.
        over: for any parameters, a list of values, as in `sweep`.
        **options: `realizations`, `solver`, `seed`, `start`, `dt` and the others of `sweep` that are not about
            averages. `steps` is the longest wait: by default 1e7, or all of a record.

    Returns:
        A Dataset. By run it holds `time`, which is NaN if the condition never came, `censored` for the runs that were
        still waiting at the last step, and `status`. Over the realizations it holds `mean_time` and `mean_time_se`,
        which are NaN if any run is censored, `median_time`, and along the dimension "elapsed" `survival` and
        `survival_se`: the share that is still waiting.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> waits = le.first_passage(le.SEPI(tau=0.1), env, lambda now: now.production[0] > 1.05, realizations=50)
        >>> waits.time.shape, bool(waits.censored.any()), float(waits.survival[0])
        ((50,), False, 1.0)
    """
    if not callable(until):
        raise InputError(f"until={brief(until)} is not a condition: give one like lambda now: now.production[0] > 1.2.")
    asked, resources = options_of(
        "first_passage", circuit, environment, over, options, also_refused=("burn_in", "observe")
    )
    is_recorded = hasattr(asked.environment, "series")
    steps = DEFAULT_STEPS if asked.steps is None and not is_recorded else asked.steps
    plan = plan_sweep(asked.replace(steps=steps, burn_in=0, observe={WAITING: _Waiting(until)}), OnArrival)
    tables, attributes = run_to_tables(plan, resources)

    parts = {
        label: with_own_parameters(_by_run(job, tables[label]), plan.axes, label) for label, job in plan.jobs.items()
    }
    data = join_circuits(parts) if plan.systems.has_named_circuits else parts[""]
    limit = plan.timeline.total * plan.systems.first.dt
    data = labelled("first_passage", data.merge(_over_the_runs(data, limit)), plan, attributes | {"time_limit": limit})
    warn_about(data, plan)
    return data


@dataclasses.dataclass(frozen=True)
class _Waiting(WithMemory):
    until: Callable[[Now], Any]

    def first_memory(self, metabolites: int) -> float:
        return 1.0

    def __call__(self, now: Now, memory: Array) -> tuple[Array, Array]:
        observed({"until": self.until}, now, None)  # It explains whatever cannot be traced.
        holds = jnp.asarray(self.until(now))
        if holds.dtype != bool or holds.size != 1:
            raise InputError(
                f"until gives {jax.typeof(holds)}, which is not one truth value: compare one number, as in "
                "now.production[0] > 1.2, or join several comparisons with jnp.any or jnp.all."
            )
        is_waiting = jnp.where(holds.reshape(()), 0, memory)
        return is_waiting, is_waiting


def _by_run(job: Job, table: Table) -> xr.Dataset:
    waited, status, variable = (table[job.fields.by_name[it]] for it in ("steps_waited", "status", "slow_variable"))
    has_diverged, has_waited_in_vain = status == Status.DIVERGED, waited >= job.timeline.total
    time = np.where(has_diverged | has_waited_in_vain, np.nan, waited * job.system.dt)
    variables = {"time": by_trajectory(job, time), "censored": by_trajectory(job, has_waited_in_vain & ~has_diverged)}
    return xr.Dataset(variables | statuses(job, status, variable))


def _over_the_runs(data: xr.Dataset, limit: float) -> xr.Dataset:
    """All runs are censored at one time, so the share that waits is Kaplan and Meier's estimate as it is."""
    time, count = data["time"], data.sizes["realization"]
    at_least = time.where(~data["censored"], np.inf)
    last = limit if data["censored"].any() else float(time.fillna(0).max()) or limit
    elapsed = xr.DataArray(np.linspace(0, last, CURVE_POINTS), dims="elapsed")
    survival = (at_least > elapsed).mean("realization").where(at_least.notnull().all("realization"))
    median = at_least.median("realization", skipna=False)
    scatter = time.std("realization", ddof=1, skipna=False) if count > 1 else np.nan * median
    variables = {
        "mean_time": time.mean("realization", skipna=False),
        "mean_time_se": scatter / count**0.5,
        "median_time": median.where(median < np.inf),
        "survival": survival,
        "survival_se": (survival * (1 - survival) / count) ** 0.5,
    }
    return xr.Dataset(variables, {"elapsed": elapsed})
