"""Marks the derivatives that a discontinuity spoils.

A derivative along a path holds the moment of each switch fixed. That is right where the two sides of a `where` meet,
and wrong where they do not and the parameter moves that moment. So each of a step's decisions is probed once, on both
sides of its threshold. When one that makes the model jump changes its outcome in a run, the tangent of its margin
turns those of the results that jump into NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiler.decisions import Decisions, decisions_of
from ..compiler.layout import LoopState
from ..compiler.loop import Loop
from ..support.ops import no_derivative
from ..support.tracing import host_device, outside_any_trace, quick_jit, running_on, tracing_apart
from .traced_system import TracedSystem

# Each variable and each input is moved by this many distances, which reach so many e-folds from the first state.
NUM_DISTANCES, REACH = 48, (0.1, 16.0)
LOUDEST_NOISE = 8
CROSSINGS_A_DECISION, BISECTIONS = 8, 60
# A difference across a threshold is a jump if it is this share of the change along the whole path, and if it is not
# much larger across a gap that is so many times wider.
SMALLEST_JUMP, WIDER = 1e-4, 256


class Paths(NamedTuple):
    """Straight paths along one coordinate each, one row a path. The coordinates are the values and then the inputs."""

    parameters: list[Array]
    start: Array
    coordinate: Array
    end: Array

    def at(self, position: Array) -> Array:
        """The point of one path at which its coordinate has this value."""
        return self.start.at[self.coordinate].set(position)


def with_marks(traced: TracedSystem, probed: Loop, loop: Loop) -> Loop:
    """The loop to differentiate: the same one if nothing jumps in `probed`, which is that of `traced`."""
    if traced.traits.has_inner_loop:  # Its solver marks every derivative.
        return loop
    if not any(traced.by_user) and not traced.terms.unpack(np.zeros(traced.terms.size)).smooth:
        return loop
    jumps = outside_any_trace(functools.partial(_find_jumps, traced, probed))
    if not jumps.any():
        return loop
    step = functools.partial(_marked_step, traced, loop, jumps)
    return Loop(step, loop.start, loop.example, loop.layout, loop.feed)


def _decisions(traced: TracedSystem, parameters: list[Array], values: list[Array], inputs: Array) -> Decisions:
    arguments = [*values, jnp.ones((), traced.dtype), *parameters, inputs]
    moving = [True] * len(values) + [False] * (1 + len(parameters)) + [True]
    return decisions_of(traced.traced_step, arguments, moving, traced.dtype)


def _without_noise(traced: TracedSystem, inputs: Array) -> Array:
    return inputs.at[traced.feed.played :].set(0)


def _marked_step(
    traced: TracedSystem, loop: Loop, jumps: np.ndarray, parameters: list[Array], state: LoopState, inputs: Array
) -> tuple[LoopState, Array]:
    new, terms = loop.named_step(parameters, state, inputs)
    now = _decisions(traced, parameters, state.values, inputs)
    then = _decisions(traced, *lax.stop_gradient((parameters, new.values, _without_noise(traced, inputs))))
    by_decision = no_derivative(jnp.where(now.outcomes != then.outcomes, now.margins, 0))

    patterns, pattern_of_result = np.unique(jumps.T, axis=0, return_inverse=True)
    by_pattern = jnp.stack([by_decision[np.flatnonzero(pattern)].sum() for pattern in patterns])
    of_values, of_terms = jnp.split(by_pattern[pattern_of_result.ravel()], [traced.states.size])
    marks = jax.tree.leaves(traced.states.unpack(of_values))
    return new._replace(values=[value + mark for value, mark in zip(new.values, marks, strict=True)]), terms + of_terms


def _find_jumps(traced: TracedSystem, loop: Loop) -> np.ndarray:
    """For each decision, which of the values and then of the terms jump when its outcome changes."""
    with tracing_apart(traced.dtype):
        inputs = np.zeros(traced.feed.size, traced.dtype)
        decide = functools.partial(_decisions, traced)
        count = jax.eval_shape(decide, loop.example, loop.layout.example.values, inputs).outcomes.size
    if not count:
        return np.zeros((0, traced.states.size + traced.terms.size), bool)
    with running_on(host_device(), traced.dtype):
        jumps = np.array(quick_jit(functools.partial(_probe, traced, loop))(loop.example))

    places = traced.terms.unpack(traced.states.size + np.arange(traced.terms.size))
    # ΔP may be taken by either of two formulas, which differ by rounding. It truly jumps only where P does.
    jumps[:, places.change] = jumps[:, places.error]
    jumps[:, np.hstack(jax.tree.leaves((places.alive, places.guarded, places.spread, places.jumping)))] = False
    for unreported in jax.tree.leaves((places.step_check, places.controls)):
        jumps[:, unreported] = False
    return jumps


def _probe(traced: TracedSystem, loop: Loop, example: list[Array]) -> Array:
    def decisions(path: Paths, position: Array) -> Decisions:
        values, inputs = jnp.split(path.at(position), [traced.states.size])
        return _decisions(traced, path.parameters, loop.layout.from_values(values).values, inputs)

    def outcomes(path: Paths, position: Array) -> Array:
        return decisions(path, position).outcomes

    paths = _scattered_paths(traced, loop, example)
    ends = jnp.stack([jnp.take_along_axis(paths.start, paths.coordinate[:, None], 1)[:, 0], paths.end])
    at_start, at_end = jax.vmap(jax.vmap(outcomes), (None, 0))(paths, ends)
    crosses = (at_start != at_end) & jnp.isfinite(at_start + at_end)

    def across(decision: Array, number: Array) -> tuple[Array, Array]:
        """What jumps, and whether the margin itself does, so that another decision is the cause."""
        path = jax.tree.map(lambda rows: rows[number], paths)

        def halve(_: Array, gap: Array) -> Array:
            middle = gap.mean()
            is_before = outcomes(path, middle)[decision] == at_start[number, decision]
            return jnp.where(is_before, gap.at[0].set(middle), gap.at[1].set(middle))

        positions = _around(lax.fori_loop(0, BISECTIONS, halve, ends[:, number]), ends[:, number])
        margins = jax.vmap(jax.vmap(lambda position: decisions(path, position).margins[decision]))(positions)
        narrow, wide, whole = jnp.abs(margins[:, 1] - margins[:, 0])
        return _jumps_across(traced, loop, path, positions), (narrow > SMALLEST_JUMP * whole) & (wide < 2 * narrow)

    def of_decision(decision: Array, crosses: Array) -> Array:
        # The paths are in the order of their lengths, and the short ones show the most.
        ranks = np.linspace(0, 1, CROSSINGS_A_DECISION) ** 2 * (crosses.sum() - 1)
        chosen = (jnp.cumsum(crosses) > ranks[:, None]).argmax(axis=1)
        jumps, is_pushed = jax.vmap(across, (None, 0))(decision, chosen)
        # Of a decision that no path has changed by itself nothing is known, so it counts as a jump.
        return (jumps & ~is_pushed[:, None]).any(axis=0) | ~crosses.any() | is_pushed.all()

    return jax.vmap(of_decision)(jnp.arange(crosses.shape[1]), crosses.T)


def _around(gap: Array, ends: Array) -> Array:
    """The two sides of a narrow gap in a path, those of a wider one, and the path's ends."""
    sides = np.array([-1, 1], gap.dtype)
    half_width = jnp.abs(gap[1] - gap[0]) + 8 * np.finfo(gap.dtype).eps * jnp.abs(gap[0])
    return jnp.stack([gap.mean() + half_width * sides, gap.mean() + WIDER * half_width * sides, ends])


def _jumps_across(traced: TracedSystem, loop: Loop, path: Paths, positions: Array) -> Array:
    """Which values and terms differ on the two sides of the narrow gap."""
    results, roundings = jax.vmap(jax.vmap(lambda position: _two_steps(traced, loop, path, position)))(positions)
    narrow, wide, whole = jnp.abs(results[:, 1] - results[:, 0])
    smallest = SMALLEST_JUMP * (jnp.nan_to_num(whole) + jnp.abs(results[0, 0])) + roundings[0].sum(axis=0)
    jumps = (narrow > smallest) & ~(wide > 2 * narrow)
    of_values, of_first_terms, of_second_terms = jnp.split(jumps, np.cumsum([traced.states.size, traced.terms.size]))
    return jnp.concatenate([of_values, of_first_terms | of_second_terms])


def _two_steps(traced: TracedSystem, loop: Loop, path: Paths, position: Array) -> tuple[Array, Array]:
    """The values' change and each step's terms, and how far rounding may have moved those.

    A phase that wraps round jumps in one step, and is the same on both sides after the next.
    """
    layout, eps = loop.layout, np.finfo(traced.dtype).eps
    values, inputs = jnp.split(path.at(position), [traced.states.size])
    first = layout.pack(layout.from_values(values))
    both_inputs = jnp.stack([inputs, _without_noise(traced, inputs)])
    step: Any = functools.partial(loop.step, path.parameters)
    last, terms = lax.scan(step, first, both_inputs)
    remainders = jnp.zeros_like(values).at[layout.compensated_rows].set(last[layout.remainders])
    roundings = jnp.where(remainders == 0, 4 * eps * jnp.abs(last[layout.values]), 0)
    change = (last[layout.values] - values) + remainders
    return jnp.concatenate([change, terms.ravel()]), jnp.concatenate([roundings, jnp.zeros(terms.size, traced.dtype)])


def _scattered_paths(traced: TracedSystem, loop: Loop, example: list[Array]) -> Paths:
    """The parameters vary too, so that a jump whose size happens to be zero in the example still shows."""
    random, feed, dtype = np.random.default_rng(0), traced.feed, traced.dtype
    num_values, size = traced.states.size, traced.states.size + feed.size
    count = NUM_DISTANCES * size
    reach = np.repeat(np.geomspace(*REACH, NUM_DISTANCES), size)[:, None]
    first = loop.start(example)[loop.layout.values]
    usual = jnp.concatenate([first, first[num_values - feed.played :]])  # A record is its environment's state.

    def points(reach: np.ndarray) -> Array:
        shifts = reach * random.uniform(-1, 1, (count, len(usual)))
        signs = np.where(random.uniform(size=shifts.shape) < reach / 20, -1, 1)
        values = jnp.where(usual == 0, np.sinh(shifts).astype(dtype), usual * (signs * np.exp(shifts)).astype(dtype))
        noise = LOUDEST_NOISE * random.uniform(-1, 1, (count, sum(feed.streams))) * np.minimum(reach, 1)
        return jnp.concatenate([values, noise.astype(dtype)], axis=1)

    def varied(leaf: Array) -> Array:
        factors = random.uniform(0.8, 1, (count, *[1] * leaf.ndim)).astype(dtype)
        return factors * jnp.where(jnp.all(leaf == 0), 0.1, leaf)

    # Every other start is the first state itself, in which a flag or a count is exact.
    is_exact = (np.arange(count) // size % 2 == 0)[:, None] & (np.arange(size) < len(usual))
    start = jnp.where(is_exact, jnp.pad(usual, (0, size - len(usual))), points(np.minimum(reach, 1)))
    coordinate = np.tile(np.arange(size), NUM_DISTANCES)
    parameters = [*map(varied, example[:-1]), jnp.full(count, example[-1])]
    return Paths(parameters, start, jnp.asarray(coordinate), points(reach)[np.arange(count), coordinate])
