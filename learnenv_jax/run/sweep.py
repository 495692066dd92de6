"""`sweep`: many trajectories on every core or device, as a labelled dataset."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..backends.choice import ENGINES
from ..checks import one_of, positive
from ..circuits.base import Circuit
from ..engine.observables import Observe
from ..environments.base import Environment
from ..files import as_path
from ..grid import Grid
from ..machine import thread_count
from .checkpoint import Checkpoint, claimed, describe
from .cohort import cohort_lanes
from .dataset import label
from .devices import place
from .distributed import ProcessGroup
from .execution import Execution
from .probe import probe
from .request import make_jobs
from .runner import Runner
from .status import warn_about


def sweep(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, Any] | None = None,
    *,
    realizations: Any = None,
    steps: Any = None,
    burn_in: Any = None,
    seed: Any = 0,
    dt: Any = None,
    zipped: bool | Sequence[str] = False,
    independent_noise: bool = False,
    epochs: Mapping[str, Any] | None = None,
    record_every: Any = None,
    start: Any = None,
    tolerance: Any = None,
    observe: Observe | None = None,
    derivatives: str | Sequence[str] = (),
    ceiling: bool = False,
    dtype: Any = "float32",
    engine: str = "auto",
    device: Any = None,
    threads: Any = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: Any = 10.0,
    distributed: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a grid of parameters, times realizations.

    `steps`, `burn_in`, `dt`, `epochs`, `record_every`, `observe`, `dtype`, `engine` and `threads` are as in `simulate`.

    Args:
        circuit: one circuit, or several by name, which adds the dimension "circuit".
        over: values for any parameters of the circuit or the environment. Each becomes a dimension.
        realizations: how many runs with different noise at each point. By default 1, or as many as `start` holds.
        seed: realization r has the noise of `jax.random.fold_in(jax.random.key(seed), r)`.
        zipped: True, or some names in `over`, whose values are paired along one dimension, "point".
        independent_noise: give each grid point its own noise. By default the points of a realization
            share theirs, which is faster and gives smooth curves with correlated errors.
        start: "settled", or an earlier result, whose runs are matched to the grid by their labels.
        tolerance: run each point until it is stationary and the standard errors of performance and CIP are within
            this share of their values. `steps` is then a cap, 2e8 by default, and `burn_in` the least to leave out.
        derivatives: parameters to differentiate in. "kappa" adds `dcip_dkappa`, `dcip_dkappa_se` and so on.
        ceiling: add `ceiling`, the best possible performance at each point's own environment and CIP.
        device: "cpu", "gpu", "tpu", one like "gpu:1", or JAX devices. By default `jax.default_device`, or else an
            accelerator if the sweep is wide enough for it. The result's `device_reason` says why.
        checkpoint: a file in which progress is saved, and from which the same call carries on.
        checkpoint_every: the least number of seconds between saves.
        distributed: share the work among the processes of `jax.distributed`. All get the result.
        progress: show a bar. By default it shows in a terminal or a notebook.
    """
    one_of("engine", engine, ENGINES)
    interval = positive("checkpoint_every", checkpoint_every)
    path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    threads, team = thread_count(threads), ProcessGroup(distributed)
    jobs = make_jobs(
        circuit,
        environment,
        Grid(over, zipped),
        dt=dt,
        epochs=epochs,
        steps=steps,
        burn_in=burn_in,
        record_every=record_every,
        realizations=realizations,
        seed=seed,
        independent_noise=independent_noise,
        start=start,
        tolerance=tolerance,
        observe=observe,
        derivatives=derivatives,
        dtype=dtype,
    )
    if ceiling:
        from ..theory import budgets, control  # SciPy is slow to import.

        budgets.with_theory(environment)
    lanes = [-(-job.trajectories * job.lanes_each // team.size) for job in jobs.values()]
    fills = tolerance is not None
    devices, reason = place(device, max(lanes), next(iter(jobs.values())).dtype, fills=fills)
    if fills:
        lanes = [-(-cohort_lanes(devices) // team.size)] * len(jobs)
    with contextlib.ExitStack() as held:
        if path is not None:
            team.from_leader(lambda: held.enter_context(claimed(path)))
        description = describe(jobs)
        team.check_same(description)
        runners = [
            Runner(job.loop, engine, devices, threads, share, 1 if fills else min(share, job.lanes_alike), job.tape)
            for job, share in zip(jobs.values(), lanes, strict=True)
        ]
        store = None
        if path is not None:
            listed = list(jobs.values())
            store = Checkpoint(path, description, listed, lambda: np.concatenate(list(map(probe, listed, runners))))
        execution = Execution(list(jobs.values()), runners, team, store, interval)
        execution.run(progress)
    data = label(jobs, execution.results, execution.engines)
    data.attrs |= {"device": devices[0].device_kind, "device_reason": reason}
    if ceiling:
        data["ceiling"] = control.ceiling(environment, data)
    if team.rank == 0:
        warn_about(data, jobs)
    return data
