"""`learnenv sweep`."""

import contextlib
import time
import warnings
from pathlib import Path
from typing import Any

import click

from ..environments.recorded import Recorded
from ..errors import FitWarning, InputError
from ..files import as_path, exclusive
from ..results.means import means
from ..results.tables import as_text
from ..run import sweep as run
from ..run.distributed import ProcessGroup, join_cluster
from .demand import demand_options
from .models import Setup, build
from .options import model_options, run_options
from .outputs import Outputs, output_options, table_option
from .start import start_from
from .values import lengths, number, values, words

PREDICTED = ("performance", "cip", "learned_angle")


@click.command()
@model_options
@click.option("--realizations", metavar="N", help="Runs at each point [1].")
@click.option("--start", metavar="settled|FILE", help="Begin at the theory's state, or where a saved sweep ended.")
@click.option("--steps", metavar="N", help="Steps of each run or epoch, burn-in included [5e7].")
@click.option("--burn-in", metavar="N", help="Steps left out of the averages [4/5, or few if settled].")
@click.option("--tolerance", metavar="X", help="Run each point until it is known to this share, like 0.02.")
@click.option("--epochs", multiple=True, metavar="NAME=VALUES", help="Change a parameter epoch by epoch.")
@click.option("--record-every", metavar="N", help="Keep a time series, one sample every N steps.")
@click.option("--zip", "zipped", is_flag=True, help="Pair the parameters' lists. Circuits stay crossed.")
@click.option("--independent-noise", is_flag=True, help="Give each point its own noise.")
@click.option("--derivatives", metavar="NAMES", help="Also save derivatives in these parameters.")
@click.option("--ceiling", is_flag=True, help="Add the optimal performance at each point's CIP.")
@click.option("--theory", is_flag=True, help="Add the mean-field theory, and draw it as a line.")
@click.option("--observe", metavar="FILE.py:NAME", help="Also average one or more functions of your own.")
@demand_options
@output_options("A .nc or .csv file [sweep.nc].")
@table_option
@click.option("--checkpoint", metavar="FILE", help="Where progress is saved [OUT.checkpoint].")
@click.option("--checkpoint-every", default="10", metavar="SECONDS", help="Time between saves [10].")
@click.option("--no-checkpoint", is_flag=True, help="Do not save progress.")
@click.option("--distributed", is_flag=True, help="Share the work among a cluster's processes.")
@click.option("--coordinator", metavar="HOST:PORT", help="For --distributed without a scheduler, with:")
@click.option("--processes", type=int, metavar="N", help="the number of processes, and")
@click.option("--process-id", type=int, metavar="I", help="this one's number, from 0.")
@click.option("--bind-address", metavar="HOST:PORT", help="Where process 0 listens [the coordinator].")
@click.option("--local-devices", metavar="VALUES", help="This process's GPUs, if several share a host.")
def sweep(**given: Any) -> None:
    """Run a grid of parameters, print a table and save the result.

    VALUES is one number, a comma list, start:stop:count or start:stop:count:log. Defaults are the paper's.
    After an interruption the same command carries on.

    \b
    Examples:
      learnenv sweep --circuit learning,sepi --gamma 0:0.1:40 --start settled --theory --plot run.png
      learnenv sweep --gamma 0:0.1:11 --kappa 0.008:0.1:12:log --plot map.png
      learnenv sweep --gamma 0.05 --alpha -60,30 --out run.nc --out run.csv
      learnenv sweep --circuit allosteric --epochs gamma=0.015,0.055 --steps 8e6
      learnenv sweep --demand load.csv --columns COAST,NCENT --circuit learning,sepi --plot load.png
    """
    began, outputs = time.monotonic(), Outputs(given, "sweep.nc")
    beside = given["checkpoint"] or f"{outputs.results[0]}.checkpoint"
    checkpoint = None if given["no_checkpoint"] else as_path("--checkpoint", beside)
    if checkpoint is not None and outputs.includes(checkpoint):
        raise InputError(f"--checkpoint {checkpoint} is also an output: choose another name.")
    team = _team(given)  # Building a model may compute, after which JAX cannot join a cluster.
    setup = build(given)
    options = run_options(given) | _sweep_options(given, setup)
    predicted = _theory(setup, given["zipped"]) if given["theory"] else {}

    with contextlib.ExitStack() as held:

        def claim_outputs() -> None:
            outputs.check(recorded=given["record_every"] is not None)
            for path in outputs.results:
                held.enter_context(exclusive("--out", path))

        team.from_leader(claim_outputs)
        try:
            data = run.sweep(setup.circuit, setup.environment, setup.over, checkpoint=checkpoint, **options)
        except (KeyboardInterrupt, SystemExit):
            _say_stopped(checkpoint, team)
            raise
        if team.rank > 0:
            return
        data = setup.labelled(data.assign(predicted))
        outputs.save(data)
        if checkpoint is not None:
            checkpoint.unlink(missing_ok=True)
    click.echo(as_text(means(data)))
    outputs.draw(data)
    for name in ("ceiling", "theory_performance"):
        if name in data and "note" in data[name].attrs:
            click.echo(data[name].attrs["note"], err=True)
    where = f"{data.engine} on {data.device}: {data.device_reason}"
    click.echo(f"Wrote {outputs} in {time.monotonic() - began:.1f} s ({where}).", err=True)


def _theory(setup: Setup, zipped: bool) -> dict[str, Any]:
    """The mean-field results, as variables that go beside the simulated ones."""
    from ..theory import budgets, mean_field  # SciPy is slow to import.

    if setup.epochs:
        raise InputError("--theory gives steady states, so it cannot follow --epochs: leave one out.")
    environment, dt, attrs = setup.environment, setup.dt, {}
    if isinstance(environment, Recorded):
        environment, dt = budgets.with_theory(environment), dt or environment.default_dt()
        attrs["note"] = budgets.fitted_note("theory", environment)
        if not environment.estimate.adequate:
            warnings.warn(environment.estimate.verdict, FitWarning, stacklevel=1)
    found = mean_field(setup.circuit, environment, setup.over, zipped=zipped, dt=dt)
    return {f"theory_{name}": (array.dims, array.values, attrs) for name, array in found.items() if name in PREDICTED}


def _sweep_options(given: dict[str, Any], setup: Setup) -> dict[str, Any]:
    options = {name: given[name] for name in ("zipped", "independent_noise", "ceiling", "distributed")}
    options |= {"start": start_from(given["start"], setup, given["zipped"]), "observe": setup.observe}
    for name in ("realizations", "record_every", "tolerance", "checkpoint_every"):
        if given[name] is not None:
            options[name] = number(name, given[name])
    for name in ("steps", "burn_in"):
        if given[name] is not None:
            options[name] = lengths(name, given[name], max(map(len, setup.epochs.values()), default=1))
    derivatives = words(given["derivatives"]) if given["derivatives"] else ()
    return options | {"dt": setup.dt, "epochs": setup.epochs or None, "derivatives": derivatives}


def _team(given: dict[str, Any]) -> ProcessGroup:
    names = ("coordinator", "processes", "process_id", "bind_address", "local_devices")
    cluster = {name: given[name] for name in names if given[name] is not None}
    if "local_devices" in cluster:
        cluster["local_devices"] = values("local_devices", cluster["local_devices"])
    if given["distributed"]:
        join_cluster(**cluster)
    elif cluster:
        raise InputError(f"--{next(iter(cluster)).replace('_', '-')} needs --distributed: add it.")
    return ProcessGroup(given["distributed"])


def _say_stopped(checkpoint: Path | None, team: ProcessGroup) -> None:
    if team.rank == 0 and checkpoint is not None and checkpoint.exists():
        click.echo(f"Stopped. Progress is in {checkpoint}: run the same command to carry on.", err=True)
