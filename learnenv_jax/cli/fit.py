"""`learnenv fit`."""

import json
from collections.abc import Mapping
from typing import Any

import click
import numpy as np
import xarray as xr

from ..errors import InputError
from ..files import as_path
from ..fitting.kappa import fit_kappa
from ..fitting.search import MEASURED
from ..results.tables import as_text
from .models import build_models
from .options import FIT_OPTIONS, MODEL_OPTIONS
from .outputs import Outputs, output_options
from .parsing import CommaList, Command, typed_values, with_options
from .values import values, warn_of_slips

REPORTED = [*MEASURED, "converged", "reachable", "lowest_cip", "highest_cip", "range_simulated"]


@click.command(cls=Command)
@click.option("--target-cip", type=CommaList(), required=True, help="The control input power to reach.")
@with_options(MODEL_OPTIONS)
@with_options(FIT_OPTIONS)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@output_options("Save the fit and its history, as .nc or .csv.")
def fit(**flags: Any) -> int:
    """Find the kappa at which the circuit spends a target control input power.

    Every target is fitted at every point of the grid. The exit status is 1 unless all have converged.

    \b
    Examples:
      learnenv fit --target-cip 0.5 --gamma 0.05 --regulators 5
      learnenv fit --target-cip 0.1,1 --gamma 0.05,0.1 --json --plot fit.png
    """
    models = build_models(flags)
    if isinstance(models.circuit, Mapping):
        raise InputError(f"fit takes one circuit, not {', '.join(models.circuit)}: run it once for each.")
    outputs = Outputs(flags)
    outputs.check(recorded=False)
    if flags["checkpoint"] is not None:
        outputs.refuse_as_checkpoint(as_path("--checkpoint", flags["checkpoint"]))
    targets = values("target_cip", flags["target_cip"], as_labels=True).squeeze()
    warn_of_slips("target_cip", flags["target_cip"])

    options = typed_values(FIT_OPTIONS)
    result = fit_kappa(models.circuit, models.environment, targets, models.over, dt=models.dt, **options)
    result = models.labelled(result)

    table = fit_table(result)
    click.echo(_as_json(table) if flags["as_json"] else as_text(table))
    outputs.save(result)
    outputs.draw(result)
    return 0 if result["converged"].all() else 1


def fit_table(result: xr.Dataset) -> xr.Dataset:
    """What is printed of a fit."""
    names = list(REPORTED)
    if "run_status" in result:  # Older files lack it.
        names.append("run_status")
    return result[names].drop_vars(["dt", "seed"], errors="ignore")


def _as_json(table: xr.Dataset) -> str:
    arrays = {**table.coords, **table.data_vars}
    fields = {name: _as_lists(array.values) for name, array in arrays.items()}
    fields["dims"] = table["kappa"].dims
    return json.dumps(fields)


def _as_lists(array: np.ndarray) -> Any:
    """Nested lists, with None for NaN, which JSON lacks."""
    cells = array.astype(object)
    if array.dtype.kind == "f":
        cells[np.isnan(array)] = None
    return cells.tolist()
