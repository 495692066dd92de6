"""A system's rates and their Jacobian at many points of a grid, in float64, with no noise in the demand."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ..compiler.digest import callbacks, digest
from ..compiler.packing import Packing
from ..support.tracing import host_device, quick_jit, running_on, tracing_apart
from ..support.tracing_models import trace_afresh, tracing_as_it_is_now
from .equations import Equations
from .system import System

FLOAT64 = np.dtype("float64")
# Functions are compiled once, for as many points as hold about so many entries of Jacobians.
MAX_POINTS_A_CALL, ENTRIES_A_CALL = 64, 2**16


class FlatSystem(NamedTuple):
    """A system at one point, on one vector: the circuit's values, and then the environment's if those are included.

    Without them the demand stays at its mean.
    """

    system: System
    includes_environment: bool

    def first_states(self) -> tuple:
        circuit, environment, _ = self.system
        return circuit.init(environment.mean_demand()), *([environment.init()] if self.includes_environment else [])

    def equations(self) -> list[Equations]:
        return [
            Equations(model, state, FLOAT64) for model, state in zip(self.system, self.first_states(), strict=False)
        ]

    def packing(self) -> Packing:
        return Packing(self.first_states(), FLOAT64)

    def parts(self, values: Array) -> list[Array]:
        return jnp.split(values, np.cumsum([it.packing.size for it in self.equations()[:-1]], dtype=int))

    def drives(self, values: Array) -> list[Array]:
        """D, and then P if the environment is included."""
        (circuit, environment, _), states = self.system, self.packing().unpack(values)
        if not self.includes_environment:
            return [jnp.asarray(environment.mean_demand(), FLOAT64)]
        return [environment.demand(states[1]), circuit.production(states[0])]

    def rates(self, values: Array) -> Array:
        by_model = zip(self.equations(), self.parts(values), self.drives(values), strict=True)
        return jnp.concatenate([equations.rates(part, drive) for equations, part, drive in by_model])


class OverPoints:
    """A system at each of `count` points. `columns` holds the parameters that vary, with one row a point."""

    def __init__(
        self, system: System, columns: Mapping[str, np.ndarray], count: int, *, includes_environment: bool
    ) -> None:
        self.system, self.count, self.includes_environment = system, count, includes_environment
        self.leaves = [np.asarray(leaf, FLOAT64) for leaf in jax.tree.leaves(system)]
        paths = [name and system.find(name).path for name in system.leaf_names()]
        self.columns = {
            paths.index(system.find(name).path): np.asarray(column, FLOAT64) for name, column in columns.items()
        }

    def compiled(self, function: Callable[..., Any], *examples: np.ndarray) -> Callable[..., list[np.ndarray]]:
        """`function(flat_system, *arguments)` at every point. Its arguments and results have one row a point."""
        structure = jax.tree.structure(self.system)

        def at_one_point(leaves: list[Array], *arguments: Array) -> tuple[Any, None]:
            system = structure.unflatten(leaves).in_continuous_time().informed()
            return function(FlatSystem(system, self.includes_environment), *arguments), None

        types = [jax.ShapeDtypeStruct(example.shape[1:], FLOAT64) for example in examples]
        with tracing_apart(FLOAT64), tracing_as_it_is_now(self.system.is_all_built_in()):
            traced, _ = trace_afresh(at_one_point, self.leaves, *types)
        axes = (*(0 if index in self.columns else None for index in range(len(self.leaves))), *[0] * len(examples))
        mapped = _over_points(traced, axes)
        largest = max(1, *(result.size for result in traced.out_avals))
        return functools.partial(self._evaluate, mapped, int(np.clip(ENTRIES_A_CALL // largest, 1, MAX_POINTS_A_CALL)))

    def _evaluate(self, mapped: Callable[..., Any], points_a_call: int, *arguments: np.ndarray) -> list[np.ndarray]:
        parts = []
        with running_on(host_device(), FLOAT64):
            for first in range(0, self.count, points_a_call):
                rows = np.minimum(first + np.arange(points_a_call if self.count > 1 else 1), self.count - 1)
                leaves = [self.columns[it][rows] if it in self.columns else leaf for it, leaf in enumerate(self.leaves)]
                parts.append(mapped(rows, *leaves, *(argument[rows] for argument in arguments)))
        return [np.concatenate(pieces)[: self.count] for pieces in zip(*parts, strict=True)]


class Linearization(OverPoints):
    """With the rates and their Jacobian.

    Attributes:
        first, lowest: the usual start and the floors, as [point][value].
    """

    def __init__(
        self, system: System, columns: Mapping[str, np.ndarray], count: int, *, includes_environment: bool
    ) -> None:
        super().__init__(system, columns, count, includes_environment=includes_environment)
        self.first, self.lowest = self.compiled(_start_and_floors)()
        self.rates_and_slopes = self.compiled(_rates_and_slopes, self.first)


@cachetools.cached(
    cachetools.LRUCache(64), key=lambda traced, axes: (digest([traced]), callbacks(traced), axes), lock=threading.Lock()
)
def _over_points(traced: Any, axes: tuple) -> Callable[..., Any]:
    """Its first argument only says how many points there are."""
    return quick_jit(jax.vmap(lambda _, *arguments: jaxpr_as_fun(traced)(*arguments), (0, *axes)))


def _start_and_floors(flat: FlatSystem) -> tuple[Array, Array]:
    return flat.packing().pack(flat.first_states()), jnp.concatenate([it.lowest() for it in flat.equations()])


def _rates_and_slopes(flat: FlatSystem, values: Array) -> tuple[Array, Array]:
    slopes, rates = jax.jacfwd(lambda point: (flat.rates(point),) * 2, has_aux=True)(values)
    return rates, jnp.where(jnp.isfinite(slopes), slopes, 0)
