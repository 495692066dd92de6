"""A step as a straight line of scalar operations, the one form that every back end compiles."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

# Operations without arguments: `value` is the literal itself, or a position among the constants or inputs.
LEAVES = ("literal", "constant", "input")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
# The `value` of a comparison that only guards against NaN, and leaves the result smooth.
SMOOTH = "smooth"
# Operations at which a value or its slope can jump.
KINKED = ("max", "min", "abs", "sign", "floor", "ceil", "round_to_even", "round_away", "rem", *COMPARISONS)


class UnsupportedError(Exception):
    """A step uses something that a back end cannot compile."""


class Op(NamedTuple):
    """One operation. `args` are the positions of earlier ones in the program.

    All are scalar but "product", which multiplies the `Matrix` that is its `value` by the vector of its arguments.
    The operations called "element" then each pick the row of its result that is their `value`.
    Likewise "repeat" runs the `Body` that is its `value`, and each "result" picks one of the values that it carries.
    """

    name: str
    args: tuple[int, ...]
    dtype: np.dtype
    value: Any = None


class Matrix(NamedTuple):
    """A matrix that stays fixed over a run, and its number among those of the set-up."""

    number: int
    rows: int
    columns: int


class Program(NamedTuple):
    """Operations in order, and the positions of the outputs among them.

    Its constants stay fixed over a run, and its inputs change on every step.
    """

    ops: tuple[Op, ...]
    outputs: tuple[int, ...]

    def is_fixed(self, position: int) -> bool:
        return self.ops[position].name in ("literal", "constant")

    def slots_read(self, leaf_name: str) -> set[int]:
        """Which of the constants, or of the inputs, it reads."""
        return {op.value for op in self.ops if op.name == leaf_name}

    def products(self) -> list[Matrix]:
        """The matrix of each "product"."""
        return [op.value for op in self.ops if op.name == "product"]

    def has_inner_loop(self) -> bool:
        return any(op.name == "repeat" for op in self.ops)

    def needed_for(self, positions: Iterable[int], given: Container[int] = ()) -> set[int]:
        """These operations and all that they depend on, but not what lies behind those `given`."""
        needed = set(positions)
        for position in reversed(range(len(self.ops))):
            if position in needed and position not in given:
                needed.update(self.ops[position].args)
        return needed

    def keeping(self, outputs: Sequence[int]) -> "Program":
        """The program that computes only the operations at these positions."""
        needed = self.needed_for(outputs)
        new_position = {old: new for new, old in enumerate(sorted(needed))}
        ops = []
        for position in sorted(needed):
            op = self.ops[position]
            ops.append(op._replace(args=tuple(new_position[arg] for arg in op.args)))
        return Program(tuple(ops), tuple(new_position[output] for output in outputs))


class Body(NamedTuple):
    """One trip of an inner loop. Trips are made until no lane wants another, so a spare one must do no harm.

    Attributes:
        program: from the carried values and then those that stay fixed, to the carried ones and whether to go on.
    """

    program: Program

    @property
    def num_carried(self) -> int:
        return len(self.program.outputs) - 1


def has_kinks(program: Program, moving_inputs: Iterable[int]) -> bool:
    """Whether a value or its slope can jump as these inputs move. A test against infinity does not count."""
    ops = program.ops
    inputs = set(moving_inputs)
    moving: set[int] = set()
    for position, op in enumerate(ops):
        moves = op.value in inputs if op.name == "input" else not moving.isdisjoint(op.args)
        if not moves:
            continue
        truncates = op.name == "convert" and op.dtype.kind != "f"
        if truncates or op.name in KINKED:
            is_at_infinity = any(ops[arg].name == "literal" and np.isinf(ops[arg].value) for arg in op.args)
            if op.value != SMOOTH and not is_at_infinity:
                return True
        if op.dtype.kind == "f":
            moving.add(position)
    return False


_NAMED_AS_IN_LAX = (
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "floor", "ceil", "sqrt"),
    *("rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "sin", "cos", "erf"),
    *("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "exp2", "cbrt", "erfc"),
    *("bessel_i0e", "bessel_i1e", "nextafter", "population_count", "shift_right_arithmetic"),
    *("rem", "shift_left", "shift_right_logical", *COMPARISONS),
)
# What each operation means, apart from the leaves, "convert" and "bitcast".
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in _NAMED_AS_IN_LAX},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "select": jnp.where,
    "log2": jnp.log2,
    "round_to_even": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "round_away": lambda x: lax.round(x, lax.RoundingMethod.AWAY_FROM_ZERO),
}


def evaluate(
    program: Program, constants: Sequence[Any], inputs: Sequence[Any], overrides: Mapping[str, Callable[..., Any]]
) -> list[Any]:
    """Run a program that has no "product" with JAX, on scalars or on arrays of one shape.

    Args:
        overrides: functions to use in place of those in `FUNCTIONS`. "max_fixed" and "min_fixed" are used
            where an operand is fixed, and get that one last.
    """
    if program.has_inner_loop():
        raise UnsupportedError("the step has a loop whose length is not fixed")
    functions = {**FUNCTIONS, **overrides}
    values: list[Any] = []
    for op in program.ops:
        args = [values[position] for position in op.args]
        if op.name == "literal":
            value = op.dtype.type(op.value)
        elif op.name == "constant":
            value = constants[op.value]
        elif op.name == "input":
            value = inputs[op.value]
        elif op.name == "convert":
            value = lax.convert_element_type(args[0], op.dtype)
        elif op.name == "bitcast":
            value = lax.bitcast_convert_type(args[0], op.dtype)
        elif op.name in ("max", "min") and any(map(program.is_fixed, op.args)):
            other, fixed = sorted(op.args, key=program.is_fixed)
            function = functions.get(f"{op.name}_fixed", functions[op.name])
            value = function(values[other], values[fixed])
        else:
            value = functions[op.name](*args)
        values.append(value)
    return [values[position] for position in program.outputs]
