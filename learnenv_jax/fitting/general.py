"""`fit`: any parameters against the user's own objective."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from ..checks import brief, positive, whole
from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import FitWarning, InputError
from ..files import as_path
from ..progress import progress_bar
from ..results.types import Averages
from ..run.checkpoint import Checkpoint, claimed, describe
from ..run.dataset import describe_run
from ..run.request import chosen_parameters
from ..system import assemble
from .descent import MAX_HALVINGS, Descent, Iterate
from .ensemble import Ensemble, NoGradientError
from .result import Fit
from .scale import Scale
from .verdict import best_of, verdict


def fit(
    objective: Callable[[Averages], Array],
    circuit: Circuit,
    environment: Environment,
    parameters: str | Sequence[str],
    *,
    optimizer: Any = None,
    iterations: Any = 50,
    seed: Any = 0,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: Any = 10.0,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Minimise `objective(averages)` over the named parameters, and return the iterate with the lowest loss.

    Every iteration sees the same noise. Positive parameters move on a log scale and others stay within their
    bounds. A step to where runs diverge is halved. Ctrl-C ends the fit early, with the best point so far.

    Args:
        objective: a JAX function of `Averages`, which are means over the realizations and have one axis for each
            dimension of `over`.
        optimizer: any optax optimizer. By default `optax.adam(0.05)`.
        checkpoint: a file in which progress is saved, and from which the same call carries on, also with more
            `iterations`.
        checkpoint_every: the least number of seconds between saves.
        options: as in `sweep`: over, steps, burn_in, realizations, start, observe, dt and the rest.
    """
    import optax

    system, iterations = assemble(circuit, environment, options.get("dt")), whole("iterations", iterations)
    names, seed = chosen_parameters("parameters", parameters, system), whole("seed", seed, at_least=0)
    interval = positive("checkpoint_every", checkpoint_every)
    ensemble = Ensemble(objective, system, options | {"seed": seed})
    if not names or {*ensemble.job.grid.columns, *ensemble.job.schedule} & set(names):
        raise InputError(f"parameters={names} cannot be fitted: name one or more that are not in over or epochs.")
    scales, team = {name: Scale(system.find(name)) for name in names}, ensemble.team
    description = {"fitted parameters": json.dumps(sorted(names))} | describe({"": ensemble.job})
    team.check_same(description)
    store = None if checkpoint is None else Checkpoint(as_path("checkpoint", checkpoint), description, [ensemble.job])
    with contextlib.ExitStack() as held:
        saved = {}
        if store is not None:
            team.from_leader(lambda: held.enter_context(claimed(store.path)))
            saved = team.from_leader(store.load)
        descent = Descent(ensemble, scales, optax.adam(0.05) if optimizer is None else optimizer)
        if saved:
            descent.restore(saved, f"checkpoint {checkpoint}")
        cut_short = _descend(descent, iterations, store if team.rank == 0 else None, interval, progress)
    visits = descent.walk.visits
    best = visits[best_of(visits)]
    converged, reason = (False, cut_short) if cut_short else verdict(visits, scales)
    values = descent.values_at(best.free)
    try:
        loss, data = ensemble.measured(values, (seed + 2**32) % 2**63)
    except KeyboardInterrupt:
        sizes = ensemble.job.grid.sizes
        blank = list(sizes), np.full(tuple(sizes.values()), np.nan)
        loss, data = (
            np.nan,
            describe_run(xr.Dataset({"performance": blank, "cip": blank}), {"": ensemble.job_at(values)}),
        )
        _warn("The check on fresh noise was interrupted, so the fit's loss and data are NaN.")
    if cut_short:
        _warn(f"The fit stopped early, after {len(visits)} iteration(s), as {reason}. It returns its best point.")
    if bounded := _on_bounds(best, scales):
        _warn(f"The fit ended on a bound, with {bounded}: the objective may have no minimum inside the bounds.")
    trails = {name: [scale.value(visit.free[name]) for visit in visits] for name, scale in scales.items()}
    history = xr.Dataset(
        {"loss": ("iteration", [visit.loss for visit in visits])}
        | {"halvings": ("iteration", [visit.halvings for visit in visits])}
        | {name: (("iteration", *data[name].dims), trail) for name, trail in trails.items()}
    )
    fitted = system.set(values, checked=True)
    return Fit(fitted.circuit, fitted.environment, values, loss, data, history, converged, reason)


def _descend(descent: Descent, iterations: int, store: Checkpoint | None, interval: float, shown: bool | None) -> str:
    """Returns why it stopped early, if it did. However it ends, the checkpoint is brought up to date."""
    team, next_save = descent.ensemble.team, time.monotonic() + interval
    try:
        with progress_bar(iterations, "iteration", False if team.rank else shown, len(descent.walk.visits)) as bar:
            while len(descent.walk.visits) < iterations:
                descent.step()
                bar.set_postfix(loss=descent.walk.visits[-1].loss, refresh=False)
                bar.update()
                if store is not None and time.monotonic() > next_save:
                    store.save(descent.arrays())
                    next_save = time.monotonic() + interval
    except KeyboardInterrupt:
        if team.size > 1:  # The others may be in the middle of an iteration.
            raise
        return "it was interrupted"
    except NoGradientError as error:
        return f"{error}, though the step was halved {MAX_HALVINGS} times"
    finally:
        if store is not None:
            store.save(descent.arrays())
    return ""


def _on_bounds(visit: Iterate, scales: dict[str, Scale]) -> str:
    notes = []
    for name, scale in scales.items():
        for limit, bound in ((scale.low, scale.spec.at_least), (scale.high, scale.spec.at_most)):
            if count := int(np.sum(visit.free[name] == limit)):
                notes.append(f"{count} value(s) of " * (np.ndim(scale.start) > 0) + f"{name} at {brief(bound)}")
    return " and ".join(notes)


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)
