"""`learnenv fit`."""

import json
from collections.abc import Mapping
from typing import Any

import click
import numpy as np
import xarray as xr

from ..errors import InputError
from ..fitting.kappa import fit_kappa
from ..fitting.search import MEASURED
from ..results.tables import as_text
from .models import build
from .options import model_options, run_options
from .outputs import Outputs, output_options
from .values import number, values, warn_of_slips

REPORTED = [*MEASURED, "converged", "reachable", "lowest_cip", "highest_cip", "range_simulated"]


@click.command()
@click.option("--target-cip", required=True, metavar="VALUES", help="The control input power to reach.")
@model_options
@click.option("--tolerance", default="0.02", metavar="X", help="Largest relative miss [0.02].")
@click.option("--start", metavar="WORD", help="settled, or usual to lean on no theory [settled if the models allow].")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@output_options("Save the fit and its history, as .nc or .csv.")
def fit(**given: Any) -> int:
    """Find the kappa at which the circuit spends a target control input power.

    Every target is fitted at every point of the grid. The exit status is 1 unless all have converged.

    \b
    Examples:
      learnenv fit --target-cip 0.5 --gamma 0.05 --regulators 5
      learnenv fit --target-cip 0.1,1 --gamma 0.05,0.1 --json --plot fit.png
    """
    setup, outputs = build(given), Outputs(given)
    if isinstance(setup.circuit, Mapping):
        raise InputError(f"fit takes one circuit, not {', '.join(setup.circuit)}: run it once for each.")
    outputs.check(recorded=False)
    targets = values("target_cip", given["target_cip"], as_labels=True).squeeze()
    warn_of_slips("target_cip", given["target_cip"])
    options = run_options(given)
    options.update(
        dt=setup.dt, start=given["start"] and given["start"].lower(), tolerance=number("tolerance", given["tolerance"])
    )
    result = setup.labelled(fit_kappa(setup.circuit, setup.environment, targets, setup.over, **options))
    table = fit_table(result)
    if given["as_json"]:
        fields = {**table.coords, **table.data_vars}
        click.echo(
            json.dumps({name: _plain(array.values) for name, array in fields.items()} | {"dims": table["kappa"].dims})
        )
    else:
        click.echo(as_text(table))
    outputs.save(result)
    outputs.draw(result)
    return 0 if result["converged"].all() else 1


def fit_table(result: xr.Dataset) -> xr.Dataset:
    return result[REPORTED].drop_vars(["dt", "seed"], errors="ignore")


def _plain(array: np.ndarray) -> Any:
    return np.where(np.isnan(array), None, array.astype(object)).tolist()  # type: ignore[call-overload]
