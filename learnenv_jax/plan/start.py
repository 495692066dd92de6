"""`start=`: the state in which a circuit begins. The demand and the clock are always fresh."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from ..backends import noise
from ..engine.dynamics import Dynamics
from ..environments.base import Environment
from ..errors import InputError, StatusWarning
from ..model import walk
from ..results.identity import MAX_VALUES, ORIGIN, origin_of
from ..results.provenance import recorded_settings, stored
from ..results.types import Run, State
from ..support.checks import brief, is_traced, warn
from ..systems.grid import Grid
from ..systems.system import System
from ..systems.system_grid import SystemGrid
from . import earlier_sweep
from .timeline import PAPER_AVERAGED, PAPER_STEPS

if TYPE_CHECKING:
    from ..theory.settled import Settled

# Enough to wash out the error of a settled state, which is several per cent in CIP.
SETTLING_MEMORY_TIMES, MIN_SETTLING_STEPS = 12, 500_000


class CircuitStart(NamedTuple):
    """A circuit's state and what rounding has dropped of it, both shaped as its `init` gives."""

    state: Any
    remainder: Any


class Origin(NamedTuple):
    """The keys of earlier runs, and the settings and parameters of their environment."""

    keys: np.ndarray
    settings: dict[str, Any]
    values: dict[str, Any]


class Start:
    """The usual start, from the circuit's own `init`. Every other kind is a subclass."""

    # Whether it holds a state for each of a fixed number of realizations.
    fixes_realizations = False

    def attributes(self) -> dict[str, str]:
        """What a result records of it."""
        return {}

    def in_checkpoint(self, states: np.ndarray | None) -> Any:
        """What a checkpoint must match, given the states that `over_the_grid` gave."""
        return states

    def inherited_axes(self, systems: SystemGrid, realizations: int | None) -> tuple[Grid, Any]:
        """The grid and the number of realizations, with what the start adds to them."""
        return systems.grid, realizations

    def settling_steps(self, systems: SystemGrid) -> int | None:
        """The default burn-in, if this start shortens it."""
        return None

    def over_the_grid(
        self, systems: SystemGrid, label: str, dynamics: Dynamics, realizations: int
    ) -> np.ndarray | None:
        """The `first_circuit_states` of the job with this label."""
        return None

    def for_one_run(self, systems: SystemGrid, dynamics: Dynamics) -> CircuitStart | None:
        """The same for `simulate`."""
        states = self.over_the_grid(systems, "", dynamics, 1)
        return None if states is None else rounded_start(states[0, 0], dynamics)

    def origin(self, environment: Environment) -> Origin | None:
        """The noise that it has seen, if that is known."""
        return None

    def warn_if_noise_repeats(self, systems: SystemGrid, label: str, keys: Any, argument: str) -> None:
        """Warn if a run would go through the very demand that its start has seen.

        Args:
            keys: those of the new runs, as raw words.
            argument: what the user should change, "key" or "seed".
        """
        system = systems.systems[label]
        environment = system.environment
        if is_traced(keys, environment) or system.recording() is not None:
            return
        if (origin := self.origin(environment)) is None:
            return
        values = _values_of(environment)
        for name, column in systems.columns(label).items():
            if (path := system.find(name).path)[0] == "environment":
                values[path[-1]] = column

        same_key = (np.reshape(keys, (-1, 1, 2)) == origin.keys).all(axis=-1).any()
        same_values = all(np.isin(value, origin.values.get(name, ())).any() for name, value in values.items())
        fluctuates = np.any(values.get("gamma", 1))
        if same_key and same_values and origin.settings == recorded_settings(environment) and fluctuates:
            warn(
                f"This run has the {argument} and the environment of its start, so it goes through the same noise "
                f"again, and the two are not independent: pass another {argument}.",
                StatusWarning,
            )


USUAL = Start()


class SettledStart(Start):
    """Where the theory says that the circuit ends up."""

    def attributes(self) -> dict[str, str]:
        return {"start": "settled"}

    def in_checkpoint(self, states: np.ndarray | None) -> str:
        return "settled"  # The theory's last digits differ from machine to machine.

    def settling_steps(self, systems: SystemGrid) -> int:
        """The circuits share one time line, so the slowest sets it."""
        if is_traced(systems.systems):
            raise InputError(
                "start='settled' needs concrete parameters: under jit, vmap or grad, make one settled run outside and "
                "pass it as start, or leave start out."
            )
        longest = systems.longest_memory_steps()
        return round(np.clip(SETTLING_MEMORY_TIMES * longest, MIN_SETTLING_STEPS, PAPER_STEPS - PAPER_AVERAGED))

    def over_the_grid(self, systems: SystemGrid, label: str, dynamics: Dynamics, realizations: int) -> np.ndarray:
        columns = systems.at(label, np.arange(systems.grid.size))
        return settled_rows(systems.as_stepped(label), columns, systems.grid.size).checked_states()[None]


@dataclasses.dataclass(frozen=True, eq=False)
class FromRun(Start):
    """Where a call of `simulate` stopped. Its state may be traced."""

    state: State

    def attributes(self) -> dict[str, str]:
        """Runs on other noise end in other states, and may still be repeats of one another."""
        key, environment = self.state.origin or (None, None)
        facts = {f"final state (key {key})": _flattened(self.state.circuit)[:MAX_VALUES].tolist()}
        if environment is not None:
            values = _values_of(environment).items()
            facts |= {name: np.asarray(value).tolist() for name, value in values if np.size(value) <= MAX_VALUES}
        return {"start": "an earlier result", ORIGIN: json.dumps(facts)}

    def over_the_grid(self, systems: SystemGrid, label: str, dynamics: Dynamics, realizations: int) -> np.ndarray:
        state, remainder = self.for_one_run(systems, dynamics)
        return (_flattened(state) + _flattened(remainder))[None, None]

    def for_one_run(self, systems: SystemGrid, dynamics: Dynamics) -> CircuitStart:
        dynamics.check_states("start", self.state.circuit)
        return CircuitStart(self.state.circuit, self.state.remainders[0])

    def origin(self, environment: Environment) -> Origin | None:
        if self.state.origin is None:
            return None
        key, earlier_environment = self.state.origin
        return Origin(key, recorded_settings(earlier_environment), _values_of(earlier_environment))


@dataclasses.dataclass(frozen=True, eq=False)
class FromSweep(Start):
    """Where the runs of an earlier sweep stopped. They are matched to the grid by their labels."""

    data: xr.Dataset
    fixes_realizations = True

    def attributes(self) -> dict[str, str]:
        return {"start": "an earlier result", ORIGIN: json.dumps(origin_of(self.data))}

    def inherited_axes(self, systems: SystemGrid, realizations: int | None) -> tuple[Grid, Any]:
        return earlier_sweep.inherited_axes(self.data, systems, realizations)

    def over_the_grid(self, systems: SystemGrid, label: str, dynamics: Dynamics, realizations: int) -> np.ndarray:
        return earlier_sweep.matched_states(self.data, label, systems.grid, realizations, dynamics.circuit_state.size)

    def for_one_run(self, systems: SystemGrid, dynamics: Dynamics) -> CircuitStart:
        return rounded_start(earlier_sweep.only_state(self.data, dynamics.circuit_state.size), dynamics)

    def origin(self, environment: Environment) -> Origin | None:
        """Its keys are those of the first point and replica, which is enough to tell one seed from another."""
        data = self.data
        if "noise_seed" not in data or "realization" not in data.coords or "environment_settings" not in data.attrs:
            return None
        realization = data.coords.get("seed_realization", data["realization"]).values.flat[0]
        seeds = np.unique(data["noise_seed"]).tolist()
        keys = np.concatenate([noise.fold_in(noise.key_of_seed(seed), realization) for seed in seeds])
        if data.attrs.get("noise") == "independent":
            keys = noise.fold_in(keys, np.zeros(len(keys)))
        if "tolerance" in data.attrs:
            keys = noise.fold_in(keys, np.zeros(len(keys)))
        arrays = {path[-1]: stored(data, "environment", *path) for path, _, _ in walk(environment)}
        values = {name: array.values for name, array in arrays.items() if array is not None}
        return Origin(keys, json.loads(data.attrs["environment_settings"]), values)


@dataclasses.dataclass(frozen=True, eq=False)
class FromStates(Start):
    """For the runs that a match makes, whose `first_circuit_states` it has picked itself."""

    states: np.ndarray

    def over_the_grid(self, systems: SystemGrid, label: str, dynamics: Dynamics, realizations: int) -> np.ndarray:
        return self.states


def as_start(name: str, start: Any) -> Start:
    """The kind of start that a user's argument stands for."""
    match start:
        case Start():
            return start
        case Run():
            return FromRun(start.state)
        case State():
            return FromRun(start)
        case xr.Dataset():
            return FromSweep(start)
        case None | str("usual"):
            return USUAL
        case str("settled"):
            return SettledStart()
    raise InputError(
        f"{name}={brief(start)} is not known: use 'settled', or what sweep, load or simulate returned, or leave it out."
    )


def settled_rows(system: System, columns: dict[str, Any], count: int) -> "Settled":
    """The circuit's settled state at each of `count` points, flattened."""
    from ..theory.settled import find_settled  # SciPy is slow to import.

    with jax.ensure_compile_time_eval():
        settled = find_settled(system, columns, count)
    columns_of_leaves = [np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(settled.states)]
    return settled._replace(states=np.concatenate(columns_of_leaves, axis=1))


def rounded_start(exact: np.ndarray, dynamics: Dynamics) -> CircuitStart:
    """From flattened circuit states in float64, along the last axis."""
    values = exact.astype(dynamics.dtype)
    remainders = (exact - values).astype(dynamics.dtype)
    return CircuitStart(*map(dynamics.circuit_state.unpack, (values, remainders)))


def _flattened(state: Any) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(state)]).astype(np.float64)


def _values_of(environment: Environment) -> dict[str, Any]:
    return {path[-1]: value for path, _, value in walk(environment) if value is not None}
