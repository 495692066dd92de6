"""What a result says of a circuit's own noise: whether it reaches the production, and what it has wiped out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..plan.job import Job
from ..results.fields import EXTINCT, Table
from ..systems.linearization import FlatSystem, OverPoints

ROUGH = (
    "The circuit's own noise acts on its production, so dP/dt does not exist. "
    "This CIP is the mean of |ΔP|²/dt², which grows as 1/dt."
)
# The other counts and the demand are each tried at so many values, up to so many e-folds from their own.
NUM_PROBES, REACH = 24, 3


def has_rough_production(job: Job) -> bool:
    """Whether a step's ΔP depends on the circuit's noise of that same step."""
    loop, feed = job.dynamics.loop, job.dynamics.feed
    if job.solver == "jumps" or not feed.streams[1] or loop.program is None:
        return job.solver == "jumps" or feed.streams[1] > 0
    row = loop.state_size + int(job.dynamics.terms.unpack(np.arange(loop.term_count)).change)
    first_normal = loop.state_size + feed.played + feed.streams[0]
    read = loop.program.keeping([loop.program.outputs[row]]).slots_read("input")
    return not read.isdisjoint(range(first_normal, first_normal + feed.streams[1]))


def extinctions(job: Job, table: Table) -> Table:
    """Under jumps, the regulators that have no molecule left at the end, and no reaction that could make one."""
    if job.solver != "jumps":
        return {}
    states = table[job.fields.by_name["final_state"]]
    extinct = np.zeros((len(states), *job.recordable["activity"]), bool)
    if len(rows := np.flatnonzero((states == 0).any(axis=1))):
        last_epoch = {name: values[-1] for name, values in job.systems.own(job.label, job.options.epochs).items()}
        columns = job.systems.at(job.label, rows % job.grid.size)
        points = OverPoints(job.system.set(last_epoch), columns, len(rows), includes_environment=False)
        [extinct[rows]] = points.compiled(_extinct, states[rows])(states[rows])
    return {EXTINCT: extinct}


def _extinct(flat: FlatSystem, values: Array) -> Array:
    [equations], demand, random = flat.equations(), flat.system.environment.mean_demand(), np.random.default_rng(0)
    factors, demand_factors = (np.exp(random.uniform(-REACH, REACH, (NUM_PROBES, len(it)))) for it in (values, demand))

    def scattered(is_absent: Array) -> Array:
        return jnp.where(is_absent, 0, (jnp.abs(values) + 1 / equations.copies) * factors)

    def is_made(probe: Array, demand: Array) -> Array:
        rates, changes, _ = equations.network(probe, demand)
        return ((rates != 0)[:, None] & (changes > 0)).any(axis=0)

    def still_absent(_: Array, is_absent: Array) -> Array:
        return is_absent & ~jax.vmap(is_made)(scattered(is_absent), demand * demand_factors).any(axis=0)

    # What one returning species lets be made may in turn bring back another.
    is_absent = lax.fori_loop(0, jnp.sum(values == 0), still_absent, values == 0)
    activities = jax.vmap(lambda it: jnp.ravel(equations.model.activity(equations.packing.unpack(it))))
    return (activities(scattered(is_absent)) == 0).all(axis=0) & is_absent.any()
