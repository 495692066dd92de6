"""`--theory`: the mean-field results that go beside the simulated ones."""

import warnings

import xarray as xr

from ..environments.base import Environment
from ..environments.recorded import Recorded
from ..errors import FitWarning, InputError
from ..systems.grid import Grid
from ..theory import budgets, mean_field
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
        theory = mean_field(models.circuit, environment, models.over, zipped=zipped, dt=dt, solver=solver)
    names = [name for name in theory.data_vars if name in PREDICTED]
    return {f"theory_{name}": xr.Variable(theory[name].dims, theory[name].values, attrs) for name in names}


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
        theory = mean_field(
            models.circuit, environment, models.over | scheduled, zipped=zipped_names, dt=dt, solver=solver
        )
        theory = theory[[name for name in PREDICTED if name in theory]]
        theory = theory.squeeze(list(Grid(scheduled, zipped=False).sizes))
        steady_states.append(theory.reset_coords(drop=True))
    return xr.concat(steady_states, "epoch").transpose(..., "epoch")
