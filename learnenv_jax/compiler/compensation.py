"""Compensated summation for any step that is written as `state + change`.

In float32 a slow variable's change can be smaller than its last digit. Each accumulator therefore has a
*remainder*, the part of its value that rounding has dropped, which joins its next change (Kahan, 1965).

A remainder is zero in exact arithmetic, so it has no derivative. Tangents and cotangents are accumulators in
their own loops, and get remainders of their own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var

from ..support.ops import maximum, minimum, with_slope_of
from .accumulators import BOUNDS, SCATTERED_SUMS, SUMS, on_the_way
from .jaxprs import CUSTOM_CALLS, PLAIN_CALLS, bind, called_by, opened, scan_counts


class Compensated(NamedTuple):
    """A number that is exactly `value + remainder`, and also `base + offset`.

    A chain of additions gathers its changes in `offset`, and so needs to find its rounding error only once.

    Attributes:
        origin, change: the earlier value from which additions and bounds have led to it, and what they add up to.
            A number that is its own origin has no change.
    """

    value: Array
    remainder: Array
    base: Array
    offset: Array
    origin: Array
    change: Array | None = None


def compensated(
    step: Callable[[list[Array]], tuple[list[Array], Any]], values: Sequence[Array], remainders: Sequence[Array | None]
) -> tuple[list[Array], list[Array | None], Any]:
    """Take a step without losing small changes.

    Args:
        step: from the values to the next values and any other results.
        values: the arrays of the state.
        remainders: for each of them its remainder, or None if it needs none.

    Returns:
        The next values, their remainders, and the other results.
    """
    if all(remainder is None for remainder in remainders):
        new_values, others = step(list(values))
        return new_values, list(remainders), others
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(list(values))
    wanted = [remainder is not None for remainder in remainders]
    wanted += [False] * (len(closed.out_avals) - len(wanted))
    results = _evaluate(closed, list(map(_joined, values, remainders)), wanted)
    new_values, others = jax.tree.unflatten(jax.tree.structure(shapes), map(_value, results))
    return new_values, _remainders(results, wanted)[: len(values)], others


def _joined(value: Any, remainder: Array | None) -> Any:
    return value if remainder is None else Compensated(value, remainder, base=value, offset=remainder, origin=value)


def _value(number: Any) -> Any:
    return number.value if isinstance(number, Compensated) else number


def _remainder(number: Any) -> Array:
    return number.remainder if isinstance(number, Compensated) else jnp.zeros_like(number)


def _remainders(numbers: Sequence[Any], wanted: Sequence[bool]) -> list[Array | None]:
    return [_remainder(number) if keep else None for number, keep in zip(numbers, wanted, strict=True)]


def _evaluate(closed: Any, arguments: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    """Evaluate a jaxpr. Only the operations that lead to the `wanted` results' remainders are compensated."""
    jaxpr, consts = opened(closed)
    needs_remainder = on_the_way(jaxpr, [isinstance(argument, Compensated) for argument in arguments], wanted)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return known[atom] if isinstance(atom, Var) else atom.val

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        wanted_here = [var in needs_remainder for var in eqn.outvars]
        if any(wanted_here):
            results = _compensated_equation(eqn, operands, wanted_here)
        elif eqn.primitive.name == "sub" and all(isinstance(operand, Compensated) for operand in operands):
            results = [_difference(*operands)]
        else:
            results = bind(eqn, list(map(_value, operands)))
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _difference(new: Compensated, old: Compensated) -> Array:
    """So `new - old` is the step's true change, however small."""
    if new.change is not None and new.origin is old.value:
        return new.change
    return (new.value - old.value) + (new.remainder - old.remainder)


def _compensated_equation(eqn: Any, operands: list[Any], wanted: list[bool]) -> list[Any]:
    name = eqn.primitive.name
    if name in SUMS:
        left, right = operands
        return [_add(left, _negated(right) if name == "sub" else right)]
    if name in SCATTERED_SUMS:
        target, indices, updates = operands
        [change] = bind(eqn, [jnp.zeros_like(target.value), indices, _value(updates)])
        return [_add(target, change)]
    if name in BOUNDS:
        return [_bounded(eqn, operands)]
    if name in PLAIN_CALLS:
        return _evaluate(called_by(eqn), operands, wanted)
    if name in CUSTOM_CALLS:
        values = bind(eqn, list(map(_value, operands)))
        return list(map(_with_own_rule, values, _evaluate(called_by(eqn), operands, wanted), wanted))
    if name == "cond":
        return _cond(eqn, operands, wanted)
    if name == "scan":
        return _scan(eqn, operands, wanted)
    return _moved(eqn, operands)


def _with_own_rule(value: Array, number: Any, wanted: bool) -> Any:
    """The result of a function that has its own derivative rule, which `value` follows and `number` does not."""
    if not wanted:
        return value
    result = _joined(value, _remainder(number))
    if not isinstance(number, Compensated) or number.change is None:
        return result
    return result._replace(origin=number.origin, change=with_slope_of(number.change, value - number.origin))


def _negated(number: Any) -> Any:
    return jax.tree.map(jnp.negative, number)


def _add(left: Any, right: Any) -> Compensated:
    if not isinstance(left, Compensated):
        left, right = right, left
    if isinstance(right, Compensated):  # Either may be the larger.
        base = left.value + right.value
        offset = _two_sum_error(*lax.stop_gradient((left.value, right.value, base))) + left.remainder + right.remainder
        return _sum_of(base, offset)

    total = _sum_of(left.base, left.offset + right)
    if jnp.shape(right) != left.value.shape:  # One of them is broadcast.
        return total
    return total._replace(origin=left.origin, change=right if left.change is None else left.change + right)


def _sum_of(base: Array, offset: Array) -> Compensated:
    value = base + offset
    remainder = _fast_two_sum_error(*lax.stop_gradient((base, offset, value)))
    return Compensated(value, remainder, base, offset, origin=value)


def _fast_two_sum_error(large: Array, small: Array, total: Array) -> Array:
    """What rounding dropped from `total = large + small` (Dekker, 1971)."""
    return small - (total - large)


def _two_sum_error(left: Array, right: Array, total: Array) -> Array:
    """The same for terms of any sizes (Knuth, 1969)."""
    right_part = total - left
    left_part = total - right_part
    return (left - left_part) + (right - right_part)


def _bounded(eqn: Any, operands: list[Any]) -> Compensated:
    """A value that is set to its bound loses its remainder, which would otherwise lift it off the bound."""
    name, values = eqn.primitive.name, list(map(_value, operands))
    if name in ("max", "min"):  # JAX's own tangent is a product, which could not be compensated in its turn.
        value = (maximum if name == "max" else minimum)(*jnp.broadcast_arrays(*values))
    else:
        [value] = bind(eqn, values)
    accumulators = [operand for operand in operands if isinstance(operand, Compensated)]
    remainder = jnp.zeros_like(value)
    for operand in accumulators:
        # It equals the operand's own, but a step that takes `value - base` as its change has less to compute.
        if_unchanged = _fast_two_sum_error(*lax.stop_gradient((operand.base, operand.offset, value)))
        remainder = jnp.where(value == operand.value, if_unchanged, remainder)
        if name == "abs":
            remainder = jnp.where(operand.value < 0, -operand.remainder, remainder)

    result = _joined(value, remainder)
    operand, *others = accumulators
    if others or operand.change is None or operand.value.shape != value.shape:
        return result
    change = jnp.where(value == operand.value, operand.change, value - operand.origin)
    return result._replace(origin=operand.origin, change=change)


def _moved(eqn: Any, operands: list[Any]) -> list[Compensated]:
    values = bind(eqn, list(map(_value, operands)))
    is_data = [atom.aval.dtype == values[0].dtype for atom in eqn.invars]
    remainders = [_remainder(operand) if data else operand for operand, data in zip(operands, is_data, strict=True)]
    filling = {"fill_value": 0} if eqn.primitive.name == "gather" else {}
    return list(map(_joined, values, bind(eqn, remainders, **filling)))


def _cond(eqn: Any, operands: list[Any], wanted: list[bool]) -> list[Any]:
    index, *arguments = operands

    def branch_of(closed: Any) -> Callable[[], Any]:
        def branch() -> Any:
            results = _evaluate(closed, arguments, wanted)
            return list(map(_value, results)), _remainders(results, wanted)

        return branch

    values, remainders = lax.switch(index, list(map(branch_of, eqn.params["branches"])))
    return list(map(_joined, values, remainders))


def _scan(eqn: Any, operands: list[Any], wanted: list[bool]) -> list[Any]:
    num_constants, num_carried = scan_counts(eqn.params)
    constants = list(map(_value, operands[:num_constants]))
    first_carry = operands[num_constants : num_constants + num_carried]
    stacked = list(map(_value, operands[num_constants + num_carried :]))

    def separated(carry: list[Any]) -> tuple[list, list]:
        return list(map(_value, carry)), _remainders(carry, wanted[:num_carried])

    def trip(carry: tuple[list, list], rows: list[Array]) -> tuple[Any, list]:
        results = _evaluate(called_by(eqn), [*constants, *map(_joined, *carry), *rows], wanted)
        return separated(results[:num_carried]), list(map(_value, results[num_carried:]))

    length, reverse = eqn.params["length"], eqn.params["reverse"]
    last_carry, outputs = lax.scan(trip, separated(first_carry), stacked, length=length, reverse=reverse)
    return [*map(_joined, *last_carry), *outputs]
