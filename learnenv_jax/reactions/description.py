"""What a model says, as plain records that need no library to read."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .expression import Expression, symbol

# No SBML name has a space, so these cannot be taken for a model's own.
TIME = "the time"


def amount_of(species: str) -> str:
    return f"the amount of {species}"


def rate_of(name: str) -> str:
    return f"the rate of {name}"


class Species(NamedTuple):
    """`compartment` is None if its name stands for an amount, and not for a concentration."""

    compartment: str | None
    is_boundary: bool


class Conversion(NamedTuple):
    """A reaction. Its name stands for its rate, and `changes` has the net stoichiometry of what it changes."""

    name: str
    equation: str
    changes: dict[str, Expression]
    is_reversible: bool

    @property
    def label(self) -> str:
        return f"reaction {self.name} ({self.equation})"

    @property
    def has_fixed_changes(self) -> bool:
        return all(change.is_number for change in self.changes.values())


class Event(NamedTuple):
    """An event without delay.

    Attributes:
        was_true_at_start: the value of the trigger just before time 0.
        is_persistent: whether it is still carried out if an earlier event has made its trigger false.
        uses_values_from_trigger: whether its formulas see the state from before other events of the same moment.
    """

    name: str
    trigger: Expression
    priority: Expression | None
    assignments: dict[str, Expression]
    was_true_at_start: bool
    is_persistent: bool
    uses_values_from_trigger: bool


@dataclasses.dataclass(frozen=True)
class Description:
    """A model whose names are all known.

    Attributes:
        parameters: the global parameters, constant or not.
        initial: the formula for the first value of each name that has one, in the model's own terms.
        formulas: those that hold at all times: the rules, the rate laws, and what `rate_of` stands for.
        rule_targets: the names that have an assignment rule.
        assumed_zero: the species for which the model gives no first value.
    """

    species: dict[str, Species]
    parameters: list[str]
    reactions: list[Conversion]
    initial: dict[str, Expression]
    formulas: dict[str, Expression]
    rule_targets: list[str]
    rate_rules: dict[str, Expression]
    events: list[Event]
    assumed_zero: list[str]

    def changing(self) -> list[str]:
        """The names that reactions, rate rules or events change."""
        by_reactions = [name for reaction in self.reactions for name in reaction.changes]
        by_events = [name for event in self.events for name in event.assignments]
        return list(dict.fromkeys([*by_reactions, *self.rate_rules, *by_events]))

    def reported(self) -> list[str]:
        """The names in a time course."""
        return list(dict.fromkeys([*self.species, *self.rule_targets, *self.changing()]))

    def running_expressions(self) -> list[Expression]:
        """All but the first values."""
        expressions = [*self.formulas.values(), *self.rate_rules.values()]
        expressions += [change for reaction in self.reactions for change in reaction.changes.values()]
        for event in self.events:
            expressions += [event.trigger, *event.assignments.values(), *filter(None, [event.priority])]
        return expressions


def flows_of(reactions: Iterable[Conversion]) -> dict[str, list[Expression]]:
    """For each species, what each reaction adds to its amount in a unit of time."""
    flows: dict[str, list[Expression]] = {}
    for reaction in reactions:
        for name, change in reaction.changes.items():
            flows.setdefault(name, []).append(change * symbol(reaction.name))
    return flows


def reached_from(names: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """These names, and all that their definitions use, however indirectly."""
    reached = set(names)
    waiting = list(reached)
    while waiting:
        if (name := waiting.pop()) in definitions:
            waiting += definitions[name].names - reached
            reached |= definitions[name].names
    return reached


def depending_on(names: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """These names, and all whose definitions use them, however indirectly."""
    users: dict[str, list[str]] = {}
    for name, definition in definitions.items():
        for used in definition.names:
            users.setdefault(used, []).append(name)
    dependent = set(names)
    waiting = list(dependent)
    while waiting:
        further = [user for user in users.get(waiting.pop(), ()) if user not in dependent]
        dependent.update(further)
        waiting += further
    return dependent
