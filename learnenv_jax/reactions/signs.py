"""Which species a model's own formulas keep from falling below zero, so that a solver may hold them there too."""

import graphlib
import itertools
from collections import ChainMap
from collections.abc import Mapping

import numpy as np

from .description import TIME, amount_of, reached_from
from .equations import Formulas
from .expression import COMPARISONS, LOGICAL, Expression

# The signs that a value may have.
Signs = frozenset[int]
ANY, POSITIVE, NOT_NEGATIVE, NOUGHT = frozenset({-1, 0, 1}), frozenset({1}), frozenset({0, 1}), frozenset({0})


def assumed_signs(equations: Formulas) -> dict[str, Signs]:
    """A constant is taken to keep the sign that the model gives it, or to rise from 0."""
    known = {name: value for name, value in equations.constants.items() if value is not None and value >= 0}
    return {name: POSITIVE if value > 0 else NOT_NEGATIVE for name, value in known.items()}


def never_negative(equations: Formulas) -> tuple[str, ...]:
    """The species that start at 0 or above, and that nothing can lower once they are at 0."""
    model = equations.model
    unknown = dict.fromkeys([*equations.constants, *equations.demand], ANY)
    at_start = _with_definitions(unknown | assumed_signs(equations) | {TIME: NOT_NEGATIVE}, equations.initial)
    by_events = {name for event in model.events for name in event.assignments}
    by_reactions = {name for reaction in model.reactions for name in reaction.changes}
    first_amounts = {
        name: _product(at_start[name], at_start[equations.amounts[name]] if name in equations.amounts else POSITIVE)
        for name in equations.variables
    }
    kept = [name for name in equations.variables if name in by_reactions - by_events and -1 not in first_amounts[name]]
    fixed = {name: signs for name, signs in at_start.items() if name not in equations.definitions}
    while True:  # Each is judged on the assumption that the others hold, so one that fails may take others with it.
        state = {equations.held_as(name): NOT_NEGATIVE if name in kept else ANY for name in equations.variables}
        signs = _with_definitions(fixed | state, equations.definitions)
        still_kept = [name for name in kept if _stops_at_zero(name, equations, signs)]
        if still_kept == kept:
            return tuple(kept)
        kept = still_kept


def _stops_at_zero(species: str, equations: Formulas, signs: Mapping[str, Signs]) -> bool:
    at_zero = ChainMap({species: NOUGHT, amount_of(species): NOUGHT}, signs)  # type: ignore[arg-type]
    for reaction in equations.model.reactions:
        if species in reaction.changes:
            used = reached_from([reaction.name], equations.model.formulas) & equations.model.formulas.keys()
            given = {name: at_zero[name] for formula in used for name in equations.definitions[formula].names - used}
            rate = _with_definitions(given, {name: equations.definitions[name] for name in used})[reaction.name]
            if -1 in _product(rate, _signs(reaction.changes[species], signs)):
                return False
    return True


def _with_definitions(given: Mapping[str, Signs], definitions: Mapping[str, Expression]) -> dict[str, Signs]:
    signs = dict(given)
    for name in graphlib.TopologicalSorter({name: it.names for name, it in definitions.items()}).static_order():
        if name not in signs:
            signs[name] = _signs(definitions[name], signs) if name in definitions else ANY
    return signs


def _signs(expression: Expression, known: Mapping[str, Signs]) -> Signs:
    branches: dict[Expression, Signs] = {}

    def of(branch: Expression) -> Signs:
        if branch.is_number:
            return ANY if np.isnan(branch.number) else frozenset({int(np.sign(branch.number))})
        if branch.name:
            return known.get(branch.name, ANY)
        if branch not in branches:
            branches[branch] = _combined(branch.operation, [of(operand) for operand in branch.operands])
        return branches[branch]

    return of(expression)


def _combined(operation: str, operands: list[Signs]) -> Signs:
    first = operands[0]
    if operation in ("multiply", "divide"):
        return _product(*operands)
    if operation == "add":
        return _sum(*operands)
    if operation in ("subtract", "negative"):
        return _sum(*operands[:-1], frozenset(-sign for sign in operands[-1]))
    if operation == "power" and -1 not in first:
        return first if operands[1] == POSITIVE else first | POSITIVE
    if operation in ("where", "minimum", "maximum"):
        return frozenset().union(*(operands[1:] if operation == "where" else operands))
    if operation in ("sqrt", "abs"):
        return frozenset(map(abs, first))
    return POSITIVE if operation == "exp" else NOT_NEGATIVE if operation in (*COMPARISONS, *LOGICAL) else ANY


def _product(*factors: Signs) -> Signs:
    result = POSITIVE
    for factor in factors:
        result = frozenset(left * right for left, right in itertools.product(result, factor))
    return result


def _sum(*terms: Signs) -> Signs:
    possible = frozenset().union(*terms)
    if {-1, 1} <= possible:
        return ANY
    return possible if all(0 in term for term in terms) else possible - NOUGHT
