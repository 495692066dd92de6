"""`Reaction`: the one form from which rate equations, Langevin noise and exact jumps are all made."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.packing import Packing
from ..errors import InputError
from ..support.checks import brief, is_traced


class Reaction(NamedTuple):
    """One reaction, or several alike, as `Circuit.reactions` returns them.

    Args:
        rate: in units of the state per unit of time, and never negative. One number, or shape (n,) for n reactions.
        change: the molecules that one event adds, as plain numbers in the form of the state. A dictionary may leave
            out what does not change. For n reactions every array has a leading axis of n.
        name: what a message calls it.

    Examples:
        >>> decay = le.Reaction(rate=2.0 * np.ones(3), change=-np.eye(3))
        >>> (decay.rate @ decay.change).tolist()
        [-2.0, -2.0, -2.0]
    """

    rate: Any
    change: Any
    name: str = ""


class Network(NamedTuple):
    """Reactions on a flattened state.

    Attributes:
        rates: [reaction].
        changes: [reaction][value], the stoichiometry.
    """

    rates: Array
    changes: np.ndarray
    names: list[str]


def as_network(reactions: Sequence[Reaction], state: Packing) -> Network:
    """What a circuit's `reactions` has returned, checked against the form of its state."""
    if not isinstance(reactions, list | tuple) or not all(isinstance(it, Reaction) for it in reactions):
        raise InputError(f"reactions returns {brief(reactions)}: return a list of le.Reaction(rate, change).")
    no_change = state.unpack(np.zeros(state.size))
    rates, changes = [jnp.zeros(0, state.dtype)], [np.zeros((0, state.size))]
    names: list[str] = []
    for number, reaction in enumerate(reactions):
        name, shape = reaction.name or f"reaction {number}", jnp.shape(reaction.rate)
        if len(shape) > 1 or is_traced(reaction.change):
            raise InputError(f"{name} needs a rate of one number or one axis, and a change of plain numbers.")
        rates.append(jnp.ravel(jnp.asarray(reaction.rate, state.dtype)))
        changes.append(_rows_of(reaction.change, no_change, shape, name))
        names += [name] if len(rates[-1]) == 1 else [f"{name}[{index}]" for index in range(shape[0])]
    return Network(jnp.concatenate(rates), np.concatenate(changes), names)


def _rows_of(change: Any, no_change: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        if isinstance(no_change, Mapping) and isinstance(change, Mapping):
            change = {**no_change, **change}
        structure: Any = jax.tree.structure(no_change)
        pairs = list(zip(structure.flatten_up_to(change), jax.tree.leaves(no_change), strict=True))
        rows, start = np.zeros((*(shape or [1]), sum(like.size for _, like in pairs))), 0
        for leaf, like in pairs:
            if leaf is not like:  # A reaction leaves most of a large network alone.
                rows[:, start : start + like.size] = np.broadcast_to(leaf, shape + like.shape).reshape(len(rows), -1)
            start += like.size
    except (TypeError, ValueError):
        raise InputError(
            f"the change of {name} is {brief(change)}, which is not in the form of the state "
            f"{Packing(no_change, np.dtype(float))}: give that form, with a leading axis if the rate has one."
        ) from None
    return rows
