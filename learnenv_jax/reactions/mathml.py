"""From libSBML's trees of MathML to expressions, with the model's functions written out."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError
from .description import TIME, rate_of
from .expression import ONE, TRIGONOMETRIC, ZERO, Expression, apply, number, symbol
from .source import MAX_NESTING

MAX_OPERATIONS = 100_000
# The value that SBML Level 3 prescribes.
AVOGADRO = 6.02214179e23

# The keys of these tables are libSBML's types of node, less their AST_.
CONSTANTS = {
    "CONSTANT_E": number(math.e),
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_AVOGADRO": number(AVOGADRO),
    "NAME_TIME": symbol(TIME),
}
# Each with its value for no operands.
OF_ANY_COUNT = {
    "PLUS": ("add", ZERO),
    "TIMES": ("multiply", ONE),
    "LOGICAL_AND": ("logical_and", ONE),
    "LOGICAL_OR": ("logical_or", ZERO),
    "LOGICAL_XOR": ("logical_xor", ZERO),
    "FUNCTION_MAX": ("maximum", number(-math.inf)),
    "FUNCTION_MIN": ("minimum", number(math.inf)),
}
RELATIONS = {
    "RELATIONAL_EQ": "equal",
    "RELATIONAL_NEQ": "not_equal",
    "RELATIONAL_LT": "less",
    "RELATIONAL_LEQ": "less_equal",
    "RELATIONAL_GT": "greater",
    "RELATIONAL_GEQ": "greater_equal",
}
OF_ONE = {
    "MINUS": "negative",
    "LOGICAL_NOT": "logical_not",
    "FUNCTION_ABS": "abs",
    "FUNCTION_EXP": "exp",
    "FUNCTION_LN": "log",
    "FUNCTION_FLOOR": "floor",
    "FUNCTION_CEILING": "ceil",
    "FUNCTION_FACTORIAL": "factorial",
    **{f"FUNCTION_{name.upper()}": name for name in TRIGONOMETRIC},
    **{f"FUNCTION_ARC{name.upper()}": f"arc{name}" for name in TRIGONOMETRIC},
}
RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan", "SECH": "cosh", "CSCH": "sinh", "COTH": "tanh"}


def _root(degree: Expression, radicand: Expression) -> Expression:
    if degree.number == 2:
        return apply("sqrt", radicand)
    return apply("power", radicand, ONE / degree)


OF_TWO: dict[str, Callable[[Expression, Expression], Expression]] = {
    "MINUS": lambda left, right: left - right,
    "DIVIDE": lambda left, right: left / right,
    "POWER": lambda base, exponent: apply("power", base, exponent),
    "FUNCTION_POWER": lambda base, exponent: apply("power", base, exponent),
    "FUNCTION_ROOT": _root,
    "FUNCTION_LOG": lambda base, value: apply("log", value) / apply("log", base),
    "FUNCTION_QUOTIENT": lambda left, right: apply("trunc", left / right),
    "FUNCTION_REM": lambda left, right: left - right * apply("trunc", left / right),
    "LOGICAL_IMPLIES": lambda premise, conclusion: apply("logical_or", apply("logical_not", premise), conclusion),
}


class FormulaError(InputError):
    """What is wrong with a formula. Whoever catches it knows the element that has the formula."""


class Translator:
    """Translates all the formulas of one model, which share its functions and one limit of size."""

    def __init__(self, model: Any) -> None:
        import libsbml

        self.kinds = {value: name[4:] for name, value in vars(libsbml).items() if name.startswith("AST_")}
        self.functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.num_operations = 0

    def translate(self, node: Any, local: Mapping[str, Expression], depth: int = 0) -> Expression:
        """`local` has what the names of local parameters, or of a function's arguments, stand for."""
        self.num_operations += 1
        if self.num_operations > MAX_OPERATIONS:
            raise FormulaError(
                f"takes the model past the limit of {MAX_OPERATIONS:,} operations, with its functions written out: "
                "name shared parts with rules"
            )
        _check_depth(depth)
        if node.isNumber():
            return number(node.getValue())
        kind = self.kinds.get(node.getType(), "UNKNOWN")
        if kind == "NAME":
            return local.get(node.getName()) or symbol(node.getName())
        if kind in CONSTANTS:
            return CONSTANTS[kind]
        if kind == "FUNCTION_DELAY":
            raise FormulaError("uses delay(), and delays are not covered: replace it with a chain of reactions")
        operands = [self.translate(child, local, depth + 1) for child in _children(node, kind)]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, depth)
        expression = _operation(kind, operands)
        if expression is None:
            name = node.getName() or node.getOperatorName()
            raise FormulaError(f"uses {name} on {len(operands)} operand(s), which is not covered: use SBML's core math")
        _check_depth(expression.depth)
        return expression

    def _call(self, name: str, operands: list[Expression], depth: int) -> Expression:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise FormulaError(f"calls the unknown function {name!r}: define it")
        arguments = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise FormulaError(f"calls {name} with {len(operands)} argument(s): give it {len(arguments)}")
        return self.translate(function.getBody(), dict(zip(arguments, operands, strict=True)), depth + 1)


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise FormulaError(
            f"is nested past the limit of {MAX_NESTING} levels, with its functions written out: "
            "name its parts with rules, and let no function call itself"
        )


def _children(node: Any, kind: str) -> list[Any]:
    """libSBML makes a long sum or product a deep tree of pairs, which is one list again here."""
    last_first: list[Any] = []
    while True:
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if kind not in ("PLUS", "TIMES") or not children or children[0].getType() != node.getType():
            return children + last_first[::-1]
        node = children[0]
        last_first += children[:0:-1]


def _operation(kind: str, operands: list[Expression]) -> Expression | None:
    if kind in OF_ANY_COUNT:
        operation, if_empty = OF_ANY_COUNT[kind]
        return apply(operation, *operands) if operands else if_empty
    if kind in RELATIONS and len(operands) > 1:
        pairs = [apply(RELATIONS[kind], *pair) for pair in itertools.pairwise(operands)]
        return apply("logical_and", *pairs) if len(pairs) > 1 else pairs[0]
    if kind == "FUNCTION_PIECEWISE":
        return _piecewise(operands)
    if len(operands) == 2 and kind in OF_TWO:
        return OF_TWO[kind](*operands)
    return _of_one(kind, operands[0]) if len(operands) == 1 else None


def _of_one(kind: str, operand: Expression) -> Expression | None:
    if kind in OF_ONE:
        return apply(OF_ONE[kind], operand)
    if function := RECIPROCALS.get(kind.removeprefix("FUNCTION_")):
        return ONE / apply(function, operand)
    if function := RECIPROCALS.get(kind.removeprefix("FUNCTION_ARC")):
        return apply(f"arc{function}", ONE / operand)
    if kind == "FUNCTION_RATE_OF" and operand.is_number:  # It is a local parameter.
        return ZERO
    if kind == "FUNCTION_RATE_OF" and operand.name:
        return symbol(rate_of(operand.name))
    return None


def _piecewise(operands: list[Expression]) -> Expression:
    """Values and their conditions in turn, and perhaps a last value for when none holds."""
    result = operands[-1] if len(operands) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = apply("where", condition, value, result)
    return result
