"""Rewrites that save operations, and change no value."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from learnenv_jax.compiler.jaxprs import opened, without_repeated_products
from learnenv_jax.compiler.optimize import fuse_multiply_add, regroup_short_sums
from learnenv_jax.compiler.program import Op, Program
from learnenv_jax.compiler.scalarize import program_of

F64 = np.dtype("float64")
NUM_INPUTS = 4
MEANING = {"add": np.add, "sub": np.subtract, "mul": np.multiply}


def random_program(seed):
    """Sums of two products in every position, some of them used twice."""
    random = np.random.default_rng(seed)
    ops = [Op("input", (), F64, row) for row in range(NUM_INPUTS)]
    outputs = []
    for _ in range(5):
        for _ in range(2):
            ops.append(Op("mul", tuple(random.integers(NUM_INPUTS, size=2).tolist()), F64))
        ops.append(Op(str(random.choice(["add", "add", "sub"])), (len(ops) - 2, len(ops) - 1), F64))
        args = random.permutation([len(ops) - 1, random.integers(len(ops))])
        ops.append(Op(str(random.choice(["add", "sub"])), tuple(args.tolist()), F64))
        outputs.append(len(ops) - 1)
    return Program(tuple(ops), tuple(outputs))


def outputs_of(program, inputs):
    values = []
    for op in program.ops:
        values.append(inputs[op.value] if op.name == "input" else MEANING[op.name](*(values[arg] for arg in op.args)))
    return [values[output] for output in program.outputs]


def operation_count(program):
    return sum(bool(op.args) for op in fuse_multiply_add(program).ops)


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_regrouped_sums_of_whole_numbers_are_the_same(seed):
    program = random_program(seed)
    inputs = np.random.default_rng(seed).integers(-50, 50, (NUM_INPUTS, 8))
    np.testing.assert_array_equal(outputs_of(regroup_short_sums(program), inputs), outputs_of(program, inputs))


def test_a_short_sum_loses_an_operation_and_a_long_one_is_left_alone():
    short = program_of(lambda x, a, b: a * a + b * b - x, *["float32"] * 3)
    assert (operation_count(short), operation_count(regroup_short_sums(short))) == (3, 2)
    long = program_of(lambda x, *terms: x + jnp.sum(jnp.stack(terms) ** 2), *["float32"] * 4)
    assert regroup_short_sums(long) == long


def test_only_a_product_with_the_same_operands_and_axes_is_a_repeat():
    def products(matrix, vector):
        other_axis = jnp.tensordot(matrix, vector, (0, 0))
        return matrix @ vector, matrix @ vector, matrix @ (matrix @ vector), other_axis

    arguments = jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.array([5.0, 6.0])
    shorter = without_repeated_products(opened(jax.make_jaxpr(products)(*arguments))[0])
    assert [eqn.primitive.name for eqn in shorter.eqns] == ["dot_general"] * 3
    np.testing.assert_array_equal(jax.core.eval_jaxpr(shorter, (), *arguments), products(*arguments))
