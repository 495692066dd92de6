"""What the analyses share: their options, and the labels of their results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..circuits.base import Circuit
from ..environments.absent import NoEnvironment
from ..environments.base import Environment
from ..errors import InputError
from ..execution.resources import Resources, split_keywords
from ..plan.job import Job
from ..plan.options import Options
from ..plan.plan import Plan
from ..results.dataset import with_attributes, with_models
from ..results.status import STATUS_WORDS
from ..solvers.alone import Alone

ONLY_FOR_AVERAGES = ("epochs", "tolerance", "control_variates", "record_every", "record", "derivatives", "ceiling")


def options_of(
    entry_point: str,
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment | None,
    over: Any,
    keywords: Mapping[str, Any],
    *,
    also_refused: tuple[str, ...] = (),
) -> tuple[Options, Resources]:
    """From the keywords of `sweep` that an analysis was given."""
    for name in keywords.keys() & {*ONLY_FOR_AVERAGES, *also_refused}:
        hint = ", and for a change of parameters use start=earlier_result" if name == "epochs" else ""
        raise InputError(f"{name} does not apply to {entry_point}: leave it out{hint}.")
    keywords, resources = split_keywords(keywords)
    options = Options(circuit, NoEnvironment() if environment is None else environment, over=over, **keywords)
    options.refuse_tracers(entry_point)
    if isinstance(options.environment, NoEnvironment):
        options = options.replace(around_solver=Alone)
    return options, resources


def by_trajectory(job: Job, rows: np.ndarray, own_dims: tuple[str, ...] = ()) -> xr.Variable:
    """From one row a trajectory to the dimensions of the grid, "realization" and the rows' own."""
    sizes = job.grid.sizes
    shaped = rows.reshape(job.options.realizations, *sizes.values(), *rows.shape[1:])
    return xr.Variable(("realization", *sizes, *own_dims), shaped).transpose(*sizes, ...)


def statuses(job: Job, status: np.ndarray, slow_variable: np.ndarray) -> dict[str, xr.Variable]:
    return {"status": by_trajectory(job, STATUS_WORDS[status]), "slow_variable": by_trajectory(job, slow_variable)}


def labelled(analysis: str, data: xr.Dataset, plan: Plan, attributes: Mapping[str, Any]) -> xr.Dataset:
    """With the grid, the models and how they were run."""
    data = with_models(data, plan.axes).drop_vars(
        ["played_rows", "played_rows_axis0", "played_rows_axis1"], errors="ignore"
    )
    return with_attributes(data, {"analysis": analysis, **attributes})
