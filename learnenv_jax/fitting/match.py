"""`match` and `fit_kappa`: the value of one parameter at which each circuit meets a target."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..circuits.base import Circuit
from ..engine.observables import Observe
from ..environments.base import Environment
from ..errors import FitWarning, InputError, StatusWarning
from ..execution.checkpoint import open_checkpoint, with_control_variates_by_default
from ..execution.devices import DeviceChoice
from ..execution.inner_runs import quietly
from ..execution.resources import Resources
from ..plan.options import Options, refuse_several_circuits
from ..plan.plan import Plan, plan_sweep
from ..results.dataset import join_circuits, with_attributes, with_models, with_own_parameters
from ..results.types import Run, State
from ..stopping.fixed_length import FixedLength
from ..support.checks import brief, one_of, positive, warn, whole
from ..support.progress import progress_bar
from ..systems.system_grid import naming_the_circuit
from .matching import Matching
from .memory import RunMemory
from .moved import Moved, checked_aim, checked_targets, names_by_circuit
from .response import WHERE_IT_RAN, Response
from .tools import Optimizer, check_optimizer

MAX_NAMED = 3
# The match's own sweeps choose these, so the plan's say nothing of them.
NOT_ATTRIBUTES = ("steps", "burn_in", "noise")


def match(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    target: ArrayLike,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    quantity: str = "cip",
    by: str | Mapping[str, str] | None = None,
    observe: Observe | None = None,
    zipped: bool | Sequence[str] = False,
    tolerance: float = 0.02,
    optimizer: Optimizer | None = None,
    iterations: int = 60,
    seed: int = 0,
    control_variates: bool | None = None,
    start: str | xr.Dataset | Run | State | None = None,
    dt: float | None = None,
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
    """Move one parameter of each circuit until its CIP, or another quantity, meets each target.

    This is how circuits are compared at equal cost. All targets and grid points run side by side. A survey finds
    the range that can be reached, a search closes in on each target, and fresh noise confirms it.

    Args:
        circuit: one circuit, or several by name, which adds the dimension "circuit".
        environment: the demand that they track. It may be a record.
        target: one number, or a list of them, which adds a dimension such as "target_cip". A DataArray along
            dimensions of the grid gives each point a target of its own, such as another circuit's CIP there.
        over: for any other parameters, a list of values. Each becomes a dimension.
        quantity: "cip", "performance", or the name of an observable that is one number.
        by: the parameter to move, or a dict of them by circuit. By default a learning circuit moves `kappa`, the
            optimal controller `rho`, and the other built-in circuits `tau`. It keeps its sign, and stays within
            a factor of 10,000 of the circuit's own value. The value nearest to that is taken if several would do.
        observe: functions of `Now` to average, as in `sweep`. They are reported at the matched values.
        zipped: True, or some names in `over`, whose values are paired along one dimension, "point".
        tolerance: the share of its target by which the quantity may miss.
        optimizer: any optax optimizer. The default, `optax.sgd(1.0)`, is Newton's method.
        iterations: the most steps to take for each target.
        seed: a whole number that sets the noise.
        control_variates: as in `sweep`. By default they are used, which lets the runs be fewer and shorter.
        start: "settled" surveys with the mean-field theory and starts runs from settled states. "usual" leans on
            no theory, and is slower. An earlier result starts every run as it does in `sweep`. By default it is
            "settled" for each circuit that allows it.
        dt: the time step. By default the environment's.
        solver: as in `sweep`. A circuit that has only rates gets "stiff", which suits any value of the parameter.
        dtype: "float32" or "float64".
        engine: "kernel", "scan" or "auto", as in `sweep`.
        device: where to run, as in `sweep`.
        threads: the most CPU threads to use. By default one a core.
        checkpoint: a file that keeps the finished runs, so that the same call need not repeat them.
        checkpoint_every: the least number of seconds between saves.
        distributed: share the work among the processes of a cluster, as in `sweep`.
        progress: show a bar. By default it shows in a terminal or a notebook.

    Returns:
        A Dataset over the circuits, the grid and the targets. It holds each moved parameter, which is NaN for a
        circuit that moved another; `cip`, `performance` and the observables, measured on fresh noise; and the
        errors of all these, as `NAME_se`. `converged` is true where the quantity is within `tolerance` of its target.
        Where `reachable` is false the values are NaN, and `lowest_cip` and `highest_cip` (or those of the quantity)
        give the range. `run_status` is "ok" where the errors hold. `history_NAME` is the path of the search.

    Examples:
        >>> circuits = {"five": le.LearningCircuit(le.ring(5), tau=0.3), "sepi": le.SEPI()}
        >>> found = le.match(circuits, le.OrnsteinUhlenbeck(gamma=0.05), 2)
        >>> found.cip.values.round(1).tolist(), found.moved.values.tolist()
        ([2.0, 2.0], ['kappa', 'tau'])
    """
    tolerance, iterations = positive("tolerance", tolerance), whole("iterations", iterations)
    optimizer = None if optimizer is None else check_optimizer(optimizer)
    kind_of_start: str | None
    if isinstance(start, str):
        kind_of_start, earlier = one_of("start", start, ("settled", "usual")), None
    else:
        kind_of_start, earlier = None if start is None else "earlier", start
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
        seed=seed,
        control_variates=control_variates,
        start=earlier,
        observe=observe,
        dt=dt,
        solver=solver,
        dtype=dtype,
        parameters_move=True,
    )
    options.refuse_tracers("match")
    with quietly():  # The runs that count have noise of their own.
        plan = plan_sweep(with_control_variates_by_default(options, resources), FixedLength)
    aim, moved = checked_aim(plan, quantity, target, "target"), {}
    for label, name in names_by_circuit(plan, by).items():
        with naming_the_circuit(label):
            moved[label] = Moved(plan.jobs[label], name)

    with (
        open_checkpoint(plan, resources, fitted_by="match") as file,
        progress_bar(None, " runs", resources.shows_progress) as bar,
    ):
        if kind_of_start in (None, "settled"):
            file.watch_settled_states()
        memory = RunMemory(file, bar)
        responses = [
            Response(job, moved[job.label], aim, kind_of_start, resources, memory) for job in plan.jobs.values()
        ]
        matchings = [Matching(response, tolerance, optimizer, iterations) for response in responses]
        try:
            for matching in matchings:
                matching.run()
        finally:
            file.save(memory.arrays.copy)
    _warn(matchings)
    return with_attributes(_as_dataset(plan, matchings), _attributes(plan, responses) | {"tolerance": tolerance})


def fit_kappa(
    circuit: Circuit,
    environment: Environment,
    target_cip: ArrayLike,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    zipped: bool | Sequence[str] = False,
    optimizer: Optimizer | None = None,
    tolerance: float = 0.02,
    iterations: int = 60,
    seed: int = 0,
    control_variates: bool | None = None,
    start: str | None = None,
    dt: float | None = None,
    solver: str | Mapping[str, str] | None = None,
    dtype: DTypeLike = "float32",
    engine: str = "auto",
    device: DeviceChoice | None = None,
    threads: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = 10.0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit κ so that the stationary CIP meets each target. This is `match` for one circuit, with `by="kappa"`.

    Args:
        circuit: one that has a parameter `kappa`. A learning circuit's own value of it does not matter.
        environment: the demand that it tracks.
        target_cip: one positive number, or a list of them, which adds the dimension "target_cip".
        over: for any other parameters, a list of values. Each becomes a dimension.
        zipped: True, or some names in `over`, whose values are paired along one dimension, "point".
        optimizer: any optax optimizer. The default, `optax.sgd(1.0)`, is Newton's method.
        tolerance: the share of its target by which a CIP may miss.
        iterations: the most steps to take for each target.
        seed: a whole number that sets the noise.
        control_variates: as in `sweep`. By default they are used, which lets the runs be fewer and shorter.
        start: "settled" or "usual", as in `match`.
        dt: the time step. By default the environment's.
        solver: as in `sweep`. A circuit that has only rates gets "stiff", which suits any value of the parameter.
        dtype: "float32" or "float64".
        engine: "kernel", "scan" or "auto", as in `sweep`.
        device: where to run, as in `sweep`.
        threads: the most CPU threads to use. By default one a core.
        checkpoint: a file that keeps the fit's finished runs, so that the same call need not repeat them.
        checkpoint_every: the least number of seconds between saves.
        progress: show a bar. By default it shows in a terminal or a notebook.

    Returns:
        The Dataset of `match`, with `kappa` and `kappa_se`.

    Examples:
        >>> circuit = le.LearningCircuit(le.ring(5), tau=0.3)
        >>> found = le.fit_kappa(circuit, le.OrnsteinUhlenbeck(gamma=0.05), target_cip=2)
        >>> bool(found.converged), round(float(found.cip), 1)
        (True, 2.0)
    """
    refuse_several_circuits("fit_kappa", circuit, fix="use match")
    if isinstance(circuit, Circuit) and not hasattr(circuit, "kappa"):
        raise InputError(f"circuit={brief(circuit)} has no kappa to fit: use match, which moves any parameter.")
    Options(circuit, environment, dt=dt).refuse_tracers("fit_kappa")
    return match(
        circuit,
        environment,
        checked_targets("cip", target_cip, "target_cip"),
        over,
        by="kappa",
        zipped=zipped,
        tolerance=tolerance,
        optimizer=optimizer,
        iterations=iterations,
        seed=seed,
        control_variates=control_variates,
        start=start,
        dt=dt,
        solver=solver,
        dtype=dtype,
        engine=engine,
        device=device,
        threads=threads,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        progress=progress,
    )


def _warn(matchings: list[Matching]) -> None:
    misses = [note for matching in matchings for note in matching.misses()]
    if len(misses) > MAX_NAMED:
        misses[MAX_NAMED:] = [f"{len(misses) - MAX_NAMED} more have not converged."]
    if misses:
        warn(" ".join(misses), FitWarning)
    if doubts := [note for matching in matchings for note in matching.doubts()]:
        warn(f"The errors of {len(doubts)} fitted value(s) may be too small: {doubts[0]}.", StatusWarning)


def _as_dataset(plan: Plan, matchings: list[Matching]) -> xr.Dataset:
    parts = []
    for label, matching in zip(plan.jobs, matchings, strict=True):
        part = with_own_parameters(matching.as_dataset(), plan.axes, label)
        parts.append(part.assign(moved=np.array(matching.moved.name, object)))
    if not plan.systems.has_named_circuits:
        return with_models(parts[0], plan.axes)

    # A parameter's own name shows only where it was moved. Its whole path keeps the value for every circuit.
    for name, path in {matching.moved.name: matching.moved.path for matching in matchings}.items():
        is_fixed_in_some = any(name in part and part["moved"] != name for part in parts)
        for place, (part, matching) in enumerate(zip(parts, matchings, strict=True)):
            if name in part and name != ".".join(path) and is_fixed_in_some:
                part = part.assign({".".join(path): part[name]})
                parts[place] = part if matching.moved.name == name else part.drop_vars(name)
    return with_models(join_circuits(dict(zip(plan.jobs, parts, strict=True))), plan.axes)


def _attributes(plan: Plan, responses: list[Response]) -> dict[str, Any]:
    attributes = {name: value for name, value in plan.options.attributes().items() if name not in NOT_ATTRIBUTES}
    for name in WHERE_IT_RAN:
        values = dict.fromkeys(value for response in responses for value in response.where[name])
        attributes[name] = ("; " if name == "device_reason" else ", ").join(values)
    attributes.setdefault("start", ", ".join(dict.fromkeys(response.start for response in responses)))
    return attributes | {"quantity": responses[0].aim.quantity}
