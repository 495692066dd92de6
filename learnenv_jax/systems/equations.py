"""One model's rate equations and noise on a flat vector, as solvers and the theory take them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..circuits.base import Circuit
from ..circuits.reaction import Network, as_network
from ..compiler.packing import Packing
from ..environments.base import call_with_production
from ..errors import InputError
from ..model import Scalar, definer
from ..support.checks import brief, is_traced
from ..support.ops import maximum, root


class Equations:
    """Each method takes the model's values, and its drive: the demand for a circuit, and P for an environment.

    Args:
        state: any state of the model, for its form.
        noise_of_reactions: whether the noise is that of Langevin's equation, in place of the model's `diffusion`.
    """

    def __init__(self, model: Any, state: Any, dtype: Any, *, noise_of_reactions: bool = False) -> None:
        self.model, self.packing, self.noise_of_reactions = model, Packing(state, np.dtype(dtype)), noise_of_reactions
        self.floors = self.packing.structure.flatten_up_to(model._floors(state))

    def rates(self, values: Array, drive: Array) -> Array:
        rates = self._call(self.model.rates, values, drive)
        try:
            leaves = self.packing.structure.flatten_up_to(rates)
            fits = all(np.shape(leaf) == shape or _is_zero(leaf) for leaf, shape in self._with_shapes(leaves))
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"{type(self.model).__name__}.rates returns {Packing(rates, self.packing.dtype)}, but its init gives "
                f"{self.packing}: return one rate for each variable, in the structure and shapes of the state."
            )
        return self.packing.pack([jnp.broadcast_to(leaf, shape) for leaf, shape in self._with_shapes(leaves)])

    def guarded_rates(self, values: Array, drive: Array, dt: Scalar) -> tuple[Array, Any]:
        """The rates for an explicit step, and whether the model has held them back."""
        is_guarded = False
        if isinstance(self.model, Circuit):
            drive, is_guarded = self.model._guarded(self.packing.unpack(values), drive, dt)
        return self.rates(values, drive), is_guarded

    def network(self, values: Array, drive: Array) -> Network:
        return as_network(self.model.reactions(self.packing.unpack(values), drive), self.packing)

    @property
    def copies(self) -> Scalar:
        """The molecules in a unit of the state."""
        copies = getattr(self.model, "copies", None)
        return 1.0 if copies is None else copies

    @property
    def has_floors(self) -> bool:
        return any(floor is not None for floor in self.floors)

    def lowest(self) -> Array:
        """The floors as a vector, with -∞ where there is none."""
        if self.floors[0] is not None and np.ndim(self.floors[0]) == 0 and len(set(map(id, self.floors))) == 1:
            return jnp.full(self.packing.size, self.floors[0], self.packing.dtype)
        floors = [-np.inf if floor is None else floor for floor in self.floors]
        return self.packing.pack([jnp.broadcast_to(floor, shape) for floor, shape in self._with_shapes(floors)])

    def bounded_change(self, values: Array, change: Array) -> Array:
        """`change`, but for what would take a variable below its floor."""
        if all(floor is not None for floor in self.floors):
            return maximum(change, self.lowest() - values)
        parts = zip(self._leaves(values), self._leaves(change), self.floors, strict=True)
        return self.packing.pack([part if floor is None else maximum(part, floor - it) for it, part, floor in parts])

    def moved(self, state: Any, change: Array) -> Any:
        """`state + change`, in the form whose rounding the compiler corrects."""
        moved = []
        for leaf, part, floor in zip(jax.tree.leaves(state), self._leaves(change), self.floors, strict=True):
            moved.append(leaf + part if floor is None else maximum(leaf + part, jnp.asarray(floor, leaf.dtype)))
        return self.packing.structure.unflatten(moved)

    def noise_count(self, values: Array, drive: Array) -> int:
        """How many normals `noise` takes."""
        if self.noise_of_reactions:
            return len(self.network(values, drive).rates)
        own, shared = self._amplitudes(values, drive)
        return sum(part.size for part in own.values()) + max((part.shape[-1] for part in shared.values()), default=0)

    def noise(self, values: Array, drive: Array, normals: Array) -> Array:
        """What these normals do to the values in one unit of time."""
        if self.noise_of_reactions:
            rates, changes, _ = self.network(values, drive)
            return (root(jnp.abs(rates) / self.copies) * normals) @ changes.astype(values.dtype)
        own, shared = self._amplitudes(values, drive)
        *own_normals, shared_normals = jnp.split(normals, np.cumsum([part.size for part in own.values()], dtype=int))
        kicks = {index: part @ shared_normals[: part.shape[-1]] for index, part in shared.items()}
        kicks |= {index: own[index] * it.reshape(own[index].shape) for index, it in zip(own, own_normals, strict=True)}
        return self.packing.pack([kicks.get(index, np.zeros(shape)) for index, shape in enumerate(self.packing.shapes)])

    def _amplitudes(self, values: Array, drive: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        """By the position of an array in the state: those of noise of its own, and those of shared sources."""
        given = self._call(self.model.diffusion, values, drive) if definer(self.model, "diffusion") else None
        own: dict[int, Array] = {}
        shared: dict[int, Array] = {}
        if given is None:
            return own, shared
        no_noise = self.packing.structure.unflatten([0.0] * len(self.floors))
        if isinstance(no_noise, Mapping) and isinstance(given, Mapping):
            given = {**no_noise, **given}
        try:
            for index, (leaf, shape) in enumerate(self._with_shapes(self.packing.structure.flatten_up_to(given))):
                if leaf is None or _is_zero(leaf):
                    continue
                amplitude = jnp.asarray(leaf, values.dtype)
                if amplitude.ndim == len(shape) + 1:
                    shared[index] = jnp.broadcast_to(amplitude, (*shape, amplitude.shape[-1]))
                else:
                    own[index] = jnp.broadcast_to(amplitude, shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{type(self.model).__name__}.diffusion returns {brief(Packing(given, self.packing.dtype))}, but its "
                f"init gives {self.packing}: return that form, with one more last axis for shared sources of noise."
            ) from None
        return own, shared

    def _call(self, method: Any, values: Array, drive: Array) -> Any:
        state = self.packing.unpack(values)
        return method(state, drive) if isinstance(self.model, Circuit) else call_with_production(method, drive, state)

    def _leaves(self, vector: Array) -> list[Array]:
        return jax.tree.leaves(self.packing.unpack(vector))

    def _with_shapes(self, leaves: list[Any]) -> list[tuple[Any, tuple[int, ...]]]:
        return list(zip(leaves, self.packing.shapes, strict=True))


def _is_zero(leaf: Any) -> bool:
    return not is_traced(leaf) and np.isscalar(leaf) and leaf == 0
