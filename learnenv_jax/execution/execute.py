"""`execute`: from a plan to its result."""

from typing import Any

import xarray as xr

from ..plan.job import Job
from ..plan.plan import Plan
from ..plan.stopping import Stopping
from ..results.dataset import Part, as_dataset, with_attributes
from ..results.fields import CONTROLLED, Table
from ..stopping.controlled import has_controls
from ..support.integers import ceil_div
from .checkpoint import open_checkpoint
from .devices import place
from .driver import Driver
from .identity import identity_attributes
from .molecular import ROUGH, extinctions, has_rough_production
from .resources import Resources
from .runners.base import Runner
from .runners.on_cores import CoreRunner
from .runners.on_devices import DeviceRunner
from .warning import warn_about


def execute(plan: Plan, resources: Resources) -> xr.Dataset:
    """Run every trajectory, and warn of those that cannot be trusted."""
    options = plan.options
    tables, attributes = run_to_tables(plan, resources)
    parts = {
        label: Part(tables[label] | extinctions(job, tables[label]), job.regulator_names(), job.jumping_observables())
        for label, job in plan.jobs.items()
    }
    data = with_attributes(as_dataset(plan.axes, parts), attributes)
    if any(map(has_rough_production, plan.jobs.values())):
        data["cip"].attrs["note"] = ROUGH
    if CONTROLLED in data and not all(has_controls(job.dynamics) for job in plan.jobs.values()):
        data[CONTROLLED].attrs["note"] = "There are none for a record, without noise, or for over four metabolites."
    if options.ceiling:
        from ..theory import control  # SciPy is slow to import.

        data["ceiling"] = control.ceiling(options.environment, data)
    if resources.processes.rank == 0:
        warn_about(data, plan)
    return data


def run_to_tables(plan: Plan, resources: Resources) -> tuple[dict[str, Table], dict[str, Any]]:
    """What the plan's rule gives for each circuit, and the attributes that say how it was run."""
    jobs, options = list(plan.jobs.values()), plan.options
    widest = max(job.num_trajectories * job.lanes_per_trajectory for job in jobs) * plan.rule.first_replicas
    devices, reason = place(resources, ceil_div(widest, resources.processes.size), options.dtype)
    with open_checkpoint(plan, resources) as checkpoint:
        runners = [_runner(job, plan.rule, resources, devices) for job in jobs]
        driver = Driver(jobs, plan.rule, runners, resources, checkpoint)
        driver.run()
    where = {
        "engine": ", ".join(sorted(set().union(*driver.engines))),
        "kernel": ", ".join(sorted(set().union(*driver.kernels))),
        "device": devices[0].device_kind,
        "device_reason": reason,
    }
    return dict(zip(plan.jobs, driver.tables, strict=True)), options.attributes() | where | identity_attributes(jobs)


def _runner(job: Job, rule: type[Stopping], resources: Resources, devices: list) -> Runner:
    num_lanes = ceil_div(rule.lanes_needed(job, devices[0].platform), resources.processes.size)
    if devices[0].platform != "cpu" or len(devices) > 1:
        return DeviceRunner(job, resources, devices, num_lanes)
    lanes_per_key = min(num_lanes, job.lanes_per_key) if rule.first_replicas == 1 else 1
    return CoreRunner(job, resources, devices, num_lanes, lanes_per_key)
