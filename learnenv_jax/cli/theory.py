"""`--theory`: what goes beside the simulated results, by the mean-field theory or the linear noise approximation."""

import warnings
from typing import Any

import xarray as xr

from ..environments.base import Environment
from ..environments.recorded import Recorded
from ..errors import FitWarning, InputError
from ..solvers.named import obvious_solver
from ..systems.grid import Grid
from ..systems.system import assemble
from ..theory import budgets, linear_noise, mean_field
from ..theory.coverage import NotCoveredError
from .models import ModelsAndGrid

PREDICTED = ("performance", "cip", "learned_angle")


def theory_variables(models: ModelsAndGrid, zipped: bool, solver: str | None) -> dict[str, xr.Variable]:
    """The variables `theory_NAME`. With epochs they hold the steady state of each epoch's parameters."""
    environment = models.environment
    dt = models.dt
    attrs = {}
    if isinstance(environment, Recorded):
        dt = dt or environment.default_dt()
        fitted = budgets.with_theory(environment)
        attrs["note"] = budgets.fitted_note("theory", fitted)
        if not fitted.estimate.adequate:
            warnings.warn(fitted.estimate.verdict, FitWarning, stacklevel=1)
        environment = fitted

    if models.epochs:
        theory = _each_epoch(models, environment, zipped, dt, solver)
    else:
        theory = _whichever_applies(models.circuit, environment, models.over, zipped=zipped, dt=dt, solver=solver)
    names = [name for name in theory.data_vars if name in PREDICTED]
    return {f"theory_{name}": xr.Variable(theory[name].dims, theory[name].values, attrs) for name in names}


def _whichever_applies(circuit: Any, environment: Environment, over: Any, solver: str | None, **options: Any) -> Any:
    """The mean-field theory, and linear noise for each circuit that it leaves out. Each is that of the run's solver."""
    named = circuit if isinstance(circuit, dict) else {"": circuit}
    solvers = {
        label: solver or obvious_solver(assemble(it, environment, None)) or "heun" for label, it in named.items()
    }
    found, reasons = [], []
    for theory in (mean_field, linear_noise):
        try:
            predicted = theory(circuit, environment, over, solver=solvers, **options)
        except NotCoveredError as reason:
            reasons.append(reason)
            continue
        found.append(predicted[[name for name in PREDICTED if name in predicted]])
        if "circuit" not in predicted.dims or predicted["cip"].notnull().all():
            break
    if not found:
        first, second = (str(reason).removesuffix(": simulate it with sweep.") for reason in reasons)
        raise InputError(f"--theory does not apply, since {first}, and {second}: leave it out.")
    return found[0] if len(found) == 1 else found[0].assign(found[0][list(found[1])].fillna(found[1]))


def _each_epoch(
    models: ModelsAndGrid, environment: Environment, zipped: bool, dt: float | None, solver: str | None
) -> xr.Dataset:
    lengths = {name: len(schedule) for name, schedule in models.epochs.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"--epochs has lists of the lengths {lengths}: give each one value for every epoch.")
    for name in models.epochs:
        if name in models.over:
            raise InputError(f"{name} is both swept and in --epochs: give each parameter once.")

    zipped_names = list(models.over) if zipped else []
    steady_states = []
    for epoch in range(models.num_epochs):
        # As axes of one value, they reach just those circuits that have such a parameter.
        scheduled = {name: schedule[epoch : epoch + 1] for name, schedule in models.epochs.items()}
        theory = _whichever_applies(
            models.circuit, environment, models.over | scheduled, zipped=zipped_names, dt=dt, solver=solver
        )
        theory = theory[[name for name in PREDICTED if name in theory]]
        theory = theory.squeeze(list(Grid(scheduled, zipped=False).sizes))
        steady_states.append(theory.reset_coords(drop=True))
    return xr.concat(steady_states, "epoch").transpose(..., "epoch")
