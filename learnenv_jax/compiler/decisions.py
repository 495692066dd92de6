"""The places at which traced code makes a discrete choice from a continuous number, such as `x < threshold`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from .jaxprs import PLAIN_CALLS, bind, called_by, dependents, opened, scan_counts, variables

COMPARISONS = ("lt", "le", "gt", "ge")
ROUNDINGS = ("floor", "ceil", "round", "sign")
WINNERS = ("argmax", "argmin")


class Decisions(NamedTuple):
    """One entry a decision.

    Attributes:
        outcomes: what was chosen, as a number.
        margins: the continuous number that settles it. If this has no tangent, the moment of a change does not move.
    """

    outcomes: Array
    margins: Array


def decisions_of(closed: Any, arguments: Sequence[Any], moving: Sequence[bool], dtype: np.dtype) -> Decisions:
    """Those that depend on the `moving` arguments. A function with a derivative rule of its own answers for itself."""
    _, found = _evaluate(closed, arguments, moving)
    columns = zip(*found, strict=True) if found else ([], [])
    flat = ([jnp.ravel(array).astype(dtype) for array in column] for column in columns)
    return Decisions(*(jnp.concatenate([jnp.zeros(0, dtype), *arrays]) for arrays in flat))


def _evaluate(closed: Any, arguments: Sequence[Any], moving: Sequence[bool]) -> tuple[list[Any], list[Decisions]]:
    jaxpr, consts = opened(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))
    changing = dependents(jaxpr.eqns, [var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves])

    def read(atom: Any) -> Any:
        return known[atom] if isinstance(atom, Var) else atom.val

    found: list[Decisions] = []
    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        moves = [not changing.isdisjoint(variables([atom])) for atom in eqn.invars]
        results, own = _equation(eqn, operands, moves) if any(moves) else (bind(eqn, operands), [])
        known.update(zip(eqn.outvars, results, strict=True))
        found += own
    return list(map(read, jaxpr.outvars)), found


def _equation(eqn: Any, operands: list[Any], moves: list[bool]) -> tuple[list[Any], list[Decisions]]:
    name = eqn.primitive.name
    if name in PLAIN_CALLS:
        return _evaluate(called_by(eqn), operands, moves)
    if name == "scan":
        return _scan(eqn, operands)
    results = bind(eqn, operands)
    if name == "cond":
        by_branch = [_evaluate(branch, operands[1:], moves[1:])[1] for branch in eqn.params["branches"]]
        return results, [decisions for found in by_branch for decisions in found]
    if not jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
        return results, []

    if name in COMPARISONS and not any(np.isinf(atom.val).all() for atom in eqn.invars if hasattr(atom, "val")):
        return results, [Decisions(results[0], lax.sub(*operands))]
    if name in ROUNDINGS or (name == "convert_element_type" and results[0].dtype.kind in "iu"):
        return results, [Decisions(results[0], operands[0])]
    if name == "rem":
        turns = lax.div(*operands)
        return results, [Decisions(jnp.trunc(turns), turns)]
    if name in WINNERS:
        [axis] = eqn.params["axes"]
        # Unequal weights, since the contestants may add up to a constant.
        weights = np.sqrt(np.arange(1, operands[0].shape[axis] + 1), dtype=operands[0].dtype)
        return results, [Decisions(results[0], jnp.moveaxis(operands[0], axis, -1) @ weights)]
    return results, []


def _scan(eqn: Any, operands: list[Any]) -> tuple[list[Any], list[Decisions]]:
    num_constants, num_carried = scan_counts(eqn.params)
    constants, first_carry = operands[:num_constants], operands[num_constants : num_constants + num_carried]

    def trip(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
        results, found = _evaluate(called_by(eqn), [*constants, *carry, *rows], [True] * len(operands))
        return results[:num_carried], (results[num_carried:], found)

    stacked, length, reverse = operands[num_constants + num_carried :], eqn.params["length"], eqn.params["reverse"]
    last_carry, (outputs, found) = jax.lax.scan(trip, first_carry, stacked, length=length, reverse=reverse)
    return [*last_carry, *outputs], found
