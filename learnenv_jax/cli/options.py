"""The options that describe the models, and those that say how to run them."""

import click

from .choices import PARAMETERS
from .models import CIRCUITS, ENVIRONMENTS
from .parsing import CommaList, Names, Number, Shares, Word

OWN = "or FILE.py:NAME for your own"

# `build_models` reads these.
MODEL_OPTIONS = [
    click.option(
        "--circuit",
        type=Names(),
        default="learning",
        help=f"One or more of: {', '.join(CIRCUITS)}; a file of SBML (.xml) or Antimony (.ant), with "
        f"--set production=NAME --set demand=NAME; {OWN}.",
    ),
    click.option("--regulators", type=CommaList(), help="Regulators of the learning circuit [5]."),
    click.option("--metabolites", type=Number(), metavar="N", help="Number of metabolites [2]."),
    click.option("--layout", default="even", help="even (a ring in two dimensions), pairs or random."),
    click.option("--layout-seed", type=Number(), default=0, metavar="N", help="Which random or even layout [0]."),
    click.option("--nonlinearity", default="rectifier", help=f"rectifier, hill or softplus; {OWN}."),
    click.option("--self-activation/--no-self-activation", default=True, help="On by default."),
    click.option("--scheme", type=Word(), help="guarded, or euler for the plain step."),
    click.option("--environment", default="ou", help=f"One of: {', '.join(ENVIRONMENTS)}; {OWN}."),
    click.option("--transition", type=Word(), help="The demand's step: euler or exact."),
    *(click.option(f"--{name}", type=CommaList(), help=text) for name, text in PARAMETERS.items()),
    click.option(
        "--set",
        "others",
        type=CommaList(),
        multiple=True,
        metavar="NAME=VALUES",
        help="Any other parameter or setting.",
    ),
    click.option(
        "--array",
        "arrays",
        type=CommaList(),
        multiple=True,
        metavar="NAME=ROWS",
        help="An array: '1,0;0,1' or a .csv file.",
    ),
    click.option("--dt", type=Number(), metavar="X", help="Time step [1/875; 0.003 for the enzymes]."),
]

OBSERVE_OPTION = click.option(
    "--observe", type=Names(), metavar="FILE.py:NAME", help="Also average one or more functions of your own."
)

# An option in one of the lists below is passed on, when it is given, as the keyword that has its name.
# So a new option needs one line here, and the function that it goes to supplies the default.

# Keywords of both `sweep` and `match`.
RUN_OPTIONS = [
    click.option("--zip", "zipped", is_flag=True, help="Pair the parameters' lists. Circuits or targets stay crossed."),
    click.option("--seed", type=Number(), metavar="N", help="Seed of the noise [0]."),
    click.option("--solver", type=Word(), help="euler, heun, stiff, langevin or jumps [chosen for the circuit]."),
    click.option("--dtype", type=Word(), help="float32 or float64 [float32]."),
    click.option("--engine", type=Word(), help="One of: auto, kernel, scan [auto]."),
    click.option("--device", metavar="NAME", help="cpu, gpu, tpu, or one like gpu:1 [chosen by the number of runs]."),
    click.option("--threads", type=Number(), metavar="N", help="Threads on a CPU [one a core]."),
]

CONTROL_VARIATES_OPTION = click.option(
    "--control-variates/--no-control-variates",
    default=None,
    help="Sharpen the means with sums of the noise [with a tolerance, and in a fit].",
)
REALIZATIONS_OPTION = click.option("--realizations", type=Number(), metavar="N", help="Runs at each point [1].")

# Keywords of `sweep`.
SWEEP_OPTIONS = [
    *RUN_OPTIONS,
    REALIZATIONS_OPTION,
    click.option(
        "--tolerance", type=Shares(), help="Run each point until known to a share, like 0.02 or cip=0.03,shortage=0.01."
    ),
    CONTROL_VARIATES_OPTION,
    click.option("--record-every", type=Number(), metavar="N", help="Keep a time series, one sample every N steps."),
    click.option("--record", type=Names(), help="The series to keep, such as production,cip [all]."),
    click.option("--independent-noise", is_flag=True, help="Give each point its own noise."),
    click.option("--derivatives", type=Names(), help="Also save derivatives in these parameters."),
    click.option("--ceiling", is_flag=True, help="Add the optimal performance at each point's CIP."),
    click.option("--checkpoint-every", type=Number(), metavar="SECONDS", help="Time between saves of progress [10]."),
    click.option("--distributed", is_flag=True, help="Share the work among a cluster's processes."),
]

# Keywords of `time_course`.
COURSE_OPTIONS = [*RUN_OPTIONS, REALIZATIONS_OPTION]

# Keywords of `match`.
FIT_OPTIONS = [
    *RUN_OPTIONS,
    click.option("--tolerance", type=Number(), metavar="X", help="Largest relative miss [0.02]."),
    CONTROL_VARIATES_OPTION,
    click.option("--iterations", type=Number(), metavar="N", help="The most steps for each target [60]."),
    click.option("--checkpoint", metavar="FILE", help="Save progress here, so that the same command carries on."),
]
