"""How results and checkpoints know the code of their models again.

While JAX and this package stay the same, the digest of the traced code decides. Another JAX traces the same code to
other primitives, so two things that do not depend on those are kept as well: the numbers that enter the step, which
show an edit to a threshold however late it acts, and what one step does from states scattered far and wide.
"""

import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from ..backends import noise
from ..cache.sources import source_digest
from ..circuits.base import Circuit
from ..compiler.jaxprs import all_equations, dependents, split_invariants
from ..engine.dynamics import Dynamics
from ..errors import InputError
from ..plan.job import Job
from ..plan.start import settled_rows
from ..results.identity import CODE
from ..support.tracing import host_device, quick_jit, working_in

NUM_PROBES, NUM_SETTLED_POINTS = 256, 16
# The states reach from the first one to this many e-folds beyond it.
SCATTER = (0.01, 3.0)
NUMBER_TOLERANCE, PROBE_TOLERANCE = 1e-5, 1e-3
# JAX's own functions bring such numbers in, differently from version to version.
PLAIN_NUMBERS = (0, 0.5, 1, 2)


def identity_attributes(jobs: list[Job]) -> dict[str, str]:
    """What a result holds, by which `join` tells models apart that have the same name and parameters."""
    code = {
        "traced by": _traced_by(),
        "digests": {job.label: job.dynamics.digest[:16] for job in jobs},
        "parameters": sorted({name for job in jobs for name in job.systems.parameters(job.label)}),
    }
    return {CODE: json.dumps(code)}


def _traced_by() -> str:
    return f"JAX {jax.__version__}, sources {source_digest()[:16]}"


def settled_samples(job: Job) -> list[float]:
    """What the circuit's own `settled_state` gives at a few points of the grid, if it has one and that gives any."""
    if type(job.system.circuit).settled_state is Circuit.settled_state:
        return []
    points = np.unique(np.linspace(0, job.grid.size - 1, NUM_SETTLED_POINTS).astype(int))
    try:
        return settled_rows(job.system, job.systems.at(job.label, points), len(points)).states.ravel().tolist()
    except InputError:
        return []


def same_samples(saved: list[float], now: list[float]) -> bool:
    return len(saved) == len(now) and np.allclose(saved, now, PROBE_TOLERANCE, 0, equal_nan=True)


def identify(job: Job) -> dict[str, Any]:
    """The job's code, as plain data."""
    dynamics = job.dynamics
    parameters = [rows[0] for rows in job.parameters(np.array([0]), 0)][: len(job.wrt)]
    with working_in(job.dtype), jax.default_device(host_device()), jax.debug_nans(False):
        invariants, results = jax.device_get(quick_jit(functools.partial(_examine, dynamics))(parameters))
    return {
        "traced by": _traced_by(),
        "digest": dynamics.digest,
        "numbers": _numbers([*invariants, *_literals(dynamics.traced_step, len(dynamics.states.shapes))]),
        "probes": _summary(results),
    }


def same_code(saved: dict[str, Any], now: dict[str, Any]) -> bool:
    if saved["digest"] == now["digest"] or saved["traced by"] == now["traced by"]:
        return saved["digest"] == now["digest"]
    matches = np.isclose(np.array(saved["numbers"])[:, None], now["numbers"], rtol=NUMBER_TOLERANCE, atol=0)
    same_numbers = matches.any(axis=0).all() and matches.any(axis=1).all()
    comparable = len(saved["probes"]) == len(now["probes"])
    return bool(same_numbers and comparable and np.allclose(saved["probes"], now["probes"], 0, PROBE_TOLERANCE))


def _examine(dynamics: Dynamics, parameters: list[Array]) -> tuple[list[Array], Array]:
    """What the step takes from the parameters, and its results from each of the scattered states."""
    layout, loop = dynamics.layout, dynamics.loop
    once = split_invariants(loop.traced, len(parameters))[0]

    def step_from(shifts: Array, inputs: Array) -> Array:
        first = loop.start(parameters)
        values = jnp.where(first[layout.values] == 0, shifts, first[layout.values] * jnp.exp(shifts))
        state = first.at[layout.values].set(values)
        new, terms = loop.step(parameters, state, inputs)
        # A slow term shows only in the change, whose digits the remainder keeps.
        rows = layout.compensated_rows
        changes = (new[layout.values] - values)[rows] + new[layout.remainders]
        return jnp.concatenate([new[layout.values], changes, terms])

    shifts = uniform_probes(layout.num_values, seed=0) * np.geomspace(*SCATTER, NUM_PROBES)[:, None]
    inputs = 1 + uniform_probes(dynamics.feed.size, seed=1) / 2
    return once(*parameters), jax.vmap(step_from)(shifts.astype(loop.dtype), inputs.astype(loop.dtype))


def uniform_probes(columns: int, seed: int) -> np.ndarray:
    """Numbers within ±1 that no library's upgrade can change, one row a probe."""
    words = noise.fold_in(np.array([0, seed], np.uint32), np.arange(NUM_PROBES * columns))[:, 0]
    return words.reshape(NUM_PROBES, columns) / 2**31 - 1


def _literals(traced: Any, num_values: int) -> list[Any]:
    """Those of the plain arithmetic on the state, and of the calls that lead to it, on which versions of JAX agree."""
    plain = ("lt", "le", "gt", "ge", "max", "min", "add", "sub", "mul", "div", "select_n", "jit", "cond")
    changing = dependents(traced.eqns, [*traced.jaxpr.invars[:num_values], traced.jaxpr.invars[-1]])
    on_the_state = [eqn for eqn in traced.eqns if changing.intersection(eqn.outvars)]
    nested = [inner for eqn in on_the_state for body in jaxprs_in_params(eqn.params) for inner in all_equations(body)]
    operands = (atom for eqn in on_the_state + nested if eqn.primitive.name in plain for atom in eqn.invars)
    return [atom.val for atom in operands if isinstance(atom, Literal)]


def _numbers(arrays: list[Any]) -> list[float]:
    """The mean size of each array, which no broadcast or transposition changes."""
    reals = [np.asarray(array) for array in arrays if np.asarray(array).dtype.kind == "f" and np.size(array)]
    sizes = {float(np.abs(array).mean(dtype=np.float64)) for array in reals}
    return sorted(size for size in sizes if np.isfinite(size) and size not in PLAIN_NUMBERS)


def _summary(results: np.ndarray) -> list[float]:
    """For each result, the logarithm of its usual size, and its mean on a scale that suits that size."""
    results = np.nan_to_num(results.astype(np.float64), nan=0, posinf=0, neginf=0)
    usual_sizes = np.quantile(np.abs(results), 0.75, axis=0)
    usual_sizes[usual_sizes == 0] = 1
    return [*np.log(usual_sizes).tolist(), *np.arcsinh(results / usual_sizes).mean(axis=0).tolist()]
