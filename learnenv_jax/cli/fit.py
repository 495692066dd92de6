"""`learnenv fit`."""

import json
from typing import Any

import click
import numpy as np
import xarray as xr

from ..errors import InputError
from ..fitting.match import match
from ..results.means import means
from ..results.tables import as_text
from ..support.files import as_path
from .demand import DEMAND_OPTIONS
from .models import ModelsAndGrid, build_models
from .options import FIT_OPTIONS, MODEL_OPTIONS, OBSERVE_OPTION
from .outputs import Outputs, output_options
from .parsing import CommaList, Command, Names, typed_values, with_options
from .start import start_from
from .values import assignments, values, warn_of_slips


@click.command(cls=Command)
@click.option("--target-cip", type=CommaList(), help="The control input power to reach.")
@click.option("--target", type=CommaList(), metavar="NAME=VALUES", help="Or a performance or an observable to reach.")
@click.option(
    "--move", type=Names(), help="The parameter to move, or CIRCUIT=NAME for some circuits [kappa, rho or tau]."
)
@with_options(MODEL_OPTIONS)
@click.option(
    "--start", metavar="settled|usual|FILE", help="usual leans on no theory [settled where the models allow]."
)
@OBSERVE_OPTION
@with_options(FIT_OPTIONS)
@with_options(DEMAND_OPTIONS)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@output_options("Save the fit and its history, as .nc or .csv.")
def fit(**flags: Any) -> int:
    """Compare circuits at equal cost: move one parameter of each until it spends a target control input power.

    Every target is fitted at every point of the grid. The exit status is 1 unless all have converged.

    \b
    Examples:
      learnenv fit --target-cip 0.5 --gamma 0.05 --regulators 5
      learnenv fit --circuit learning,sepi,optimal --target-cip 0.1:10:7:log --gamma 0.05 --plot frontier.png
      learnenv fit --demand load.csv --circuit learning,sepi --target-cip 0.1:10:5:log --plot load.png
      learnenv fit --target performance=-0.05 --gamma 0.05,0.1 --json
    """
    quantity, text = _aim(flags)
    models = build_models(flags)
    outputs = Outputs(flags)
    outputs.check(recorded=False)
    if flags["checkpoint"] is not None:
        outputs.refuse_as_checkpoint(as_path("--checkpoint", flags["checkpoint"]))
    targets = values(f"target_{quantity}", text, as_labels=True).squeeze()
    warn_of_slips(f"target_{quantity}", text)

    options: dict[str, Any] = typed_values(FIT_OPTIONS) | {
        "quantity": quantity,
        "observe": models.observe,
        "dt": models.dt,
    }
    options |= {"by": _moved(flags["move"] or [], models), "start": start_from(flags["start"], models, flags["zipped"])}
    result = models.labelled(match(models.circuit, models.environment, targets, models.over, **options))

    table = means(result)
    click.echo(_as_json(table) if flags["as_json"] else as_text(table))
    outputs.save(result)
    outputs.draw(result)
    return 0 if result["converged"].all() else 1


def _aim(flags: dict[str, Any]) -> tuple[str, str]:
    """The quantity, and its targets as they were typed."""
    if (flags["target_cip"] is None) == (flags["target"] is None):
        raise InputError("one target is needed: give either --target-cip VALUES or --target NAME=VALUES.")
    if flags["target"] is None:
        return "cip", flags["target_cip"]
    [(quantity, text)] = assignments("--target", [flags["target"]]).items()
    return quantity, text


def _moved(words: list[str], models: ModelsAndGrid) -> str | dict[str, str] | None:
    if len(words) == 1 and "=" not in words[0]:
        return words[0]
    by_circuit = {}
    for word in words:
        label, sign, name = (part.strip() for part in word.partition("="))
        if not sign or label not in models.circuit_names:
            example = f"{models.circuit_names[0]}=tau"
            raise InputError(f"--move {word} cannot be used: give one name, or CIRCUIT=NAME for each, as in {example}.")
        by_circuit[label] = name
    return by_circuit if len(models.circuit_names) > 1 else by_circuit.get(models.circuit_names[0])


def _as_json(table: xr.Dataset) -> str:
    arrays = {**table.coords, **table.data_vars}
    fields = {name: _as_lists(array.values) for name, array in arrays.items()}
    fields["dims"] = table["converged"].dims
    return json.dumps(fields)


def _as_lists(array: np.ndarray) -> Any:
    """Nested lists, with None for NaN, which JSON lacks."""
    cells = array.astype(object)
    if array.dtype.kind == "f":
        cells[np.isnan(array)] = None
    return cells.tolist()
