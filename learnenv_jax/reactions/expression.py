"""A model's formulas as trees, and their values."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model import Value

MAX_WHOLE_POWER = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A number, a name, or one of `OPERATIONS` with its operands. Trees may share branches."""

    operation: str
    operands: tuple["Expression", ...] = ()
    number: float = math.nan
    name: str = ""
    names: frozenset[str] = frozenset()
    depth: int = 1

    def __add__(self, other: "Expression") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return apply("subtract", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return apply("divide", self, other)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


def number(value: float) -> Expression:
    return Expression("number", number=float(value))


def symbol(name: str) -> Expression:
    return Expression("name", name=name, names=frozenset([name]))


def apply(operation: str, *operands: Expression) -> Expression:
    """The operation on its operands, worked out at once if they are all numbers."""
    if all(operand.is_number for operand in operands):
        return number(_calculate(operation, [operand.number for operand in operands]))
    names = frozenset().union(*(operand.names for operand in operands))
    return Expression(operation, operands, names=names, depth=1 + max(operand.depth for operand in operands))


ZERO, ONE = number(0), number(1)


class Scope:
    """The values of a model's names at one moment. Each is worked out once, when it is first needed.

    Args:
        given: the values that are known already.
        definitions: the formulas of other names, with no circle among them.
        outer: where all remaining names are looked up.
    """

    def __init__(
        self, given: Mapping[str, Value], definitions: Mapping[str, Expression], outer: "Scope | None" = None
    ) -> None:
        self._values = dict(given)
        self._definitions = definitions
        self._outer = outer
        self._branches: dict[Expression, Value] = {}

    def __getitem__(self, name: str) -> Value:
        waiting = [name]  # A long chain of rules would be too deep for recursion.
        while waiting:
            current = waiting[-1]
            if current in self._values:
                waiting.pop()
            elif current not in self._definitions:
                if self._outer is None:
                    raise KeyError(current)
                self._values[current] = self._outer[current]
            elif missing := sorted(used for used in self._definitions[current].names if used not in self._values):
                waiting += missing
            else:
                self._values[current] = self.value(self._definitions[current])
        return self._values[name]

    def value(self, expression: Expression) -> Value:
        return _as_number(self._evaluate(expression))

    def holds(self, expression: Expression) -> Value:
        return _as_truth(self._evaluate(expression))

    def _evaluate(self, expression: Expression) -> Value:
        if expression.is_number:
            return expression.number
        if expression.operation == "name":
            return self[expression.name]
        if expression not in self._branches:
            operands = [self._evaluate(operand) for operand in expression.operands]
            self._branches[expression] = _calculate(expression.operation, operands)
        return self._branches[expression]


def select(condition: Value, if_true: Value, if_false: Value) -> Value:
    """`jnp.where`, which leaves nothing to compile if the condition is known."""
    return _calculate("where", [condition, if_true, if_false])


def _calculate(operation: str, operands: list[Value]) -> Value:
    # SBML lets a truth stand for 0 or 1, and a number for a truth.
    num_truths = len(operands) if operation in LOGICAL else 1 if operation == "where" else 0
    operands = [*map(_as_truth, operands[:num_truths]), *map(_as_number, operands[num_truths:])]
    if any(isinstance(operand, jax.Array) for operand in operands):
        return OPERATIONS[operation](jnp, *operands)
    # Plain numbers stay plain: they keep all their digits, and take the precision of whatever they meet.
    with np.errstate(all="ignore"):
        result = np.asarray(OPERATIONS[operation](np, *map(np.asarray, operands)))
    return result if result.ndim else result.item()


def _is_truth(value: Value) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _as_number(value: Value) -> Value:
    return value * 1.0 if _is_truth(value) else value


def _as_truth(value: Value) -> Value:
    return value if _is_truth(value) else value != 0


def _where(library: Any, condition: Value, if_true: Value, if_false: Value) -> Value:
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return library.where(condition, if_true, if_false)


def _multiply(library: Any, *factors: Value) -> Value:
    needed = [factor for factor in factors if not (isinstance(factor, float) and factor == 1)]
    return functools.reduce(operator.mul, needed)


def _divide(library: Any, numerator: Value, denominator: Value) -> Value:
    return numerator if isinstance(denominator, float) and denominator == 1 else numerator / denominator


def _power(library: Any, base: Value, exponent: Value) -> Value:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= MAX_WHOLE_POWER:
        return base ** int(exponent)
    return library.power(base, exponent)


def _factorial(library: Any, count: Value) -> Value:
    """From a table, since a kernel has no gamma function. It is NaN but for whole numbers."""
    largest = float(library.finfo(count.dtype).max)
    result = library.where((count > 0) & (count == library.floor(count)), math.inf, math.nan)
    for whole in itertools.takewhile(lambda whole: math.factorial(whole) < largest, itertools.count()):
        result = library.where(count == whole, float(math.factorial(whole)), result)
    return result


def _in_turn(function: str) -> Callable[..., Value]:
    return lambda library, *operands: functools.reduce(getattr(library, function), operands)


def _plain(function: str) -> Callable[..., Value]:
    return lambda library, *operands: getattr(library, function)(*operands)


LOGICAL = ("logical_and", "logical_or", "logical_xor", "logical_not")
ORDERINGS = ("less", "less_equal", "greater", "greater_equal")
COMPARISONS = (*ORDERINGS, "equal", "not_equal")
TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
OF_ONE_NUMBER = (
    *("negative", "abs", "exp", "log", "sqrt", "floor", "ceil", "trunc"),
    *TRIGONOMETRIC,
    *(f"arc{function}" for function in TRIGONOMETRIC),
)
# Each takes NumPy or jax.numpy, and then its operands.
OPERATIONS: dict[str, Callable[..., Value]] = {
    **{name: _plain(name) for name in (*OF_ONE_NUMBER, *COMPARISONS, "subtract", "logical_not")},
    **{name: _in_turn(name) for name in ("add", "maximum", "minimum", "logical_and", "logical_or", "logical_xor")},
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "factorial": _factorial,
    "where": _where,
}
