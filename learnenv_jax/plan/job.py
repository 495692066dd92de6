"""`Job`: one circuit's share of a plan.

A trajectory is a realization at a grid point, numbered with the point fastest. It takes one lane, or one for
each element of the parameters that are differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backends import noise
from ..backends.interface import Recording
from ..circuits.base import Circuit
from ..compiler.derivatives import tangent_loop
from ..compiler.loop import Loop
from ..engine.dynamics import Dynamics
from ..engine.lanes import map_rows
from ..engine.readout import sample_shapes
from ..results.fields import Fields, Kind, Table
from ..support.tracing import QUICK_OPTIONS, hinted_jit, host_device, quick_jit, running_on
from ..systems.grid import Grid
from ..systems.system import System
from ..systems.system_grid import SystemGrid
from .options import Options
from .timeline import Timeline

# Small computations around the loop are compiled once, for this many rows. A wide model's rows cost far more.
ROWS_A_CALL, WIDE_ROWS_A_CALL = 128, 32


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """It knows each lane's parameters, key and first state, and the fields of its results.

    Attributes:
        options, systems, timeline: those of the plan.
        first_circuit_states: as [realization][point][value] in float64, or None for the usual start. Either of the
            first two axes may have one entry for all.
    """

    options: Options
    systems: SystemGrid
    timeline: Timeline
    label: str
    dynamics: Dynamics
    fields: Fields
    first_circuit_states: np.ndarray | None = None

    @property
    def system(self) -> System:
        """The circuit in its environment, at the grid's first point and in the first epoch."""
        return self.systems.systems[self.label]

    @property
    def solver(self) -> str:
        return self.dynamics.traits.name

    @property
    def grid(self) -> Grid:
        return self.systems.grid

    @property
    def dtype(self) -> np.dtype:
        return self.options.dtype

    @functools.cached_property
    def directions(self) -> dict[str, np.ndarray]:
        """For each differentiated parameter of this system, its tangent in each of a trajectory's lanes."""
        values = {name: self.system.find(name).value for name in self.options.derivatives if self.system.matching(name)}
        shapes = {name: np.shape(value) for name, value in values.items() if value is not None}
        identity = np.eye(sum(np.size(values[name]) for name in shapes))
        directions, first = {}, 0
        for name, shape in shapes.items():
            stop = first + np.size(values[name])
            directions[name] = identity[:, first:stop].reshape(-1, *shape)
            first = stop
        return directions

    @functools.cached_property
    def wrt(self) -> tuple[bool, ...]:
        """For each of the loop's parameters, whether it is differentiated."""
        differentiated = set(map(self.leaf_index, self.directions))
        return tuple(index in differentiated for index in range(len(self._leaf_paths)))

    @functools.cached_property
    def _leaf_paths(self) -> list[Any]:
        parameters = self.system.parameters()
        return [name and parameters[name].path for name in self.system.leaf_names()]

    @property
    def loop(self) -> Loop:
        return _loop(self.dynamics, self.wrt)

    @property
    def num_trajectories(self) -> int:
        return self.grid.size * self.options.realizations

    @property
    def lanes_per_trajectory(self) -> int:
        return max(map(len, self.directions.values()), default=1)

    @property
    def lanes_per_key(self) -> int:
        """How many lanes in a row see the same noise."""
        return self.lanes_per_trajectory * (1 if self.options.independent_noise else self.grid.size)

    @functools.cached_property
    def recording(self) -> Recording | None:
        if (recording := self.system.recording()) is None:
            return None
        samples, stride = recording
        return Recording(np.asarray(samples, self.dtype), np.uint32(stride))

    @property
    def recordable(self) -> dict[str, tuple[int, ...]]:
        """The shape of one sample of each quantity that this job's models define."""
        return sample_shapes(self.dynamics)

    @property
    def recorded(self) -> dict[str, tuple[int, ...]]:
        """Those of them that were asked for."""
        if self.options.record_every is None:
            return {}
        chosen = self.options.record
        return {name: shape for name, shape in self.recordable.items() if chosen is None or name in chosen}

    def leaf_index(self, name: str) -> int:
        """The position of a parameter among those of the loop."""
        return self._leaf_paths.index(self.system.find(name).path)

    def lanes_of(self, first: int, stop: int) -> np.ndarray:
        """Those of the trajectories from `first` up to `stop`."""
        return np.arange(first * self.lanes_per_trajectory, stop * self.lanes_per_trajectory)

    def realization_and_point(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(lanes // self.lanes_per_trajectory, self.grid.size)

    def keys(self, lanes: np.ndarray) -> np.ndarray:
        """fold_in(key(seed), realization), and the point folded in too if the noise is independent."""
        realization, point = self.realization_and_point(lanes)
        keys = noise.fold_in(noise.key_of_seed(self.options.seed), realization)
        return noise.fold_in(keys, point) if self.options.independent_noise else keys

    def parameters(self, lanes: np.ndarray, epoch: int, dtype: Any = None) -> list[np.ndarray]:
        """Those of `loop`. Each has one row a lane, unless it is an array that all lanes share."""
        leaves = jax.tree.leaves(self.system)
        for name, column in self.systems.own(self.label, self.options.epochs).items():
            leaves[self.leaf_index(name)] = column[epoch]
        # Scalars always get one row a lane, so that sweeping another one compiles nothing.
        rows = [np.asarray(leaf)[None] if np.ndim(leaf) else np.full(len(lanes), leaf) for leaf in leaves]
        for name, values in self.systems.at(self.label, self.realization_and_point(lanes)[1]).items():
            rows[self.leaf_index(name)] = values
        for name in sorted(self.directions, key=self.leaf_index):
            rows.append(self.directions[name][lanes % self.lanes_per_trajectory])
        return [leaf.astype(dtype or self.dtype) for leaf in rows]

    def varying_parameters(self) -> list[bool]:
        """For each parameter of `loop`, whether it may differ from lane to lane."""
        swept = set(map(self.leaf_index, self.systems.columns(self.label)))
        of_directions = [self.lanes_per_trajectory > 1] * len(self.directions)
        return [index in swept for index in range(len(self.wrt))] + of_directions

    def evaluate(
        self,
        function: Callable[..., Any],
        lanes: np.ndarray,
        epoch: int,
        *arguments: Any,
        dtype: Any = None,
        rows_a_call: int | None = None,
    ) -> Any:
        """`function(wrt, dynamics, parameters, *arguments)` for each lane, as NumPy arrays.

        The arguments are pytrees of arrays with one row a lane. A function that is given many `rows_a_call` runs
        long enough to be worth optimizing.
        """
        if rows_a_call is None:
            rows_a_call = WIDE_ROWS_A_CALL if self.dynamics.loop.has_matrices else ROWS_A_CALL
        compiled = _over_rows(function, self.wrt, self.dynamics, optimized=rows_a_call > ROWS_A_CALL)
        parts = []
        with running_on(host_device(), dtype or self.dtype):
            for first in range(0, len(lanes), rows_a_call):
                own_rows = functools.partial(_rows_from, first, rows_a_call)
                parameters = self.parameters(own_rows(lanes), epoch, dtype)
                parts.append(compiled(parameters, *jax.tree.map(own_rows, arguments)))
            parts = jax.device_get(parts)  # Only now, so that each call runs while the next is prepared.
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(lanes)], *parts)

    def usual_states(self, lanes: np.ndarray) -> np.ndarray:
        return self.evaluate(_usual_state, lanes, 0)

    def first_states(self, lanes: np.ndarray) -> np.ndarray:
        """The lanes' states at step 0. A given start does not move with the parameters, so its tangent is zero."""
        states = self.usual_states(lanes)
        if self.first_circuit_states is None:
            return states
        circuit = slice(0, self.dynamics.circuit_state.size)
        values = self.loop.layout.exact_values(states)
        values[:, circuit] = self.circuit_states_of(lanes)
        tangents = values[:, self.dynamics.states.size :]
        tangents[:, circuit] = 0
        return self.loop.layout.from_exact_values(values)

    def circuit_states_of(self, lanes: np.ndarray) -> np.ndarray:
        """Each lane's row of `first_circuit_states`."""
        assert self.first_circuit_states is not None
        shape = self.options.realizations, self.grid.size, self.dynamics.circuit_state.size
        return np.broadcast_to(self.first_circuit_states, shape)[self.realization_and_point(lanes)]

    def endings(self, states: np.ndarray, diverged_at: np.ndarray) -> Table:
        """The fields that describe the end of each trajectory, from its last state vector."""
        circuit_states = self.loop.layout.exact_values(states)[:, : self.dynamics.circuit_state.size]
        circuit_states[diverged_at >= 0] = np.nan
        return self.fields.table(Kind.MEAN, {"diverged_at": diverged_at, "final_state": circuit_states})

    def by_parameter(self, tangents: np.ndarray) -> dict[str, np.ndarray]:
        """From derivatives with a last axis over a trajectory's lanes to those in each parameter, with its shape."""
        derivatives = {}
        for name, directions in self.directions.items():
            own_lanes = directions.reshape(len(directions), -1).any(axis=1)
            derivatives[name] = tangents[..., own_lanes].reshape(*tangents.shape[:-1], *directions.shape[1:])
        return derivatives

    def jumping_observables(self) -> list[str]:
        """Those that move only in jumps, and so never have a derivative."""
        return list(self.dynamics.terms.unpack(np.zeros(self.dynamics.terms.size)).jumping)

    def regulator_names(self) -> list[str] | None:
        """From the keys or fields of the state, if the activities are that state."""
        if (own_names := self.system.circuit._activity_names()) is not None:
            return own_names
        packing = self.dynamics.circuit_state
        leaves = jax.tree.leaves_with_path(packing.unpack(np.zeros(packing.size)))
        has_names = any(not isinstance(key, jax.tree_util.SequenceKey) for path, _ in leaves for key in path)
        if type(self.system.circuit).activity is not Circuit.activity or not has_names:
            return None
        names = []
        for path, leaf in leaves:
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [stem] if leaf.size == 1 else [f"{stem}{list(index)}" for index in np.ndindex(leaf.shape)]
        return names


def _rows_from(first: int, count: int, array: np.ndarray) -> np.ndarray:
    """Past the end of the array, its last row is repeated."""
    if first + count <= len(array):
        return array[first : first + count]
    return array.take(np.arange(first, first + count), axis=0, mode="clip")


def _loop(dynamics: Dynamics, wrt: tuple[bool, ...]) -> Loop:
    return tangent_loop(dynamics.loop, wrt) if any(wrt) else dynamics.loop


def _usual_state(wrt: tuple[bool, ...], dynamics: Dynamics, parameters: list) -> Array:
    return _loop(dynamics, wrt).start(parameters)


@functools.lru_cache(maxsize=256)
def _over_rows(
    function: Callable[..., Any], wrt: tuple[bool, ...], dynamics: Dynamics, *, optimized: bool
) -> Callable[..., Any]:
    """The dynamics are bound here, since compiled code that took them as an argument could not be kept on disk."""
    mapped = functools.partial(map_rows, functools.partial(function, wrt, dynamics))
    if optimized:
        return hinted_jit(mapped, QUICK_OPTIONS | {"xla_backend_optimization_level": 2})
    return quick_jit(mapped)
