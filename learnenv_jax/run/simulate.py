"""`simulate`: one trajectory, as a pure function."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from ..circuits.base import Circuit
from ..engine.observables import Observe
from ..environments.base import Environment
from ..errors import InputError
from ..execution.one_call import run_trajectory
from ..execution.resources import Resources
from ..plan.options import Options, refuse_several_circuits
from ..plan.plan import plan_one_run, warn_if_dt_shortens_the_run
from ..plan.start import USUAL
from ..plan.timeline import Lengths
from ..results.types import Run, State
from ..support.checks import brief, is_traced


def simulate(
    circuit: Circuit,
    environment: Environment,
    key: Array,
    steps: Lengths | None = None,
    burn_in: Lengths | None = None,
    *,
    dt: float | Array | None = None,
    epochs: Mapping[str, ArrayLike] | None = None,
    record_every: float | None = None,
    record: str | Sequence[str] | None = None,
    state: State | None = None,
    start: str | xr.Dataset | Run | State | None = None,
    observe: Observe | None = None,
    solver: str | None = None,
    dtype: DTypeLike = "float32",
    engine: str = "auto",
    threads: int | None = None,
) -> Run:
    """Run one trajectory. It works under every JAX transform, and `vmap` fills the cores or the device.

    Args:
        circuit: the circuit, whose parameters may be traced.
        environment: the demand that it tracks, likewise.
        key: one JAX random key. The noise depends on it and on the step number alone.
        steps: the length of each epoch, burn-in included: one whole number, such as 5e7, or one an epoch.
            By default 5e7, or all of a recorded demand.
        burn_in: the steps left out of the averages, likewise. By default four fifths, or none when continuing or
            playing a recorded demand once.
        dt: the time step. By default the environment's, which is usually 1/875.
        epochs: for some parameters, one value an epoch, like {"gamma": [0.1, 0.2]}. The state carries on.
        record_every: keep a time series with one sample every so many steps.
        record: the series to keep, like ["production", "cip"], which may name observables. By default all.
        state: the `state` of an earlier run, to continue it with its own demand and clock.
        start: "settled", to begin where the theory says that the circuit ends up, which shortens the default
            burn-in. Or an earlier result, to begin with the circuit as that left it, and a fresh demand and clock.
        observe: functions of `Now` to average, like {"shortage": lambda now: now.production < now.demand}.
        solver: "euler", "heun" or "stiff" for rate equations, "langevin" or "jumps" for reactions, or "step" for the
            circuit's own. By default that is run if there is one, and otherwise a solver that suits the equations.
        dtype: "float32" or "float64".
        engine: "kernel", "scan", or "auto" for the kernel if it agrees with the scan on this machine.
        threads: the most CPU threads to use under `vmap`. By default one a core.

    Returns:
        A `Run`. Its averages have a leading axis over the epochs if there are any. Nothing warns of a doubtful
        run, so look at its `status` or its `advice`.

    Examples:
        >>> run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), steps=1e6)
        >>> run.activity.shape, round(float(run.performance), 1)
        ((2,), -0.2)
    """
    resources = Resources(engine=engine, threads=threads)
    refuse_several_circuits("simulate", circuit)
    options = Options(
        circuit,
        environment,
        steps=steps,
        burn_in=0 if burn_in is None and state is not None else burn_in,
        dt=dt,
        epochs=epochs,
        record_every=record_every,
        record=record,
        start=start,
        observe=observe,
        solver=solver,
        dtype=dtype,
    )
    if not isinstance(state, State | None):
        raise InputError(f"state={brief(state)} is not a State: pass the `state` of an earlier run.")
    if state is not None and options.start is not USUAL:
        raise InputError("state and start both say where to begin: leave one out.")

    job, key_words = plan_one_run(options), _key_words(key)
    if steps is None:
        warn_if_dt_shortens_the_run(job.systems, job.timeline)
    played = 0 if state is None or is_traced(state.step) else int(np.asarray(state.step)[0])
    job.system.check_length(played + job.timeline.total, whole_run=state is None)
    if state is not None:
        job.dynamics.check_states("the argument state", state.circuit, state.environment)
    options.start.warn_if_noise_repeats(job.systems, "", key_words, "key")

    beginning = state or options.start.for_one_run(job.systems, job.dynamics)
    run = run_trajectory(job, job.system, key_words, beginning, resources)
    if not is_traced(key_words, job.system.environment, run.state):
        run.state.origin = np.asarray(key_words), job.system.environment
    return run


def _key_words(key: Any) -> Array:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if np.shape(words) != (2,) or getattr(words, "dtype", None) != np.uint32:
        raise InputError(
            f"key={brief(key)} is not one Threefry key: pass jax.random.key(seed), and jax.vmap over several."
        )
    return words
