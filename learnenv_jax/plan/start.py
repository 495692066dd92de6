"""`start=`: the state in which a circuit begins. The demand and the clock are always fresh."""

import json
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..backends import noise
from ..errors import InputError, StatusWarning
from ..model import settings, walk
from ..results.provenance import stored
from ..results.types import Run, State
from ..support.checks import brief, is_traced, warn
from ..systems.grid import Grid
from ..systems.system import System
from ..systems.system_grid import SystemGrid
from . import earlier_sweep
from .job import Job, key_of_seed
from .timeline import PAPER_AVERAGED, PAPER_STEPS

if TYPE_CHECKING:
    import xarray as xr

    from ..theory.settled import Settled

# Enough to wash out the error of a settled state, which is several per cent in CIP.
SETTLING_MEMORY_TIMES, MIN_SETTLING_STEPS = 12, 500_000


class CircuitStart(NamedTuple):
    """A circuit's state and what rounding has dropped of it, both shaped as its `init` gives."""

    state: Any
    remainder: Any


class Start:
    """Everything about the argument `start`.

    Attributes:
        kind: "usual", "settled", "run" for a result of `simulate`, or "sweep" for a Dataset.
        source: that run's `State`, or that Dataset.
    """

    def __init__(self, start: "str | Run | State | xr.Dataset | None") -> None:
        self.source: Any = start.state if isinstance(start, Run) else start
        if start is None:
            self.kind = "usual"
        elif isinstance(start, str) and start in ("usual", "settled"):
            self.kind = start
        elif isinstance(self.source, State):
            self.kind = "run"
        elif hasattr(start, "data_vars"):
            self.kind = "sweep"
        else:
            raise InputError(
                f"start={brief(start)} is not known: use 'settled', or what sweep, load or simulate returned, "
                "or leave it out."
            )

    def attributes(self) -> dict[str, str]:
        """What a result records of it."""
        if self.kind == "usual":
            return {}
        return {"start": "settled" if self.kind == "settled" else "an earlier result"}

    def inherited_axes(self, systems: SystemGrid, realizations: int | None) -> tuple[Grid, Any]:
        """The grid with the further axes of an earlier sweep, and by default its number of realizations."""
        if self.kind != "sweep":
            return systems.grid, realizations
        return earlier_sweep.inherited_axes(self.source, systems, realizations)

    def settling_steps(self, systems: SystemGrid) -> int | None:
        """The default burn-in after a settled start. The circuits share one time line, so the slowest sets it."""
        if self.kind != "settled":
            return None
        if is_traced(systems.systems):
            raise InputError(
                "start='settled' needs concrete parameters: under jit, vmap or grad, make one settled run outside and "
                "pass it as start, or leave start out."
            )
        longest = systems.longest_memory_steps()
        return round(np.clip(SETTLING_MEMORY_TIMES * longest, MIN_SETTLING_STEPS, PAPER_STEPS - PAPER_AVERAGED))

    def over_the_grid(self, job: Job) -> np.ndarray | None:
        """The job's `first_circuit_states`."""
        if self.kind == "settled":
            columns = job.request.systems.at(job.label, np.arange(job.grid.size))
            return settled_rows(job.system, columns, job.grid.size).checked_states()[None]
        if self.kind == "run":
            job.dynamics.check_state("start", self.source.circuit)
            return (_flattened(self.source.circuit) + _flattened(self.source.remainders[0]))[None, None]
        if self.kind == "sweep":
            return earlier_sweep.matched_states(self.source, job)
        return None

    def for_one_run(self, job: Job) -> CircuitStart | None:
        """For `simulate`, where an earlier run may be traced."""
        if self.kind == "settled":
            return rounded_start(settled_rows(job.system, {}, 1).checked_states()[0], job)
        if self.kind == "run":
            job.dynamics.check_state("start", self.source.circuit)
            return CircuitStart(self.source.circuit, self.source.remainders[0])
        if self.kind == "sweep":
            return rounded_start(earlier_sweep.only_state(self.source, job), job)
        return None

    def warn_if_noise_repeats(self, job: Job, keys: Any, argument: str) -> None:
        """Warn if a run would go through the very demand that its start has seen.

        Args:
            keys: those of the new runs, as raw words.
            argument: what the user should change, "key" or "seed".
        """
        environment = job.system.environment
        if is_traced(keys, environment) or job.system.recording() is not None:
            return
        if (origin := self._origin(job.system)) is None:
            return
        values = {path[-1]: value for path, _, value in walk(environment) if value is not None}
        for name, column in job.request.systems.columns(job.label).items():
            if (path := job.system.find(name).path)[0] == "environment":
                values[path[-1]] = column

        same_key = (np.reshape(keys, (-1, 1, 2)) == origin.keys).all(axis=-1).any()
        same_values = all(np.isin(value, origin.values.get(name, ())).any() for name, value in values.items())
        fluctuates = np.any(values.get("gamma", 1))
        if same_key and same_values and origin.settings == settings(environment) and fluctuates:
            warn(
                f"This run has the {argument} and the environment of its start, so it goes through the same noise "
                f"again, and the two are not independent: pass another {argument}.",
                StatusWarning,
            )

    def _origin(self, system: System) -> "Origin | None":
        if self.kind == "run" and self.source.origin is not None:
            key, environment = self.source.origin
            values = {path[-1]: value for path, _, value in walk(environment) if value is not None}
            return Origin(key, settings(environment), values)
        return _origin_of_sweep(self.source, system) if self.kind == "sweep" else None


class Origin(NamedTuple):
    """The keys of earlier runs, and the settings and parameters of their environment."""

    keys: np.ndarray
    settings: dict[str, Any]
    values: dict[str, Any]


def settled_rows(system: System, columns: dict[str, Any], count: int) -> "Settled":
    """The circuit's settled state at each of `count` points, flattened."""
    from ..theory.settled import find_settled  # The theory brings xarray, which is slow to import.

    with jax.ensure_compile_time_eval():
        settled = find_settled(system, columns, count)
    columns_of_leaves = [np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(settled.states)]
    return settled._replace(states=np.concatenate(columns_of_leaves, axis=1))


def rounded_start(exact: np.ndarray, job: Job) -> CircuitStart:
    """From flattened circuit states in float64, along the last axis."""
    values = exact.astype(job.dtype)
    remainders = (exact - values).astype(job.dtype)
    return CircuitStart(*map(job.dynamics.circuit_state.unpack, (values, remainders)))


def _flattened(state: Any) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(state)]).astype(np.float64)


def _origin_of_sweep(data: "xr.Dataset", system: System) -> Origin | None:
    """Its keys are those of the first point and replica, which is enough to tell one seed from another."""
    if "noise_seed" not in data or "realization" not in data.coords or "environment_settings" not in data.attrs:
        return None
    realization = data.coords.get("seed_realization", data["realization"]).values.flat[0]
    seeds = np.unique(data["noise_seed"]).tolist()
    keys = np.concatenate([noise.fold_in(key_of_seed(seed), realization) for seed in seeds])
    if data.attrs.get("noise") == "independent":
        keys = noise.fold_in(keys, np.zeros(len(keys)))
    if "tolerance" in data.attrs:
        keys = noise.fold_in(keys, np.zeros(len(keys)))
    arrays = {path[-1]: stored(data, "environment", *path) for path, _, _ in walk(system.environment)}
    values = {name: array.values for name, array in arrays.items() if array is not None}
    return Origin(keys, json.loads(data.attrs["environment_settings"]), values)
