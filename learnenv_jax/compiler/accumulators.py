"""Finds the state variables that a step writes as `state + change`.

A value *passes through* an operation that only adds to it, moves it, selects it or bounds it. A variable that
passes through to its own next value, and is added to on the way, is an accumulator.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Var

from .jaxprs import CUSTOM_CALLS, PLAIN_CALLS, called_by, dependents, opened, scan_counts

SUMS = ("add", "add_any", "sub")
SCATTERED_SUMS = ("scatter-add", "scatter-sub")
# These make no rounding error, and apply to a remainder just as to its value.
MOVES = (
    *("broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "name", "neg", "reshape"),
    *("rev", "slice", "split", "squeeze", "tile", "transpose", "unstack"),
)
# Likewise, but their result may have elements from several operands.
MERGES = ("concatenate", "dynamic_update_slice", "pad", "scatter", "select_n", "stack")
# Their result is an operand itself, wherever that is within a bound.
BOUNDS = ("max", "min", "clamp", "rem", "abs")


class Path(NamedTuple):
    """How a value has passed through: from which argument, whether added to, and whether merged with others."""

    source: int
    summed: bool = False
    merged: bool = False

    def followed_by(self, later: "Path") -> "Path":
        return Path(self.source, self.summed or later.summed, self.merged or later.merged)


class StateUse(NamedTuple):
    """What a step does with one array of its state.

    Attributes:
        accumulates: it is written as `state + change`, at least in part.
        may_lose_changes: some of it may depend on its own last value in another way, such as `state * factor`.
    """

    accumulates: bool
    may_lose_changes: bool


def state_uses(closed: Any, count: int) -> list[StateUse]:
    """For a jaxpr whose first `count` arguments are a state, and whose first results are the next state."""
    jaxpr = opened(closed)[0]
    result_paths = _result_paths(jaxpr)
    uses = []
    for index in range(count):
        own_paths = [path for path in result_paths[index] if path.source == index]
        result = jaxpr.outvars[index]
        has_memory = isinstance(result, Var) and result in dependents(jaxpr.eqns, [jaxpr.invars[index]])
        passes_whole = bool(own_paths) and not any(path.merged for path in own_paths)
        uses.append(StateUse(any(path.summed for path in own_paths), has_memory and not passes_whole))
    return uses


def on_the_way(jaxpr: Any, arguments: Sequence[bool], results: Sequence[bool]) -> set[Var]:
    """The variables through which the chosen arguments pass to the chosen results."""
    reached = _paths(jaxpr, arguments)
    wanted = {var for var, chosen in zip(jaxpr.outvars, results, strict=True) if chosen and isinstance(var, Var)}
    for eqn in reversed(jaxpr.eqns):
        if not any(var in wanted and var in reached for var in eqn.outvars):
            continue
        for result, path in passages(eqn):
            operand = eqn.invars[path.source]
            if eqn.outvars[result] in wanted and isinstance(operand, Var):
                wanted.add(operand)
    return wanted & set(reached)


def passages(eqn: Any) -> Iterator[tuple[int, Path]]:
    """Each way in which an operand of the equation passes through to a result, with that result's position."""
    name = eqn.primitive.name
    if name in PLAIN_CALLS:
        yield from _inner_passages(called_by(eqn))
    elif name in CUSTOM_CALLS:  # Its derivative rule holds only if its value is left as it is.
        yield from ((result, path) for result, path in _inner_passages(called_by(eqn)) if not path.summed)
    elif name == "cond":
        for branch in eqn.params["branches"]:
            for result, path in _inner_passages(branch):
                yield result, Path(path.source + 1, path.summed, merged=True)
    elif name == "scan":
        constants, carried = scan_counts(eqn.params)
        for result, path in _inner_passages(called_by(eqn)):
            if result < carried and path.source == constants + result:
                yield result, path
    elif name in SCATTERED_SUMS:
        yield 0, Path(0, summed=True)
    elif name in (*SUMS, *MOVES, *MERGES, *BOUNDS) and eqn.params.get("update_jaxpr") is None:
        dtype = eqn.outvars[0].aval.dtype
        for position, operand in enumerate(eqn.invars[:1] if name == "rem" else eqn.invars):
            if operand.aval.dtype == dtype:
                path = Path(position, summed=name in SUMS, merged=name in MERGES)
                yield from ((result, path) for result in range(len(eqn.outvars)))


def _inner_passages(closed: Any) -> Iterator[tuple[int, Path]]:
    for result, paths in enumerate(_result_paths(opened(closed)[0])):
        yield from ((result, path) for path in paths)


def _result_paths(jaxpr: Any) -> list[set[Path]]:
    paths = _paths(jaxpr, [True] * len(jaxpr.invars))
    return [paths.get(var, set()) if isinstance(var, Var) else set() for var in jaxpr.outvars]


def _paths(jaxpr: Any, arguments: Sequence[bool]) -> dict[Var, set[Path]]:
    """For each variable to which a chosen argument passes through, the ways in which it does."""
    paths = {var: {Path(index)} for index, var in enumerate(jaxpr.invars) if arguments[index]}
    for eqn in jaxpr.eqns:
        operand_paths = [paths.get(atom, set()) if isinstance(atom, Var) else set() for atom in eqn.invars]
        if not any(operand_paths):
            continue
        for result, passage in passages(eqn):
            for path in operand_paths[passage.source]:
                paths.setdefault(eqn.outvars[result], set()).add(path.followed_by(passage))
    return paths
