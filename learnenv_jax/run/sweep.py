"""`sweep`: many trajectories on every core or device, as a labelled dataset."""

import os
from collections.abc import Mapping, Sequence

import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..circuits.base import Circuit
from ..engine.observables import Observe
from ..environments.base import Environment
from ..execution.checkpoint import with_control_variates_by_default
from ..execution.devices import DeviceChoice
from ..execution.execute import execute
from ..execution.resources import Resources
from ..plan.options import Options
from ..plan.plan import Plan, plan_sweep, warn_if_dt_shortens_the_run
from ..plan.timeline import Lengths
from ..results.types import Run, State
from ..stopping.controlled import ControlledLength, ControlledTolerance
from ..stopping.fixed_length import FixedLength
from ..stopping.tolerance import ToTolerance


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
    control_variates: bool | None = None,
    observe: Observe | None = None,
    derivatives: str | Sequence[str] = (),
    ceiling: bool = False,
    solver: str | Mapping[str, str] | None = None,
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
        control_variates: sharpen performance, CIP and the observables with sums of the noise whose mean is known.
            By default a run to a tolerance does so. `used_control_variates` says where they helped.
        observe: functions of `Now` to average, like {"shortage": lambda now: now.production < now.demand}.
        derivatives: parameters to differentiate in. "kappa" adds `dcip_dkappa`, `dcip_dkappa_se` and so on.
        ceiling: add `ceiling`, the best possible performance at each point's own environment and CIP.
        solver: "euler", "heun" or "stiff" for rate equations, "langevin" or "jumps" for reactions, or "step" for the
            circuit's own. By default that is run if there is one, and otherwise a solver that suits the equations.
            A dict gives one for each of several circuits.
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
    resources = Resources(
        engine=engine,
        device=device,
        threads=threads,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        distributed=distributed,
        progress=progress,
    )
    options = Options(
        circuit,
        environment,
        over=over,
        zipped=zipped,
        realizations=realizations,
        steps=steps,
        burn_in=burn_in,
        seed=seed,
        dt=dt,
        independent_noise=independent_noise,
        epochs=epochs,
        record_every=record_every,
        record=record,
        start=start,
        tolerance=tolerance,
        control_variates=control_variates,
        observe=observe,
        derivatives=derivatives,
        ceiling=ceiling,
        solver=solver,
        dtype=dtype,
    )
    options.refuse_tracers("sweep")
    return execute(plan_as_asked(options, resources), resources)


def plan_as_asked(options: Options, resources: Resources | None = None) -> Plan:
    """The plan for a user's own options, with the rule for stopping that they ask for."""
    if options.tolerance is not None:
        options = with_control_variates_by_default(options, resources or Resources())
        return plan_sweep(options, ControlledTolerance if options.control_variates else ToTolerance)
    plan = plan_sweep(options, ControlledLength if options.control_variates else FixedLength)
    if options.steps is None:
        warn_if_dt_shortens_the_run(plan.systems, plan.timeline)
    return plan
