"""Carries out a model's events, with no loop or branch on a traced value."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp

from ..model import Value
from .description import Event
from .equations import Evaluation, Formulas, State
from .expression import Expression, Scope, select, symbol

# Each pass goes once through all the events. A cascade that needs more ends as NaN, and so as `diverged`.
MAX_PASSES = 8


class Events:
    """A model's events in the order in which they are tried, and which of them can set off which.

    Attributes:
        affected: for each event, those whose triggers read what it assigns.
        memories: the key in the state of the last value of each trigger that reads the demand. An earlier state
            alone does not tell that value.
    """

    def __init__(self, equations: Formulas) -> None:
        self.equations = equations
        self.events = sorted(equations.model.events, key=_rank)
        read = [equations.uses(event.trigger) for event in self.events]
        self.affected = []
        for event in self.events:
            written = self._written_by(event)
            self.affected.append([index for index, names in enumerate(read) if not names.isdisjoint(written)])
        self.memories = {
            index: f"trigger {index}" for index, names in enumerate(read) if not names.isdisjoint(equations.demand)
        }
        set_off = {other for index, others in enumerate(self.affected) for other in others if other != index}
        unranked = [event for event in self.events if event.priority is not None and not event.priority.is_number]
        self.num_passes = min(1 + 2 * len(set_off) + len(unranked), MAX_PASSES)

    def _written_by(self, event: Event) -> set[str]:
        """A new size of its compartment changes a concentration too."""
        equations = self.equations
        written = set(map(equations.held_as, event.assignments))
        return written | {name for name, size in self.concentrations() if equations.uses(symbol(size)) & written}

    def concentrations(self) -> list[tuple[str, str]]:
        """The species that the state holds as concentrations, and their compartments."""
        model = self.equations.model
        species = model.species.items()
        return [(name, compartment) for name, (compartment, _) in species if compartment and name in model.rate_rules]

    def at_start(self, evaluation: Evaluation, state: State) -> State:
        """The first state after the events of time 0, and those such as `time > 0` that follow at once."""
        if not self.events:
            return state
        stated = _Instant(self, evaluation.at, lambda formula: formula)
        state = stated.carry_out(state, [event.was_true_at_start for event in self.events])
        if not self.equations.timing.switches:
            return state
        return self._just_after(evaluation).carry_out(state, stated.triggers(state))

    def after(self, evaluation: Evaluation, before: State, after: State) -> State:
        moment = self._just_after(evaluation)
        were_true = moment.triggers(before)
        for index, key in self.memories.items():
            were_true[index] = before[key] > 0.5
        return moment.carry_out(after, were_true)

    def _just_after(self, evaluation: Evaluation) -> "_Instant":
        return _Instant(self, evaluation.just_after, lambda formula: self.equations.timing.course(formula).just_after)


def _rank(event: Event) -> float:
    return -event.priority.number if event.priority is not None and event.priority.is_number else math.inf


class _Instant:
    """The events of one instant.

    Args:
        scope_of: the values of the names in a state.
        form_of: the form of a formula that suits those values.
    """

    def __init__(
        self, events: Events, scope_of: Callable[[State], Scope], form_of: Callable[[Expression], Expression]
    ) -> None:
        self.all, self.events = events, events.events
        self.scope_of, self.form_of = scope_of, form_of

    def triggers(self, state: State) -> list[Value]:
        scope = self.scope_of(state)
        return [scope.holds(self.form_of(event.trigger)) for event in self.events]

    def carry_out(self, state: State, were_true: list[Value]) -> State:
        scope = self.scope_of(state)
        are_true = [scope.holds(self.form_of(event.trigger)) for event in self.events]
        pending = [_both(now, _not(earlier)) for now, earlier in zip(are_true, were_true, strict=True)]
        values = [self._values(event, scope) for event in self.events]
        has_lost_count: Value = False

        for index in list(range(len(self.events))) * self.all.num_passes:
            if pending[index] is False:
                continue
            event = self.events[index]
            fires = self._is_next(index, pending, scope)
            assigned = values[index] if event.uses_values_from_trigger else self._values(event, scope)
            state = self._assigned(state, scope, assigned, fires)
            scope = self.scope_of(state)
            pending[index] = False if fires is pending[index] else _both(pending[index], _not(fires))
            for other in self.all.affected[index]:
                is_true = scope.holds(self.form_of(self.events[other].trigger))
                # An event's own trigger is still true when it fires, unless another event has made it false.
                if other != index or self.all.num_passes > 1:
                    is_new = _both(is_true, _not(are_true[other]))
                    has_lost_count = _either(has_lost_count, _both(is_new, pending[other]))
                    pending[other] = _either(pending[other], is_new)
                    fresh = self._values(self.events[other], scope)
                    values[other] = {name: select(is_new, fresh[name], old) for name, old in values[other].items()}
                if not self.events[other].is_persistent:
                    pending[other] = _both(pending[other], is_true)
                are_true[other] = is_true

        state = state | {key: select(are_true[index], 1.0, 0.0) for index, key in self.all.memories.items()}
        is_unfinished = functools.reduce(_either, pending, has_lost_count)
        targets = {name for event in self.events for name in event.assignments}
        return {
            key: select(is_unfinished, math.nan, value) if key in targets else value for key, value in state.items()
        }

    def _values(self, event: Event, scope: Scope) -> dict[str, Value]:
        return {name: scope.value(self.form_of(formula)) for name, formula in event.assignments.items()}

    def _is_next(self, index: int, pending: list[Value], scope: Scope) -> Value:
        """Whether an event is pending, and none with a higher priority is."""
        is_next, priority = pending[index], self.events[index].priority
        for other, rival in enumerate(self.events):
            if other != index and priority is not None and rival.priority is not None:
                is_higher = scope.value(self.form_of(rival.priority)) > scope.value(self.form_of(priority))
                is_next = _both(is_next, _not(_both(pending[other], is_higher)))
        return is_next

    def _assigned(self, state: State, scope: Scope, values: dict[str, Value], fires: Value) -> State:
        """The state with these values where the event fires. A compartment's new size leaves amounts as they are."""
        amounts = self.all.equations.amounts
        new = {name: value * scope[amounts[name]] if name in amounts else value for name, value in values.items()}
        resized = self.scope_of(state | new)
        for name, compartment in self.all.concentrations():
            if not self.all.equations.uses(symbol(compartment)).isdisjoint(values):
                new[name] = new.get(name, state[name]) * scope[compartment] / resized[compartment]
        return state | {name: select(fires, value, state[name]) for name, value in new.items()}


# Truths that are known while tracing stay Python's own, so that what cannot happen is never compiled.
def _not(truth: Value) -> Value:
    return not truth if isinstance(truth, bool) else jnp.logical_not(truth)


def _both(first: Value, second: Value) -> Value:
    if isinstance(first, bool):
        return second if first else False
    if isinstance(second, bool):
        return first if second else False
    return jnp.logical_and(first, second)


def _either(first: Value, second: Value) -> Value:
    if isinstance(first, bool):
        return True if first else second
    if isinstance(second, bool):
        return True if second else first
    return jnp.logical_or(first, second)
