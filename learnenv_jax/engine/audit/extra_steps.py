"""A few more steps of a user's own code, from states that a run has passed, with one thing changed in each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...statistics.averages import Measures
from ..dynamics import Dynamics

# Normals so large that noise of any strength shows in the state.
LOUD = 1e12


class ExtraSteps(NamedTuple):
    """Each is [step][sample]..., for two consecutive steps without noise.

    What holds at only one of the two comes from a switch that happened to fall into it.

    Attributes:
        values, change: the state's values, and how a step changes those of the user's own models.
        change_in_halves: the same over two steps of dt/2, while the other model is held.
        is_discrete: whether a value changes even at dt = 0, so that it counts steps and not time.
        terms, shaken_terms: those of the step, and of one from values that are off by their last digit.
        feels_noise: whether a value moves in proportion to the noise.
    """

    values: Array
    change: Array
    change_in_halves: Array
    is_discrete: Array
    terms: Measures
    shaken_terms: Measures
    feels_noise: Array


def take_extra_steps(dynamics: Dynamics, leaves: list[Array], samples: Array) -> ExtraSteps | None:
    """None for built-in models, which judge their own steps, and for jumps, which are exact."""
    if not any(dynamics.by_user) or dynamics.traits.has_inner_loop:
        return None
    dt, signs = leaves[-1], np.random.default_rng(0).choice([-1, 1], samples.shape).astype(dynamics.dtype)
    in_circuit = np.arange(dynamics.states.size) < dynamics.circuit_state.size

    def side_by_side(*variants: tuple[Array, Array, float]) -> Array:
        """A variant is the samples, dt and the size of the noise. As one array they are quick to trace."""
        with_each = [
            jnp.pad(values, [(0, 0), (0, 2)]).at[:, -2].set(dt).at[:, -1].set(noise) for values, dt, noise in variants
        ]
        return jnp.stack(with_each)

    def first_variants(values: Array) -> Array:
        return side_by_side(
            (values, dt, 0.0), (values, dt / 2, 0.0), (values, 0 * dt, 0.0), (values, dt, LOUD), (values, dt, 2 * LOUD)
        )

    def later_variants(values: Array, changes: Array) -> Array:
        halfway = values + jnp.where(_is_discrete(changes), 0, changes[1])
        # A count or a flag is exact, and may be tested for equality.
        is_rounded = (changes[0] != 0) & (values != jnp.round(values))
        shaken = values * (1 + jnp.where(is_rounded, signs, 0) * np.finfo(dynamics.dtype).eps)
        return side_by_side(
            (jnp.where(in_circuit, halfway, values), dt / 2, 0.0),
            (jnp.where(in_circuit, values, halfway), dt / 2, 0.0),
            (shaken, dt, 0.0),
            *[(values + changes[0], dt, 0.0)] * 2,  # They carry the next step's start.
        )

    def of_a_row(row: Array) -> tuple[Array, Array]:
        return change_in_a_step(dynamics, leaves, row[:-2], row[-2], row[-1])

    def step_variants(variants: Array, are_first: Array) -> tuple[Array, tuple[Array, ...]]:
        by_row = jax.vmap(of_a_row)(variants.reshape(-1, variants.shape[-1]))
        changes, terms = (it.reshape(*variants.shape[:2], -1) for it in by_row)
        values = variants[..., :-2]
        following = jnp.where(are_first, later_variants(values[0], changes), first_variants(values[-1]))
        return following, (values[0], changes, terms)

    # As one loop, the step is compiled only once.
    by_turn: Any = lax.scan(step_variants, first_variants(samples), jnp.array([True, False] * 2))[1]
    values, changes, terms = by_turn
    first, later = changes[::2].swapaxes(0, 1), changes[1::2].swapaxes(0, 1)
    change, first_half, _, with_noise, with_more_noise = first
    return ExtraSteps(
        values=values[::2],
        change=change,
        change_in_halves=first_half + jnp.where(in_circuit, later[0], later[1]),
        is_discrete=_is_discrete(first),
        terms=dynamics.terms.unpack(terms[::2, 0]),
        shaken_terms=dynamics.terms.unpack(terms[1::2, 2]),
        feels_noise=jnp.abs(with_more_noise - with_noise) > 0,
    )


def _is_discrete(changes: Array) -> Array:
    """From those of the first variants, whose third has a dt of 0."""
    return (jnp.abs(changes[2]) > 0).any(axis=-2, keepdims=True)


def change_in_a_step(
    dynamics: Dynamics, leaves: list[Array], values: Array, dt: Array, noise: Array
) -> tuple[Array, Array]:
    """The change of the values with all its digits, and the terms. A built-in environment is left as it is."""
    feed, old = dynamics.feed, dynamics.layout.from_values(values)
    # The normals differ, so that two of them cannot cancel.
    inputs = noise * np.cos(np.arange(feed.size), dtype=dynamics.dtype)
    if feed.played:
        inputs = inputs.at[: feed.played].set(values[-feed.played :])
    new, terms = dynamics.loop.named_step([*leaves[:-1], dt], old, inputs)

    changes = []
    for before, after, remainder, in_environment in zip(
        old.values, new.values, new.remainders, dynamics.layout.of_environment, strict=True
    ):
        if in_environment and not dynamics.by_user.environment:
            changes.append(jnp.zeros_like(before))
        else:
            changes.append(after - before if remainder is None else (after - before) + remainder)
    return dynamics.states.pack(changes), terms
