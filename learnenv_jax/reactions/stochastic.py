"""What the solvers that count molecules cannot do with a model."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import InputError
from .description import TIME, Conversion, amount_of
from .equations import Formulas
from .expression import Expression, Scope, symbol

NUM_PROBES = 512
LARGEST_PROBED_COUNT = 1e6
MAX_TERMS_OF_A_COUNT = 200


def check_noise(equations: Formulas, solver: str) -> None:
    for reaction in equations.model.reactions:
        if not reaction.has_fixed_changes:
            raise InputError(
                f"{reaction.label} has a stoichiometry or a conversion factor that is not a plain number, which "
                f"solver={solver!r} needs: write the number in, or use rate equations."
            )


def check_jumps(equations: Formulas, constants: Mapping[str, float], copies: float) -> None:
    """`constants` and `copies` are the values at which the rate laws are tried."""
    model = equations.model
    for name in model.rate_rules:
        raise InputError(
            f"{name} has a rate rule, but solver='jumps' changes things only in whole molecules: write the rule as "
            "reactions, or use solver='langevin'."
        )
    for event in model.events:
        if equations.timing.course(event.trigger).follows_time:
            raise InputError(
                f"the trigger of event {event.name} changes steadily with time, so solver='jumps' cannot tell when it "
                "turns true: compare time with a number, or use solver='langevin'."
            )
    probes = _probes(equations, constants, copies)
    for reaction in model.reactions:
        if _is_net_rate(reaction, equations) and np.any(probes[reaction.name] < 0):
            raise InputError(
                f"{reaction.label} is reversible, with a net rate that can be negative, but solver='jumps' needs the "
                "rate of each direction: split it into two reactions."
            )


def _probes(equations: Formulas, constants: Mapping[str, float], copies: float) -> Scope:
    """The model at many states with whole counts, from none to many."""
    counted = list(dict.fromkeys(name for reaction in equations.model.reactions for name in reaction.changes))
    exponents = np.random.default_rng(0).uniform(-0.2, 1, (len(counted), NUM_PROBES))
    amounts = np.floor(LARGEST_PROBED_COUNT**exponents) / copies
    at_start = Scope({**constants, **dict.fromkeys(equations.demand, 1.0), TIME: 0.0}, equations.initial)
    given = {amount_of(name): at_start[name] * at_start[size] for name, size in equations.amounts.items()}
    given |= {equations.held_as(name): row for name, row in zip(counted, amounts, strict=True)}
    return Scope(given, equations.definitions, at_start)


def _is_net_rate(reaction: Conversion, equations: Formulas) -> bool:
    """Whether its law takes one flux from another."""
    if not reaction.is_reversible:
        return False
    return not all(_is_a_count(factor, equations) for factor in _factors(reaction, equations))


def _factors(reaction: Conversion, equations: Formulas) -> Iterator[Expression]:
    """The sums and differences that the law is a multiple of, in any of its pieces."""
    waiting, seen = [symbol(reaction.name)], set()
    while waiting:
        if (formula := waiting.pop()) in seen:
            continue
        seen.add(formula)
        if formula.name in equations.model.formulas:
            waiting.append(equations.model.formulas[formula.name])
        elif formula.operation in ("multiply", "negative"):
            waiting += formula.operands
        elif formula.operation == "divide":
            waiting.append(formula.operands[0])
        elif formula.operation == "where":
            waiting += formula.operands[1:]
        elif formula.operation in ("add", "subtract"):
            yield formula


def _is_a_count(factor: Expression, equations: Formulas) -> bool:
    """Such as X - 1 or N - 2·X, which stops a reaction at 0. Its species have whole weights, all of one sign."""
    weights: set[float] = set()
    waiting = [(factor, 1.0)]
    for _ in range(MAX_TERMS_OF_A_COUNT):
        if not waiting:
            return all(weight.is_integer() for weight in weights) and len({weight > 0 for weight in weights}) < 2
        term, weight = waiting.pop()
        others = [operand for operand in term.operands if not operand.is_number]
        if not equations.timing.course(term).follows_state:
            continue
        if term.name in equations.model.formulas:
            waiting.append((equations.model.formulas[term.name], weight))
        elif term.name:
            weights.add(weight)
        elif term.operation == "add":
            waiting += [(operand, weight) for operand in term.operands]
        elif term.operation == "subtract":
            waiting += [(term.operands[0], weight), (term.operands[1], -weight)]
        elif term.operation == "multiply" and len(others) == 1:
            waiting.append((others[0], weight * math.prod(it.number for it in term.operands if it.is_number)))
        else:
            return False
    return False
