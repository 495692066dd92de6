"""`learnenv course`."""

from typing import Any

import click
from click.core import ParameterSource

from ..analysis.time_course import time_course
from ..environments.absent import NoEnvironment
from ..results.means import means
from ..results.tables import as_text
from ..systems.system import System
from .demand import DEMAND_OPTIONS
from .models import ModelsAndGrid, build_models
from .options import COURSE_OPTIONS, MODEL_OPTIONS, OBSERVE_OPTION
from .outputs import Outputs, output_options, table_option
from .parsing import Command, Values, typed_values, with_options
from .start import start_from


@click.command(cls=Command)
@click.option("--times", type=Values(), required=True, help="When to report, such as 0:50:51.")
@with_options(MODEL_OPTIONS)
@click.option("--start", metavar="settled|FILE", help="Begin at the steady state, or where a saved result ended.")
@OBSERVE_OPTION
@with_options(COURSE_OPTIONS)
@with_options(DEMAND_OPTIONS)
@output_options("A .nc or .csv file [course.nc].")
@table_option
def course(**flags: Any) -> None:
    """Follow every variable of a model in time, print the means and save all runs.

    The model runs by itself, unless an environment or one of its parameters is given.

    \b
    Examples:
      learnenv course --circuit sepi --gamma 0.05 --times 0:10:201 --plot course.png
      learnenv course --circuit model.xml --times 0:50:51 --solver jumps --realizations 1000
    """
    outputs = Outputs(flags, "course.nc")
    models = build_models(flags)
    outputs.check(recorded=False)
    data = time_course(
        models.circuit,
        models.environment if _names_an_environment(flags, models) else None,
        flags["times"],
        models.over,
        dt=flags["dt"],
        start=start_from(flags["start"], models, flags["zipped"]),
        observe=models.observe,
        **typed_values(COURSE_OPTIONS),
    )
    data = models.labelled(data)
    outputs.save(data)
    click.echo(as_text(means(data)))
    outputs.draw(data)
    click.echo(f"Wrote {outputs} (solver {data.attrs['solver']}).", err=True)


def _names_an_environment(flags: dict[str, Any], models: ModelsAndGrid) -> bool:
    source = click.get_current_context().get_parameter_source
    if any(
        source(name) is not ParameterSource.DEFAULT for name in ("environment", "transition", "demand", "metabolites")
    ):
        return True
    circuits = models.circuit.values() if isinstance(models.circuit, dict) else [models.circuit]
    alone = [System(circuit, NoEnvironment(), None) for circuit in circuits]
    given = [*models.fixed, *models.over, *(text.partition("=")[0].strip() for text in flags["arrays"])]
    return any(not any(system.matching(name) for system in alone) for name in given)
