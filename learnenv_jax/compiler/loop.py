"""A `Loop`: a step to repeat.

    step(parameters, state, inputs) -> (the next state, terms to add to the running sums)

The terms begin with two counts, of the steps alive and of those guarded, which have no derivative.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ..tracing import tracing_apart
from .layout import LoopState, StateLayout
from .packing import Packing
from .program import Program, UnsupportedError
from .scalarize import scalarize

TERM_COUNTS = 2


class Feed(NamedTuple):
    """Where a step's inputs come from, in their order.

    Attributes:
        played: how many columns of a recorded demand.
        streams: how many normals from each stream of noise.
        retraced: for an adjoint, the loop whose states and inputs it is fed, last step first.
    """

    played: int = 0
    streams: tuple[int, ...] = ()
    retraced: "Loop | None" = None

    @property
    def size(self) -> int:
        return self.played + sum(self.streams) + (self.retraced.trail_size if self.retraced else 0)


class Loop:
    """It holds no parameter values but `example`, on which kernels are tried.

    `start(parameters)` gives the state vector at step 0. `warn` is called when the loop is differentiated.
    """

    def __init__(
        self,
        step: Callable[[list[Array], LoopState, Array], tuple[LoopState, Array]],
        start: Callable[[list[Array]], Array],
        example: list[np.ndarray],
        layout: StateLayout,
        feed: Feed,
        warn: Callable[[Sequence[bool], int], None] = lambda wrt, order: None,
    ) -> None:
        self.start, self.example, self.layout, self.feed, self.warn = start, example, layout, feed, warn
        self.dtype, self.state_size = layout.dtype, layout.size
        self.trail_size = layout.size + feed.size
        self._fixed = [jax.ShapeDtypeStruct(leaf.shape, self.dtype) for leaf in example]
        self._varying = [jax.ShapeDtypeStruct((size,), self.dtype) for size in (layout.size, feed.size)]
        with tracing_apart(self.dtype):
            self.traced, results = jax.make_jaxpr(step, return_shape=True)(
                self._fixed, layout.example, self._varying[1]
            )
        self.result_structure: Any = jax.tree.structure(results)
        self.term_count = results[1].size
        read = {id(atom) for eqn in self.traced.eqns for atom in eqn.invars} | set(map(id, self.traced.jaxpr.outvars))
        self._read = [id(var) in read for var in self.traced.jaxpr.invars[: len(example)]]
        self._packing = Packing(list(itertools.compress(example, self._read)), self.dtype)

    def named_step(self, parameters: Sequence[Any], state: LoopState, inputs: Array) -> tuple[LoopState, Array]:
        flat_results = jaxpr_as_fun(self.traced)(*parameters, *jax.tree.leaves(state), inputs)
        return self.result_structure.unflatten(flat_results)

    def step(self, parameters: Sequence[Array | np.ndarray], state: Array, inputs: Array) -> list[Array]:
        """The step on a state vector, as back ends take it."""
        new, terms = self.named_step(parameters, self.layout.unpack(state), inputs)
        return [self.layout.pack(new), terms]

    def split_tangent_sums(self, sums: Array) -> tuple[Array, Array]:
        """The sums of this loop's tangent loop as those of its own terms, and their tangents in the same layout."""
        values, tangents = jnp.split(sums, [self.term_count], axis=-1)
        counts = jnp.zeros_like(values[..., :TERM_COUNTS])
        return values, jnp.concatenate([counts, tangents], axis=-1)

    def step_as_written(self, constants: Array, state: Array, inputs: Array) -> list[Array]:
        """For a loop without a program, whose constants are the parameters that the step reads."""
        given = iter(self._packing.unpack(constants))
        return self.step(
            [next(given) if on else x for x, on in zip(self.example, self._read, strict=True)], state, inputs
        )

    def _pack(self, parameters: list[Array]) -> Array:
        return self._packing.pack(list(itertools.compress(parameters, self._read)))

    @functools.cached_property
    def _compiled(self) -> tuple[Any, Program | None, str]:
        try:
            with tracing_apart(self.dtype):
                return *scalarize(self.step, self._fixed, self._varying, self.dtype), ""
        except UnsupportedError as reason:
            return self._pack, None, str(reason)

    @property
    def program(self) -> Program | None:
        """The step in scalars, unless something stands in the way."""
        return self._compiled[1]

    def require_program(self) -> Program:
        if self.program is None:
            raise UnsupportedError(self._compiled[2])
        return self.program

    def constants(self, parameters: Sequence[Array]) -> Array:
        """Everything that a step needs and that stays fixed."""
        return self._compiled[0](list(parameters))

    def as_written(self) -> "Loop":
        """The same loop with no program, so that the scan runs the models' own array code."""
        plain = copy.copy(self)
        plain._compiled = self._pack, None, "it was set aside"
        return plain
