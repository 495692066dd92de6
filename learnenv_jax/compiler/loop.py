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

from ..support.tracing import tracing_apart
from .jaxprs import variables
from .layout import LoopState, StateLayout
from .optimize import regroup_short_sums
from .packing import Packing
from .program import Program, UnsupportedError
from .scalarize import scalarize
from .set_up import SetUp

TERM_COUNTS = 2
# The bits of a whole number that one input carries.
EXACT_BITS = 24


class Feed(NamedTuple):
    """Where a step's inputs come from, in their order.

    Attributes:
        played: how many columns of a recorded demand.
        streams: how many of the environment's normals, of the circuit's, of random whole numbers, and of the two
            parts of the step's number, the low one first. Those at the end may be left out.
        retraced: for an adjoint, the loop whose states and inputs it is fed, last step first.
    """

    played: int = 0
    streams: tuple[int, ...] = ()
    retraced: "Loop | None" = None

    @property
    def size(self) -> int:
        """How many inputs a step takes."""
        saved = self.retraced.saved_size if self.retraced else 0
        return self.played + sum(self.streams) + saved

    def with_step_number(self) -> "Feed":
        return self._replace(streams=(*(*self.streams, 0)[:3], 2))


class _Compiled(NamedTuple):
    """A set-up, and either the program that reads its results or why there is none."""

    set_up: SetUp
    program: Program | None
    obstacle: str = ""


def _never_warn(loop: "Loop", wrt: Sequence[bool], order: int) -> None:
    pass


class Loop:
    """A step, traced once, with all that a back end must know to repeat it.

    Args:
        step: as at the top of this module.
        start: `start(parameters)` gives the state vector at step 0.
        example: values for the parameters, on which kernels are tried. The loop holds no others.
        warn: `warn(loop, wrt, order)` is called when the loop is differentiated, with a flag for each parameter.
        mark: `mark(loop)` gives the loop `marked`.

    Attributes:
        traced: the step's jaxpr.
        saved_rows: what reverse mode saves of each step, among the state's rows and the inputs that follow them.
            Remainders are left out, since a slope does not feel a last digit.
    """

    def __init__(
        self,
        step: Callable[[list[Array], LoopState, Array], tuple[LoopState, Array]],
        start: Callable[[list[Array]], Array],
        example: list[np.ndarray],
        layout: StateLayout,
        feed: Feed,
        warn: Callable[["Loop", Sequence[bool], int], None] = _never_warn,
        mark: Callable[["Loop"], "Loop"] = lambda loop: loop,
    ) -> None:
        self.start = start
        self.example = example
        self.layout = layout
        self.feed = feed
        self.warn = functools.partial(warn, self)
        self._mark = mark
        self.dtype = layout.dtype
        self.state_size = layout.size
        self.saved_rows = [*range(layout.size)[layout.values], *range(layout.size, layout.size + feed.size)]
        self.saved_size = len(self.saved_rows)

        self._parameter_types = [jax.ShapeDtypeStruct(leaf.shape, self.dtype) for leaf in example]
        self._state_type = jax.ShapeDtypeStruct((layout.size,), self.dtype)
        self._inputs_type = jax.ShapeDtypeStruct((feed.size,), self.dtype)
        with tracing_apart(self.dtype):
            trace = jax.make_jaxpr(step, return_shape=True)
            self.traced, result_types = trace(self._parameter_types, layout.example, self._inputs_type)
        self.result_structure: Any = jax.tree.structure(result_types)
        _, terms_type = result_types
        self.term_count = terms_type.size

        jaxpr = self.traced.jaxpr
        vars_read = set(variables(jaxpr.outvars))
        for eqn in jaxpr.eqns:
            vars_read.update(variables(eqn.invars))
        self._is_read = [var in vars_read for var in jaxpr.invars[: len(example)]]
        self._packing = Packing(list(itertools.compress(example, self._is_read)), self.dtype)

    def named_step(self, parameters: Sequence[Any], state: LoopState, inputs: Array) -> tuple[LoopState, Array]:
        """The step as it was given, on a `LoopState`."""
        flat_results = jaxpr_as_fun(self.traced)(*parameters, *jax.tree.leaves(state), inputs)
        return self.result_structure.unflatten(flat_results)

    def step(self, parameters: Sequence[Array | np.ndarray], state: Array, inputs: Array) -> list[Array]:
        """The step on a state vector, as back ends take it."""
        new, terms = self.named_step(parameters, self.layout.unpack(state), inputs)
        return [self.layout.pack(new), terms]

    @functools.cached_property
    def marked(self) -> "Loop":
        """The loop to differentiate. It has the same values, and NaN for the derivatives that do not exist."""
        return self._mark(self)

    def split_tangent_sums(self, sums: Array) -> tuple[Array, Array]:
        """The sums of this loop's tangent loop as those of its own terms, and their tangents in the same layout."""
        values, tangents = jnp.split(sums, [self.term_count], axis=-1)
        counts = jnp.zeros_like(values[..., :TERM_COUNTS])
        return values, jnp.concatenate([counts, tangents], axis=-1)

    def step_as_written(self, constants: Array, state: Array, inputs: Array) -> list[Array]:
        """For a loop without a program, whose constants are the parameters that the step reads."""
        unpacked = iter(self._packing.unpack(constants))
        parameters = [
            next(unpacked) if is_read else placeholder
            for placeholder, is_read in zip(self.example, self._is_read, strict=True)
        ]
        return self.step(parameters, state, inputs)

    def _without_program(self, obstacle: str) -> _Compiled:
        def pack_those_read(parameters: list[Array]) -> Array:
            return self._packing.pack(list(itertools.compress(parameters, self._is_read)))

        with tracing_apart(self.dtype):
            set_up = SetUp(jax.make_jaxpr(pack_those_read)(self._parameter_types))
        return _Compiled(set_up, None, obstacle)

    def _compile(self, *, unroll_products: bool) -> _Compiled:
        varying = [self._state_type, self._inputs_type]
        try:
            with tracing_apart(self.dtype):
                set_up, program = scalarize(
                    self.step, self._parameter_types, varying, self.dtype, unroll_products=unroll_products
                )
        except UnsupportedError as obstacle:
            return self._without_program(str(obstacle))
        return _Compiled(set_up, regroup_short_sums(program))

    @functools.cached_property
    def _compiled(self) -> _Compiled:
        return self._compile(unroll_products=False)

    @property
    def set_up(self) -> SetUp:
        return self._compiled.set_up

    @property
    def has_matrices(self) -> bool:
        """Whether it is so wide that its program multiplies by whole matrices."""
        return self.set_up.num_matrices > 0

    @property
    def has_inner_loop(self) -> bool:
        return self.program is not None and self.program.has_inner_loop()

    @property
    def program(self) -> Program | None:
        """The step in scalars, unless something stands in the way."""
        return self._compiled.program

    def require_program(self) -> Program:
        """The program, or an `UnsupportedError` that says why there is none."""
        if self.program is None:
            raise UnsupportedError(self._compiled.obstacle)
        return self.program

    def constants(self, parameters: Sequence[Array]) -> Array:
        """Everything that a step needs and that stays fixed, but for its matrices, as one vector."""
        return self.set_up.constants(parameters)

    @functools.cached_property
    def as_written(self) -> "Loop":
        """The same loop with no program, so that the scan runs the models' own array code."""
        return self._compiled_as(self._without_program("it was set aside"))

    @functools.cached_property
    def unrolled(self) -> "Loop":
        """The same loop with every product written out, and so with no matrices."""
        return self._compiled_as(self._compile(unroll_products=True)) if self.has_matrices else self

    def _compiled_as(self, compiled: _Compiled) -> "Loop":
        twin = copy.copy(self)
        twin._compiled = compiled
        return twin
