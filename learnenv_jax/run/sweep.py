"""`sweep`: many trajectories on every core or device, as a labelled dataset."""

import functools
import os
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..circuits.base import Circuit
from ..engine.observables import Observe
from ..environments.base import Environment
from ..execution.checkpoint import open_checkpoint
from ..execution.devices import DeviceChoice, place
from ..execution.driver import Driver
from ..execution.migration import old_probes, series_from_sample_sums, sweep_from_format_2
from ..execution.resources import Resources
from ..execution.runners.base import Runner
from ..execution.runners.on_cores import CoreRunner
from ..execution.runners.on_devices import DeviceRunner
from ..execution.warning import warn_about
from ..plan.plan import Request
from ..plan.stopping import Stopping
from ..plan.timeline import Lengths
from ..results.dataset import as_dataset, with_attributes
from ..results.types import Run, State
from ..stopping.fixed_length import FixedLength
from ..stopping.tolerance import ToTolerance
from ..support.integers import ceil_div


def sweep(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    realizations: float | None = None,
    steps: Lengths | None = None,
    burn_in: Lengths | None = None,
    seed: int = 0,
    dt: float | None = None,
    zipped: bool | Sequence[str] = False,
    independent_noise: bool = False,
    epochs: Mapping[str, ArrayLike] | None = None,
    record_every: float | None = None,
    record: str | Sequence[str] | None = None,
    start: str | xr.Dataset | Run | State | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    observe: Observe | None = None,
    derivatives: str | Sequence[str] = (),
    ceiling: bool = False,
    dtype: DTypeLike = "float32",
    engine: str = "auto",
    device: DeviceChoice | None = None,
    threads: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = 10.0,
    distributed: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a grid of parameters, times realizations.

    Args:
        circuit: one circuit, or several by name, which adds the dimension "circuit".
        environment: the demand that they track.
        over: for any parameters of the circuits or the environment, a list of values. Each becomes a dimension.
            An array parameter takes a list of arrays. A circuit that lacks a parameter is repeated along its axis.
        realizations: how many runs with different noise at each point. By default 1, or as many as `start` holds.
        steps: the length of each epoch, burn-in included: one whole number, such as 5e7, or one an epoch.
            By default 5e7, or all of a recorded demand.
        burn_in: the steps left out of each epoch's averages, likewise. By default four fifths.
        seed: a whole number. Realization r has the noise of `jax.random.fold_in(jax.random.key(seed), r)`.
            From 2³² on, make that key under `jax.enable_x64(True)`, or JAX drops the seed's upper bits.
        dt: the time step. By default the environment's, which is usually 1/875.
        zipped: True, or some names in `over`, whose values are paired along one dimension, "point".
        independent_noise: give each grid point its own noise. By default the points of a realization
            share theirs, which is faster and gives smooth curves with correlated errors.
        epochs: for some parameters, one value an epoch, like {"gamma": [0.1, 0.2]}. The state carries on.
        record_every: keep a time series with one sample every so many steps.
        record: the series to keep, like ["production", "cip"], which may name observables. By default all.
        start: "settled", or an earlier result, whose runs are matched to the grid by their labels.
        tolerance: run each point and epoch until it is stationary and the standard errors of performance and CIP
            are within this share of their values. A dict such as {"cip": 0.03, "shortage": 0.01} gives the share
            for each quantity that matters, observables included. `steps` is then a cap, 2e8 by default, and
            `burn_in` the least to leave out.
        observe: functions of `Now` to average, like {"shortage": lambda now: now.production < now.demand}.
        derivatives: parameters to differentiate in. "kappa" adds `dcip_dkappa`, `dcip_dkappa_se` and so on.
        ceiling: add `ceiling`, the best possible performance at each point's own environment and CIP.
        dtype: "float32" or "float64".
        engine: "kernel", "scan", or "auto" for the kernel if it agrees with the scan on this machine.
        device: "cpu", "gpu", "tpu", one like "gpu:1", or JAX devices. By default `jax.default_device`, or else an
            accelerator if the sweep is wide enough for it. The result's `device_reason` says why.
        threads: the most CPU threads to use. By default one a core.
        checkpoint: a file in which progress is saved, and from which the same call carries on.
        checkpoint_every: the least number of seconds between saves.
        distributed: share the work among the processes of `jax.distributed`. All get the result.
        progress: show a bar. By default it shows in a terminal or a notebook.

    Returns:
        A Dataset with `performance` and `cip`, their standard errors (ending in `_se`), `status`, `activity` and
        more. Each has the dimensions (circuit, the grid's, realization, epoch), as far as those apply, and then its
        own. The parameters are coordinates or variables, and the options are attributes.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), {"tau": [1, 3]}, steps=1e6)
        >>> data.cip.dims
        ('tau', 'realization')
        >>> bool(data.cip.sel(tau=1) > data.cip.sel(tau=3))
        True
    """
    arguments = locals()
    resources = Resources.from_call(arguments)
    return run_request(Request.from_call("sweep", arguments), resources)


def run_request(request: Request, resources: Resources) -> xr.Dataset:
    """Run every trajectory of a request, and warn of those that cannot be trusted."""
    jobs, processes = list(request.jobs.values()), resources.processes
    rule: type[Stopping] = FixedLength if request.tolerance is None else ToTolerance

    def own_share(num_lanes: int) -> int:
        return ceil_div(num_lanes, processes.size)

    widest = max(job.num_trajectories * job.lanes_per_trajectory for job in jobs) * rule.first_replicas
    devices, reason = place(resources, own_share(widest), request.dtype)
    with open_checkpoint(request, resources) as checkpoint:
        runners: list[Runner] = []
        for job in jobs:
            num_lanes = own_share(rule.lanes_needed(job, devices[0].platform))
            if devices[0].platform == "cpu" and len(devices) == 1:
                lanes_per_key = min(num_lanes, job.lanes_per_key) if rule.first_replicas == 1 else 1
                runners.append(CoreRunner(job, resources, devices, num_lanes, lanes_per_key))
            else:
                runners.append(DeviceRunner(job, resources, devices, num_lanes))
        if checkpoint is not None:
            checkpoint.old_probes = lambda: np.concatenate(list(map(old_probes, jobs, runners)))
            checkpoint.from_format_2 = functools.partial(sweep_from_format_2, jobs=jobs)
            checkpoint.from_sample_sums = functools.partial(series_from_sample_sums, jobs=jobs)
        driver = Driver(jobs, rule, runners, resources, checkpoint)
        driver.run()

    tables = dict(zip(request.jobs, driver.tables, strict=True))
    data = as_dataset(request.axes, tables, {job.label: job.regulator_names() for job in jobs})
    where = {
        "engine": ", ".join(sorted(set().union(*driver.engines))),
        "kernel": ", ".join(sorted(set().union(*driver.kernels))),
        "device": devices[0].device_kind,
        "device_reason": reason,
    }
    data = with_attributes(data, request.attributes() | where)
    if request.ceiling:
        from ..theory import control  # SciPy is slow to import.

        data["ceiling"] = control.ceiling(request.environment, data)
    if processes.rank == 0:
        warn_about(data, request)
    return data
