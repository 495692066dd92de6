"""`fit`: any parameters against the user's own objective."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import FitWarning, InputError
from ..execution.checkpoint import Checkpoint, open_checkpoint
from ..execution.inner_runs import other_seed
from ..execution.resources import Resources, split_keywords
from ..plan.options import Options, refuse_several_circuits
from ..plan.plan import Plan
from ..results.dataset import with_attributes, with_models
from ..results.types import Averages
from ..run.sweep import plan_as_asked
from ..support.checks import brief, warn, whole
from ..support.progress import progress_bar
from ..systems.system import assemble
from .descent import MAX_HALVINGS, Descent, Iterate
from .held import Hold
from .objective import NoGradientError, Objective, Values
from .result import Fit
from .scale import Scale
from .tools import Optimizer, check_optimizer
from .verdict import best_of, verdict


def fit(
    objective: Callable[[Averages], Array],
    circuit: Circuit,
    environment: Environment,
    parameters: str | Sequence[str],
    *,
    hold: Mapping[str, float] | None = None,
    by: str | None = None,
    optimizer: Optimizer | None = None,
    iterations: int = 50,
    seed: int = 0,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = 10.0,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Minimise `objective(averages)` over the named parameters.

    Every iteration sees the same noise. Positive parameters move on a log scale and others stay within their
    bounds. A step to where runs diverge is halved. Ctrl-C ends the fit early, with the best point so far.

    Args:
        objective: a JAX function from `Averages` to one number. They are means over the realizations, and have one
            axis for each dimension of `over`.
        circuit: the circuit, with the values from which the fit starts.
        environment: the demand that it tracks, likewise.
        parameters: the name of one parameter of either model, or several names. They may be arrays.
        hold: a quantity to keep at a value, such as {"cip": 1.0}: "cip", "performance" or an observable, as its mean
            over the grid. One further parameter follows the others so that it stays there, to within 2% at the end.
        by: that parameter. By default it is the one that `match` moves, such as a learning circuit's `kappa`.
        optimizer: any optax optimizer. By default `optax.adam(0.05)`.
        iterations: how many points to evaluate, the start included.
        seed: a whole number that sets the noise, as in `sweep`.
        checkpoint: a file in which progress is saved, and from which the same call carries on, also with more
            `iterations`.
        checkpoint_every: the least number of seconds between saves.
        progress: show a bar. By default it shows in a terminal or a notebook.
        **options: those of `sweep`, such as over, steps, realizations, start and observe, but for `tolerance`.

    Returns:
        A `Fit` at the iterate with the lowest loss, checked on fresh noise.

    Examples:
        >>> environment = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> cheap = le.fit(lambda run: run.cip, le.SEPI(tau=1), environment, "tau", iterations=3, steps=1e6)
        >>> bool(cheap.parameters["tau"] > 1)
        True
    """
    import optax

    iterations = whole("iterations", iterations)
    optimizer = check_optimizer(optax.adam(0.05) if optimizer is None else optimizer)
    saving = {"checkpoint": checkpoint, "checkpoint_every": checkpoint_every, "progress": progress}
    keywords, resources = split_keywords(options | saving)
    refuse_several_circuits("fit", circuit)
    asked = Options(circuit, environment, seed=seed, parameters_move=True, **keywords)
    asked.refuse_tracers("fit")
    if asked.tolerance is not None:
        raise InputError("tolerance does not apply to fit, whose runs must keep one length: give steps.")
    if asked.control_variates:
        raise InputError("control_variates does not apply to fit, which follows a gradient: leave it out.")
    plan = plan_as_asked(asked)
    if plan.jobs[""].solver == "jumps":
        raise InputError(
            "solver='jumps' has no derivative along a path, which fit needs: use solver='langevin', or match."
        )
    scales = {name: Scale(plan.systems.find(name)) for name in _fitted_names(plan, parameters)}
    if by is not None and hold is None:
        raise InputError(f"by={by!r} names the parameter that holds a quantity, but none is held: give hold too.")
    held = None if hold is None else Hold(plan, hold, by, list(scales))
    num_fitted = sum(scale.start.size for scale in scales.values()) + (held is not None)
    loss_function = Objective(objective, plan, resources, num_fitted)

    constraint = None if held is None else [held.aim.quantity, float(held.aim.targets), held.moved.name]
    with open_checkpoint(plan, resources, fitted_parameters=sorted(scales), hold=constraint) as file:
        file.watch("objective", loss_function.samples)
        saved = file.load()
        descent = Descent(loss_function, scales, optimizer, held)
        if saved:
            descent.restore(saved, f"checkpoint {checkpoint}")
        cut_short = _descend(descent, iterations, file, resources)

    iterates = descent.state.iterates
    best = iterates[best_of(iterates)]
    values, loss, data, fresh_gradient = _on_fresh_noise(descent, best, with_gradient=not cut_short)
    converged, reason = (False, cut_short) if cut_short else verdict(iterates, scales, fresh_gradient)
    if cut_short:
        message = f"The fit stopped early, after {len(iterates)} iteration(s), as {reason}. It returns its best point."
        warn(message, FitWarning)
    if bounds := _bounds_reached(best, scales):
        warn(
            f"The fit ended on a bound, with {bounds}: the objective may have no minimum inside the bounds.", FitWarning
        )
    fitted = assemble(circuit, environment, plan.options.dt).set(values, checked=True)
    history = _history(iterates, scales, held, data)
    return Fit(fitted.circuit, fitted.environment, values, loss, data, history, converged, reason)


def _fitted_names(plan: Plan, parameters: Any) -> list[str]:
    """As the result will name them."""
    systems = plan.systems
    names = systems.parameter_names("parameters", parameters)
    paths = [systems.find(name).path for name in names]
    varying = [systems.find(name).path for name in (*systems.grid.columns, *plan.options.epochs)]
    if not names or set(paths) & set(varying):
        raise InputError(f"parameters={names} cannot be fitted: name one or more that are not in over or epochs.")
    name_of = {parameter.path: name for name, parameter in systems.parameters("").items()}
    return [name_of[path] for path in paths]


def _descend(descent: Descent, iterations: int, file: Checkpoint, resources: Resources) -> str:
    """Returns why it stopped early, if it did. However it ends, the checkpoint is brought up to date."""
    try:
        with progress_bar(iterations, "iteration", resources.shows_progress, len(descent.state.iterates)) as bar:
            while len(descent.state.iterates) < iterations:
                descent.step()
                bar.set_postfix(loss=descent.state.iterates[-1].loss, refresh=False)
                bar.update()
                file.save_if_due(descent.to_arrays)
    except KeyboardInterrupt:
        if resources.processes.size > 1:  # The others may be in the middle of an iteration.
            raise
        return "it was interrupted"
    except NoGradientError as error:
        return f"{error}, though the step was halved {MAX_HALVINGS} times"
    finally:
        file.save(descent.to_arrays)
    return ""


def _on_fresh_noise(descent: Descent, best: Iterate, *, with_gradient: bool) -> tuple[Values, float, xr.Dataset, Any]:
    """The values to return, with their loss and sweep, and the gradient there if it can be had."""
    objective, hold, values = descent.objective, descent.hold, descent.values_at(best.free)
    seed, realizations, gradient = other_seed(objective.options.seed, 1), objective.options.realizations, None
    try:
        if hold is not None and best.anchor is not None:
            values[hold.moved.name] = hold.moved.value(best.anchor["position"])
            values, realizations = hold.settle(objective, values, best.anchor)
        loss, data = objective.on_other_noise(values, seed, realizations)
        if hold is not None:
            hold.warn_unless_held(data)
        if with_gradient:
            with contextlib.suppress(NoGradientError, KeyboardInterrupt):
                gradient = descent.measure(best.free, best, seed).gradient
        return values, loss, data, gradient
    except KeyboardInterrupt:
        warn("The check on fresh noise was interrupted, so the fit's loss and data are NaN.", FitWarning)
    plan = objective.plan_at(values)
    blank = list(plan.systems.grid.sizes), np.full(tuple(plan.systems.grid.sizes.values()), np.nan)
    data = with_models(xr.Dataset({"performance": blank, "cip": blank}), plan.axes)
    return values, np.nan, with_attributes(data, plan.options.attributes()), None


def _history(iterates: list[Iterate], scales: dict[str, Scale], hold: Hold | None, data: xr.Dataset) -> xr.Dataset:
    history = xr.Dataset()
    history["loss"] = "iteration", [iterate.loss for iterate in iterates]
    history["halvings"] = "iteration", [iterate.halvings for iterate in iterates]
    for name, scale in scales.items():
        history[name] = ("iteration", *data[name].dims), [scale.value(iterate.free[name]) for iterate in iterates]
    if hold is not None:
        positions = [iterate.anchor["position"] for iterate in iterates if iterate.anchor is not None]
        history[hold.moved.name] = "iteration", hold.moved.value(positions)
    return history


def _bounds_reached(iterate: Iterate, scales: dict[str, Scale]) -> str:
    notes = []
    for name, scale in scales.items():
        for free_limit, bound in ((scale.low, scale.spec.at_least), (scale.high, scale.spec.at_most)):
            if count := int(np.sum(iterate.free[name] == free_limit)):
                subject = f"{count} value(s) of {name}" if np.ndim(scale.start) else name
                notes.append(f"{subject} at {brief(bound)}")
    return " and ".join(notes)
