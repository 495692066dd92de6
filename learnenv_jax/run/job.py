"""One circuit's share of a sweep, checked and ready to run.

A trajectory is a realization at a grid point, numbered with the point fastest. It takes one lane, or one for
each element of the parameters that are differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..backends import noise
from ..backends.interface import Recording
from ..compiler.derivatives import tangent_loop
from ..compiler.loop import Loop
from ..engine.dynamics import Dynamics, dynamics_of
from ..engine.lanes import map_rows
from ..engine.observables import Observe
from ..errors import InputError
from ..grid import Grid
from ..system import System
from ..tracing import host_device, quick_jit, working_in
from .timeline import Timeline

# Small computations around the loop are compiled once, for this many rows.
ROWS = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`cells` are the circuit's first states, as [realization][point][row], or None for its usual start."""

    system: System
    grid: Grid
    schedule: dict[str, np.ndarray]
    plan: Timeline
    realizations: int
    seed: int
    independent_noise: bool
    derivatives: tuple[str, ...]
    dtype: np.dtype
    observe: Observe
    settled: bool = False
    cells: np.ndarray | None = None
    tolerance: float | None = None

    @functools.cached_property
    def names(self) -> list[str | None]:
        return self.system.leaf_names()

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.system, self.dtype, self.observe)

    @functools.cached_property
    def wrt(self) -> tuple[bool, ...]:
        return tuple(name in self.derivatives for name in self.names)

    @functools.cached_property
    def loop(self) -> Loop:
        return _loop(self.dynamics, self.wrt)

    @functools.cached_property
    def directions(self) -> dict[str, np.ndarray]:
        """For each differentiated parameter, its tangent in each of a trajectory's lanes."""
        shapes = {name: np.shape(self.system.find(name).value) for name in self.derivatives}
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())])
        parts = np.split(np.eye(ends[-1]), ends[1:-1], axis=1) if shapes else []
        return {name: part.reshape(-1, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    @property
    def lanes_each(self) -> int:
        return len(next(iter(self.directions.values()), [None]))

    @property
    def lanes_alike(self) -> int:
        """How many lanes in a row have one key."""
        return self.lanes_each * (1 if self.independent_noise else self.grid.size)

    @property
    def trajectories(self) -> int:
        return self.grid.size * self.realizations

    @functools.cached_property
    def tape(self) -> Recording | None:
        if (recording := self.system.recording()) is None:
            return None
        moving = {"series", "interval"} & {*self.grid.columns, *self.schedule, *self.derivatives}
        if moving:
            raise InputError(f"{moving.pop()} of a recorded demand cannot vary: run one sweep for each series.")
        return Recording(np.asarray(recording[0], self.dtype), np.uint32(recording[1]))

    def keys(self, lanes: np.ndarray) -> np.ndarray:
        """fold_in(key(seed), realization), and the point folded in too if the noise is independent."""
        realization, point = np.divmod(lanes // self.lanes_each, self.grid.size)
        keys = noise.fold_in(np.array(divmod(self.seed, 2**32), np.uint32), realization)
        return noise.fold_in(keys, point) if self.independent_noise else keys

    def parameters(self, lanes: np.ndarray, epoch: int, dtype: Any = None) -> list[np.ndarray]:
        """Those of `loop`. Each has one row a lane, unless it is an array that all lanes share."""
        trajectory, direction = np.divmod(lanes, self.lanes_each)
        values = {name: column[epoch] for name, column in self.schedule.items()}
        swept, rows = self.grid.at(trajectory % self.grid.size), []
        for name, own in zip(self.names, jax.tree.leaves(self.system), strict=True):
            leaf = np.asarray((values | swept).get(name or "", own))
            # Scalars always get one row a lane, so that sweeping another one compiles nothing.
            rows.append(leaf if name in swept else leaf[None] if leaf.ndim else np.full(len(lanes), leaf))
        rows += [self.directions[name][direction] for name in self.names if name in self.directions]
        return [leaf.astype(dtype or self.dtype) for leaf in rows]

    def evaluate(
        self, function: Callable[..., Any], lanes: np.ndarray, epoch: int, *rows: np.ndarray, dtype: Any = None
    ) -> Any:
        """`function(dynamics, wrt, parameters, *row)` for each lane, as NumPy arrays."""
        compiled, parts = _over_rows(function, self.dynamics, self.wrt), []
        with working_in(dtype or self.dtype), jax.default_device(host_device()), jax.debug_nans(False):
            for first in range(0, len(lanes), ROWS):
                chosen = np.minimum(np.arange(first, first + ROWS), len(lanes) - 1)
                given = self.parameters(lanes[chosen], epoch, dtype), *(row[chosen] for row in rows)
                parts.append(jax.device_get(compiled(*given)))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(lanes)], *parts)

    def usual_start(self, lanes: np.ndarray) -> np.ndarray:
        return self.evaluate(_usual_start, lanes, 0)

    def start(self, lanes: np.ndarray) -> np.ndarray:
        """The lanes' states at step 0. A given start does not move with the parameters."""
        state, layout, size = self.usual_start(lanes), self.loop.layout, self.dynamics.circuit_state.size
        if self.cells is None:
            return state
        values = layout.exact_values(state)
        cells = np.broadcast_to(self.cells, (self.realizations, self.grid.size, size))
        values[:, :size] = cells[np.divmod(lanes // self.lanes_each, self.grid.size)]
        tangents = values[:, self.dynamics.states.size :]
        tangents[:, :size] = 0
        return layout.from_exact_values(values)


def _loop(dynamics: Dynamics, wrt: tuple[bool, ...]) -> Loop:
    return tangent_loop(dynamics.loop, wrt) if any(wrt) else dynamics.loop


def _usual_start(dynamics: Dynamics, wrt: tuple[bool, ...], parameters: list) -> jax.Array:
    return _loop(dynamics, wrt).start(parameters)


@functools.lru_cache(maxsize=256)
def _over_rows(function: Callable[..., Any], dynamics: Dynamics, wrt: tuple[bool, ...]) -> Callable[..., Any]:
    return quick_jit(functools.partial(map_rows, functools.partial(function, dynamics, wrt)))
