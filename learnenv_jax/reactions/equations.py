"""A model's state, and what each of its names stands for, once its production and demand are chosen."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..model import Value
from ..support.checks import brief
from .description import TIME, Description, amount_of, depending_on, flows_of, reached_from
from .expression import Expression, Scope, apply, symbol
from .names import listed, unclaimed, unknown_name
from .timing import Timing

State = dict[str, Any]


class Formulas:
    """What follows from a description alone. It holds no values of parameters.

    Attributes:
        constants: the global parameters that keep their value, each with the number that the model gives it, if any.
        variables: the model's names that are in the state.
        amounts: those of them that mean a concentration but are held as an amount, each with its compartment.
        clock: the key of the time in the state, if it is there.
        definitions: the formulas of the names that follow from the state.
        derivatives: the rate of change of each entry of the state that reactions or a rate rule change.
        following_demand: the names whose values need the demand.
    """

    def __init__(self, model: Description, production: tuple[str, ...], demand: tuple[str, ...]) -> None:
        self.model, self.production, self.demand = model, production, demand
        changing = model.changing()
        self._check_demand(changing)
        self.initial = model.initial | model.formulas
        self.variables = self._variables(changing)
        self.amounts = {
            name: compartment
            for name, (compartment, _) in model.species.items()
            if compartment and name in self.variables and name not in model.rate_rules
        }
        self.definitions = model.formulas | {
            name: symbol(amount_of(name)) / symbol(compartment) for name, compartment in self.amounts.items()
        }
        self.following_demand = depending_on(demand, self.definitions)
        self._check_production()

        running = model.running_expressions()
        used = {*production, *(name for formula in [*running, *model.initial.values()] for name in formula.names)}
        self.constants = self._constants(used)
        for name in sorted({*used, *self.variables} - {*self.initial, *self.constants, *demand, TIME}):
            raise InputError(f"{name} has no value to start from: give it one in the model.")

        self.derivatives = {name: apply("add", *flows) for name, flows in flows_of(model.reactions).items()}
        self.derivatives |= model.rate_rules
        self.timing = Timing(self.definitions, {*map(self.held_as, self.derivatives), *demand})
        for formula in running:
            self.timing.course(formula)
        # Solvers need something to step, even if the model is all rules.
        needs_clock = any(TIME in formula.names for formula in running) or not self.variables
        self.clock = unclaimed("time", self.variables) if needs_clock else None

    def _check_demand(self, changing: list[str]) -> None:
        model = self.model
        for name in self.demand:
            if name not in (*model.parameters, *model.species):
                raise unknown_name("demand", name, [*model.parameters, *model.species])
            if name in changing or name in model.formulas:
                raise InputError(
                    f"demand={name!r} is changed by the model itself: name a constant parameter or a boundary species."
                )
        if len(set(self.demand)) < len(self.demand):
            raise InputError(f"demand={brief(list(self.demand))} repeats a name: give each once.")

    def _check_production(self) -> None:
        known = list(dict.fromkeys([*self.model.species, *self.model.rule_targets, *self.model.parameters]))
        for name in self.production:
            if name not in known:
                raise unknown_name("production", name, known)
            if name in self.following_demand:
                raise InputError(
                    f"production={name!r} depends directly on the demand: name something that follows from the species."
                )
        if self.production and self.demand and len(self.production) != len(self.demand):
            raise InputError(
                f"production names {listed(self.production)}, but demand names {listed(self.demand)}: "
                "give one of each for every metabolite."
            )

    def _variables(self, changing: list[str]) -> list[str]:
        model = self.model
        # What starts from the mean demand has to be remembered, since later only the present demand is known.
        remembered = depending_on(self.demand, self.initial)
        varying = depending_on([*changing, *remembered, TIME], model.formulas)
        diluted = [name for name, species in model.species.items() if species.compartment in varying]
        held = {*changing, *remembered, *diluted} - {*model.formulas, *self.demand}
        return [name for name in dict.fromkeys([*model.species, *model.initial, *changing]) if name in held]

    def _constants(self, used: set[str]) -> dict[str, float | None]:
        model = self.model
        not_constant = {*model.changing(), *model.formulas, *self.demand}
        constants: dict[str, float | None] = {}
        for name in model.parameters:
            first = model.initial.get(name)
            if name not in not_constant and (first is not None or name in used):
                constants[name] = first.number if first is not None and first.is_number else None
        return constants

    def held_as(self, name: str) -> str:
        """What formulas call the entry that the state has for this name."""
        return amount_of(name) if name in self.amounts else name

    def uses(self, formula: Expression) -> set[str]:
        """Every name on which a formula's present value depends."""
        return reached_from(formula.names, self.definitions)


class Evaluation:
    """The equations with values for their constants, and for the demand if it is known."""

    def __init__(self, equations: Formulas, constants: Mapping[str, Value], demand: Mapping[str, Value]) -> None:
        self.equations = equations
        self.demand = demand
        self.at_start = Scope({**constants, **demand, TIME: 0.0}, equations.initial)

    def first_state(self) -> State:
        """Before any event."""
        state = {name: self.at_start[name] for name in self.equations.variables}
        for name, compartment in self.equations.amounts.items():
            state[name] = state[name] * self.at_start[compartment]
        return state if self.equations.clock is None else state | {self.equations.clock: 0.0}

    def at(self, state: State) -> Scope:
        """The values exactly as the model states them."""
        return Scope(self._given(state), self.equations.definitions, self.at_start)

    def just_after(self, state: State) -> Scope:
        """The values that hold from this time on. They differ from those `at` it only where a formula switches."""
        return Scope(self._given(state), self.equations.timing.definitions, self.at_start)

    def _given(self, state: State) -> dict[str, Value]:
        equations = self.equations
        given = {equations.held_as(name): state[name] for name in equations.variables}
        if equations.clock is not None:
            given[TIME] = state[equations.clock]
        return given | dict(self.demand)
