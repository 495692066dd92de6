"""The derivatives of a `Loop` are loops too, so every back end runs them.

Both are taken of the array code, which keeps a model's own derivative rules. `wrt` has one flag a parameter.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .compensation import compensated
from .jaxprs import dependents, split_invariants
from .layout import LoopState
from .loop import TERM_COUNTS, Feed, Loop
from .packing import Packing


def of_chosen(function: Callable[..., Any], values: Sequence[Any], chosen: Sequence[bool]) -> tuple[Any, list]:
    """`function(values, ...)` as a function of the chosen values alone, and those values."""

    def partial(moving: Sequence[Any], *others: Any) -> Any:
        supply = iter(moving)
        merged = [next(supply) if is_chosen else value for value, is_chosen in zip(values, chosen, strict=True)]
        return function(merged, *others)

    return partial, list(itertools.compress(values, chosen))


@functools.lru_cache(maxsize=64)
def tangent_loop(loop: Loop, wrt: tuple[bool, ...]) -> Loop:
    """Carries one tangent forward. It follows the primals among the parameters, the values and the terms."""
    num_parameters = len(wrt)
    num_values = len(loop.layout.shapes)

    def step(parameters: list[Array], state: LoopState, inputs: Array) -> tuple[LoopState, Array]:
        values, tangents = state.values[:num_values], state.values[num_values:]
        remainders, tangent_remainders = state.remainders[:num_values], state.remainders[num_values:]

        def primal_step(parameters: list[Array], values: list[Array]) -> tuple[tuple, LoopState]:
            new, terms = loop.marked.named_step(parameters, LoopState(state.alive, values, remainders), inputs)
            return (new.values, terms), new

        def tangent_step(tangents: list[Array]) -> tuple[list[Array], tuple[LoopState, Array]]:
            function, chosen = of_chosen(primal_step, parameters[:num_parameters], wrt)
            directions = parameters[num_parameters:], tangents
            (_, terms), (new_tangents, term_tangents), new = jax.jvp(function, (chosen, values), directions, True)
            return new_tangents, (new, jnp.concatenate([terms, term_tangents[TERM_COUNTS:]]))

        tangents, tangent_remainders, (new, terms) = compensated(tangent_step, tangents, tangent_remainders)
        return LoopState(new.alive, new.values + tangents, new.remainders + tangent_remainders), terms

    def start(parameters: list[Array]) -> Array:
        function, chosen = of_chosen(loop.start, parameters[:num_parameters], wrt)
        return loop.layout.join_tangent(*jax.jvp(function, (chosen,), (parameters[num_parameters:],)))

    def warn(_loop: Loop, _wrt: Sequence[bool], order: int) -> None:
        loop.warn(wrt, order + 1)

    # Scaling a parameter keeps its symmetries, and so its derivative's meaning.
    example = loop.example + [
        np.where(leaf == 0, np.ones_like(leaf), leaf) for leaf in itertools.compress(loop.example, wrt)
    ]
    return Loop(step, start, example, loop.layout.with_tangent(), loop.feed, warn)


class Adjoint(NamedTuple):
    """A loop that carries the cotangent of the state back in time, and takes that of the sums as a last parameter.

    Its terms are the cotangent of `invariants(parameters)`: what the step takes from the parameters in `wrt`,
    after all the work that needs doing only once.
    """

    loop: Loop
    invariants: Callable[[Sequence[Array]], Array]


@functools.lru_cache(maxsize=64)
def adjoint_loop(loop: Loop, wrt: tuple[bool, ...]) -> Adjoint:
    once, every_step, invariant_vars, early_eqns = split_invariants(loop.marked.traced, len(wrt))
    moving_vars = dependents(early_eqns, itertools.compress(loop.marked.traced.jaxpr.invars, wrt))
    moving = [var in moving_vars and var.aval.dtype.kind == "f" for var in invariant_vars]

    def invariants(parameters: Sequence[Array]) -> Array:
        chosen = list(itertools.compress(once(*parameters), moving))
        return Packing(chosen, loop.dtype).pack(chosen)

    def step(parameters: list[Array], cotangent: LoopState, saved: Array) -> tuple[LoopState, Array]:
        *parameters, terms_cotangent = parameters
        saved_values, inputs = jnp.split(saved, [loop.layout.num_values])
        state = loop.layout.from_values(saved_values)

        def forward_step(invariants: list[Array], values: list[Array]) -> tuple[list[Array], Array]:
            flat_results = every_step(*invariants, *jax.tree.leaves(state._replace(values=values)), inputs)
            new, terms = loop.result_structure.unflatten(flat_results)
            return new.values, terms

        def backward_step(cotangents: list[Array]) -> tuple[list[Array], list[Array]]:
            function, chosen = of_chosen(forward_step, once(*parameters), moving)
            _, vjp = jax.vjp(function, chosen, state.values)
            for_invariants, for_values = vjp((cotangents, terms_cotangent))
            return for_values, for_invariants

        values, remainders, for_invariants = compensated(backward_step, cotangent.values, cotangent.remainders)
        terms = [jnp.zeros(TERM_COUNTS, loop.dtype), *for_invariants]
        return LoopState(jnp.zeros_like(cotangent.alive), values, remainders), Packing(terms, loop.dtype).pack(terms)

    def start(_: list[Array]) -> Array:
        return loop.layout.only_values(jnp.ones(loop.state_size, loop.dtype))

    example = [*loop.example, np.linspace(0, 1, loop.term_count, dtype=loop.dtype)]
    return Adjoint(Loop(step, start, example, loop.layout, Feed(retraced=loop)), invariants)
