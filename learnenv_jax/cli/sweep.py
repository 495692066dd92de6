"""`learnenv sweep`."""

import contextlib
import time
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..execution.distributed import ProcessGroup, join_cluster
from ..results.means import means
from ..results.tables import as_text
from ..run import sweep as run
from ..support.files import as_path, exclusive
from .demand import DEMAND_OPTIONS
from .models import ModelsAndGrid, build_models
from .options import MODEL_OPTIONS, OBSERVE_OPTION, SWEEP_OPTIONS
from .outputs import Outputs, output_options, table_option
from .parsing import CommaList, Command, Values, typed_values, with_options
from .start import start_from
from .values import lengths

# Keywords of `join_cluster`.
CLUSTER_OPTIONS = [
    click.option("--coordinator", metavar="HOST:PORT", help="For --distributed without a scheduler, with:"),
    click.option("--processes", type=int, metavar="N", help="the number of processes, and"),
    click.option("--process-id", type=int, metavar="I", help="this one's number, from 0."),
    click.option("--bind-address", metavar="HOST:PORT", help="Where process 0 listens [the coordinator]."),
    click.option("--local-devices", type=Values(), help="This process's GPUs, if several share a host."),
    click.option("--mpi4py", is_flag=True, help="Find the processes through mpi4py, under any MPI."),
]


@click.command(cls=Command)
@with_options(MODEL_OPTIONS)
@click.option("--start", metavar="settled|FILE", help="Begin at the theory's state, or where a saved sweep ended.")
@click.option("--steps", type=CommaList(), metavar="N", help="Steps of each run or epoch, burn-in included [5e7].")
@click.option("--burn-in", type=CommaList(), metavar="N", help="Steps left out of averages [4/5, or few if settled].")
@click.option("--epochs", type=CommaList(), multiple=True, metavar="NAME=VALUES", help="Change a parameter by epoch.")
@click.option("--theory", is_flag=True, help="Add the mean-field or the linear noise theory, and draw it.")
@OBSERVE_OPTION
@with_options(SWEEP_OPTIONS)
@with_options(CLUSTER_OPTIONS)
@with_options(DEMAND_OPTIONS)
@output_options("A .nc or .csv file [sweep.nc].")
@table_option
@click.option("--checkpoint", metavar="FILE", help="Where progress is saved [OUT.checkpoint].")
@click.option("--no-checkpoint", is_flag=True, help="Do not save progress.")
def sweep(**flags: Any) -> None:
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
    began = time.monotonic()
    outputs = Outputs(flags, "sweep.nc")
    checkpoint = _checkpoint_path(flags, outputs)
    group = _process_group(flags["distributed"])  # Building a model may compute, after which JAX cannot join a cluster.
    models = build_models(flags)
    options = typed_values(SWEEP_OPTIONS) | _options_that_need_the_models(flags, models)
    predicted = {}
    if flags["theory"]:
        from .theory import theory_variables  # SciPy is slow to import.

        predicted = theory_variables(models, flags["zipped"], flags["solver"])

    with contextlib.ExitStack() as locks:

        def claim_outputs() -> None:
            outputs.check(recorded=flags["record_every"] is not None)
            for path in outputs.results:
                locks.enter_context(exclusive("--out", path))

        group.from_leader(claim_outputs)
        try:
            data = run.sweep(models.circuit, models.environment, models.over, checkpoint=checkpoint, **options)
        except (KeyboardInterrupt, SystemExit):
            _say_stopped(checkpoint, group)
            raise
        if group.rank > 0:
            return
        data = models.labelled(data.assign(predicted))
        outputs.save(data)
        if checkpoint is not None:
            checkpoint.unlink(missing_ok=True)
    click.echo(as_text(means(data)))
    outputs.draw(data)
    for name in ("ceiling", "theory_performance"):
        if name in data and "note" in data[name].attrs:
            click.echo(data[name].attrs["note"], err=True)
    ran = data.engine if data.kernel == "scan" else f"{data.kernel} kernel"
    where = f"{ran} on {data.device}: {data.device_reason}"
    click.echo(f"Wrote {outputs} in {time.monotonic() - began:.1f} s ({where}).", err=True)


def _checkpoint_path(flags: dict[str, Any], outputs: Outputs) -> Path | None:
    if flags["no_checkpoint"]:
        return None
    path = as_path("--checkpoint", flags["checkpoint"] or f"{outputs.results[0]}.checkpoint")
    outputs.refuse_as_checkpoint(path)
    return path


def _options_that_need_the_models(flags: dict[str, Any], models: ModelsAndGrid) -> dict[str, Any]:
    options: dict[str, Any] = {
        "start": start_from(flags["start"], models, flags["zipped"]),
        "observe": models.observe,
        "dt": models.dt,
        "epochs": models.epochs or None,
    }
    for name in ("steps", "burn_in"):
        if flags[name] is not None:
            options[name] = lengths(name, flags[name], models.num_epochs)
    return options


def _process_group(distributed: bool) -> ProcessGroup:
    cluster = typed_values(CLUSTER_OPTIONS)
    if distributed:
        join_cluster(**cluster)
    elif cluster:
        flag = "--" + next(iter(cluster)).replace("_", "-")
        raise InputError(f"{flag} needs --distributed: add it.")
    return ProcessGroup(distributed)


def _say_stopped(checkpoint: Path | None, group: ProcessGroup) -> None:
    if group.rank == 0 and checkpoint is not None and checkpoint.exists():
        click.echo(f"Stopped. Progress is in {checkpoint}: run the same command to carry on.", err=True)
