"""From the text of a model to its `Description`, through libSBML. What is not covered is refused here."""

import functools
import graphlib
import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from .description import TIME, Conversion, Description, Event, Species, flows_of, rate_of
from .expression import ONE, ZERO, Expression, apply, number, symbol
from .mathml import FormulaError, Translator
from .source import as_sbml, is_xml

MAX_COUNTS = {"species": 2_000, "reactions": 5_000, "parameters": 10_000, "events": 100}


@functools.lru_cache(maxsize=32)
def describe(text: str) -> Description:
    """The model in a text of Antimony or SBML."""
    sbml = as_sbml(text)
    import libsbml

    document = libsbml.readSBMLFromString(sbml)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        is_about_notes = re.search("notes|annotation|XHTML", error.getShortMessage(), re.IGNORECASE)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_about_notes:
            place = f"line {error.getLine()}" if is_xml(text) else "the model"
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise InputError(f"{place} is not valid SBML: {error.getShortMessage()}. {detail[:300]}")
    if document.getLevel() < 2:
        raise InputError(f"the model is SBML Level {document.getLevel()}: convert it to Level 2 or 3.")
    if document.getModel() is None:
        raise InputError("the SBML has no <model>: give a file that has one.")
    return _Reader(document.getModel(), has_own_lines=is_xml(text)).description()


class _Reader:
    """Goes once through a model's elements."""

    def __init__(self, model: Any, *, has_own_lines: bool) -> None:
        self.model = model
        self.has_own_lines = has_own_lines
        self.translator = Translator(model)
        self.elements: dict[str, Any] = {}
        self.species: dict[str, Species] = {}
        self.initial: dict[str, Expression] = {}
        self.formulas: dict[str, Expression] = {}
        self.rate_rules: dict[str, Expression] = {}
        # The first element to ask for the rate of each name.
        self.rates_asked: dict[str, Any] = {}

    def description(self) -> Description:
        self._check_counts()
        self._declare_names()
        self._read_first_values()
        self._read_rules()
        rule_targets = list(self.formulas)
        assumed_zero = [name for name in self.species if name not in self.initial and name not in self.formulas]
        self.initial |= dict.fromkeys(assumed_zero, ZERO)
        events = [self._event(event, index) for index, event in enumerate(self.model.getListOfEvents(), 1)]
        events = [event for event in events if event.assignments]
        varying = {*rule_targets, *self.rate_rules, *(name for event in events for name in event.assignments)}
        reactions = [self._reaction(reaction, varying) for reaction in self.model.getListOfReactions()]
        for name, element in self.rates_asked.items():
            self.formulas[rate_of(name)] = self._rate_of(name, reactions, element)
        _refuse_circles(self.initial | self.formulas)
        return Description(
            species=self.species,
            parameters=[parameter.getId() for parameter in self.model.getListOfParameters()],
            reactions=reactions,
            initial=self.initial,
            formulas=self.formulas,
            rule_targets=rule_targets,
            rate_rules=self.rate_rules,
            events=events,
            assumed_zero=assumed_zero,
        )

    def _refusal(self, element: Any, problem: str) -> InputError:
        line = f" (line {element.getLine()})" if self.has_own_lines else ""
        return InputError(f"{_label(element)}{line} {problem}.")

    def _check_counts(self) -> None:
        for kind, limit in MAX_COUNTS.items():
            if (count := getattr(self.model, f"getNum{kind.title()}")()) > limit:
                raise InputError(f"the model has {count:,} {kind}, past the limit of {limit:,}: leave some out.")

    def _declare_names(self) -> None:
        model = self.model
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()]
        for reaction in model.getListOfReactions():
            elements += [reaction, *(reference for reference, _ in _references(reaction) if reference.isSetId())]
        for element in elements:
            name = element.getId()
            if not (name.isascii() and name.isidentifier()) or name in self.elements:
                raise self._refusal(element, "needs an id of its own: use letters, digits and _")
            self.elements[name] = element

    def _formula(self, element: Any, local: Mapping[str, Expression] | None = None) -> Expression:
        try:
            expression = self.translator.translate(element.getMath(), local or {})
        except FormulaError as error:
            raise self._refusal(element, str(error)) from None
        for used in sorted(expression.names - {TIME}):
            name = used.removeprefix(rate_of(""))
            if name not in self.elements:
                raise self._refusal(element, f"uses the unknown name {name!r}: declare it, or correct its spelling")
            if name != used:
                self.rates_asked.setdefault(name, element)
        return expression

    def _target(self, element: Any, name: str, *, may_be_constant: bool = False) -> str:
        """The name that a rule or an assignment sets."""
        target = self.elements.get(name)
        if target is None or target.getElementName() == "reaction":
            raise self._refusal(element, f"sets the unknown name {name!r}: declare it, or correct its spelling")
        if target.getConstant() and not may_be_constant:
            raise self._refusal(element, f"changes {name}, which is constant: declare it as a variable")
        if name in self.formulas:
            raise self._refusal(element, f"sets {name}, which has an assignment rule: keep one of the two")
        return name

    def _read_first_values(self) -> None:
        for name, element in self.elements.items():
            kind = element.getElementName()
            if kind == "compartment":
                self.initial[name] = number(element.getSize()) if element.isSetSize() else ONE
            elif kind == "parameter" and element.isSetValue():
                self.initial[name] = number(element.getValue())
            elif kind == "speciesReference" and (element.isSetStoichiometry() or element.getLevel() == 2):
                self.initial[name] = number(element.getStoichiometry())
            elif kind == "species":
                self._read_species(element)
        for assignment in self.model.getListOfInitialAssignments():
            if assignment.isSetMath():
                name = self._target(assignment, assignment.getSymbol(), may_be_constant=True)
                self.initial[name] = self._formula(assignment)

    def _read_species(self, element: Any) -> None:
        name, compartment = element.getId(), self.model.getCompartment(element.getCompartment())
        if compartment is None:
            raise self._refusal(element, f"is in the unknown compartment {element.getCompartment()!r}: declare it")
        is_a_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        is_amount = element.getHasOnlySubstanceUnits() or is_a_point
        self.species[name] = Species(None if is_amount else compartment.getId(), element.getBoundaryCondition())
        size = symbol(compartment.getId())
        if element.isSetInitialAmount():
            amount = number(element.getInitialAmount())
            self.initial[name] = amount if is_amount else amount / size
        elif element.isSetInitialConcentration():
            concentration = number(element.getInitialConcentration())
            self.initial[name] = concentration * size if is_amount else concentration

    def _read_rules(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise self._refusal(rule, "is not covered: solve it for one name, and make that an assignment rule")
            if not rule.isSetMath():
                continue
            name = self._target(rule, rule.getVariable())
            if name in self.rate_rules:
                raise self._refusal(rule, f"sets {name}, which has a rate rule: keep one of the two")
            if rule.isRate():
                self.rate_rules[name] = self._formula(rule)
            else:
                self.formulas[name] = self._formula(rule)
                self.initial.pop(name, None)

    def _event(self, event: Any, position: int) -> Event:
        if event.isSetDelay() and event.getDelay().isSetMath() and self._formula(event.getDelay()).number != 0:
            raise self._refusal(event, "has a delay, and delays are not covered: put the later time in its trigger")
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return Event("", ZERO, None, {}, True, True, True)
        has_priority = event.isSetPriority() and event.getPriority().isSetMath()
        return Event(
            name=event.getId() or f"number {position}",
            trigger=self._formula(trigger),
            priority=self._formula(event.getPriority()) if has_priority else None,
            assignments={
                self._target(assignment, assignment.getVariable()): self._formula(assignment)
                for assignment in event.getListOfEventAssignments()
                if assignment.isSetMath()
            },
            was_true_at_start=trigger.getInitialValue(),
            is_persistent=trigger.getPersistent(),
            uses_values_from_trigger=event.getUseValuesFromTriggerTime(),
        )

    def _reaction(self, reaction: Any, varying: set[str]) -> Conversion:
        if reaction.isSetFast() and reaction.getFast():
            raise self._refusal(reaction, "is marked fast, which is not covered: give it a large finite rate")
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise self._refusal(reaction, "has no rate law: give it one")
        local = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            if not parameter.isSetValue():
                raise self._refusal(reaction, f"has a parameter {parameter.getId()} with no value: give it one")
            local[parameter.getId()] = number(parameter.getValue())
        self.formulas[reaction.getId()] = self._formula(law, local)

        changes: dict[str, Expression] = {}
        for reference, sign in _references(reaction):
            name = reference.getSpecies()
            if name not in self.species:
                raise self._refusal(reaction, f"uses the unknown species {name!r}: declare it")
            count = self._stoichiometry(reference, varying)
            if self.species[name].is_boundary:
                continue
            if name in self.formulas or name in self.rate_rules or self.elements[name].getConstant():
                raise self._refusal(
                    reaction, f"changes {name}, which is constant or has a rule: make it a boundary species"
                )
            changes[name] = changes.get(name, ZERO) + number(sign) * count * self._conversion_factor(name)
        changes = {name: change for name, change in changes.items() if change.number != 0}
        return Conversion(reaction.getId(), _equation(reaction), changes, reaction.getReversible())

    def _stoichiometry(self, reference: Any, varying: set[str]) -> Expression:
        name = reference.getId()
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath())
        if name in varying:
            return symbol(name)
        if name in self.initial:
            return self.initial[name] if self.initial[name].is_number else symbol(name)
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            raise self._refusal(reference, f"has no stoichiometry for {reference.getSpecies()}: give it one")
        return number(reference.getStoichiometry())

    def _conversion_factor(self, species: str) -> Expression:
        name = self.elements[species].getConversionFactor() or self.model.getConversionFactor()
        if name and name not in self.elements:
            raise self._refusal(self.elements[species], f"has the unknown conversion factor {name!r}: declare it")
        return symbol(name) if name else ONE

    def _rate_of(self, name: str, reactions: list[Conversion], element: Any) -> Expression:
        """What SBML's rateOf(name) stands for."""
        if name in self.formulas:
            raise self._refusal(element, f"needs the rate of {name}, which a formula sets: write that rate out")
        if name in self.rate_rules or name not in self.species:
            return self.rate_rules.get(name, ZERO)
        net_flow = apply("add", ZERO, *flows_of(reactions).get(name, []))
        if (compartment := self.species[name].compartment) is None:
            return net_flow
        return (net_flow - symbol(name) * self._rate_of(compartment, reactions, element)) / symbol(compartment)


def _references(reaction: Any) -> list[tuple[Any, int]]:
    reactants = [(reference, -1) for reference in reaction.getListOfReactants()]
    return reactants + [(reference, 1) for reference in reaction.getListOfProducts()]


def _equation(reaction: Any) -> str:
    sides = (reaction.getListOfReactants(), reaction.getListOfProducts())
    return " -> ".join(" + ".join(reference.getSpecies() for reference in side) for side in sides).strip()


def _label(element: Any) -> str:
    """What a message calls an element. A part of a reaction or an event goes by the whole."""
    import libsbml

    kind = element.getElementName()
    for whole in (libsbml.SBML_REACTION, libsbml.SBML_EVENT):
        if (ancestor := element.getAncestorOfType(whole)) is not None:
            return _label(ancestor)
    if kind == "reaction":
        return f"reaction {element.getId()} ({_equation(element)})"
    if kind == "algebraicRule":
        formula = libsbml.formulaToL3String(element.getMath()) if element.isSetMath() else ""
        return f"the algebraic rule 0 = {formula[:60]}"
    if kind in ("assignmentRule", "rateRule"):
        return f"the rule for {element.getVariable()}"
    if kind == "initialAssignment":
        return f"the initial assignment of {element.getSymbol()}"
    return f"{kind} {element.getId()}".strip()


def _refuse_circles(definitions: Mapping[str, Expression]) -> None:
    try:
        graphlib.TopologicalSorter({name: sorted(formula.names) for name, formula in definitions.items()}).prepare()
    except graphlib.CycleError as error:
        circle = ", ".join(error.args[1][1:11])
        raise InputError(f"the formulas of {circle} depend on themselves: give one of them a value.") from None
