"""A step that is cut into passes computes what the whole does, though each pass overwrites the state as it goes."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from learnenv_jax.compiler.passes import Spacing, in_passes
from learnenv_jax.compiler.program import Op, Program
from learnenv_jax.compiler.slices import slice_of

F64 = np.dtype("float64")
STATE_SIZE, NUM_TERMS = 6, 2
ROWS = list(range(STATE_SIZE + NUM_TERMS))
MEANING = {"add": np.add, "sub": np.subtract, "div": np.divide, "lt": np.less, "select": np.where, "sin": np.sin}


def random_program(seed):
    """Long chains, whose outputs are ready at any time, or are inputs that pass through."""
    random = np.random.default_rng(seed)
    ops = [Op("input", (), F64, row) for row in range(STATE_SIZE)]
    numbers = list(range(STATE_SIZE))
    for _ in range(60):
        recent, other = int(random.choice(numbers[-3:])), int(random.choice(numbers))
        name = str(random.choice(["add", "sub", "div", "select", "sin"]))
        args = (recent,) if name == "sin" else (recent, other)
        if name == "select":
            ops.append(Op("lt", args, np.dtype(bool)))
            args = (len(ops) - 1, *args)
        numbers.append(len(ops))
        ops.append(Op(name, args, F64))
    return Program(tuple(ops), (*random.choice(numbers, len(ROWS) - 1).tolist(), numbers[-1]))


def run_in_place(piece, memory):
    values = []
    for op in piece.program.ops:
        values.append(memory[op.value] if op.name == "input" else MEANING[op.name](*(values[arg] for arg in op.args)))
    memory.update(zip(piece.rows, (values[output] for output in piece.program.outputs), strict=True))


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from([Spacing(22, 37, 30), Spacing(30, 20, 60)]))
def test_passes_give_the_outputs_of_the_whole(seed, spacing):
    whole = slice_of(random_program(seed), ROWS)
    passes = in_passes(whole, STATE_SIZE, len(ROWS), spacing)
    expected = dict(enumerate(np.random.default_rng(seed).normal(size=(STATE_SIZE, 4))))
    actual = dict(expected)
    with np.errstate(all="ignore"):
        run_in_place(whole, expected)
        for piece in passes:
            run_in_place(piece, actual)
    assert len(passes) > 1
    assert sorted(row for piece in passes for row in piece.rows if row in ROWS) == ROWS
    np.testing.assert_array_equal([actual[row] for row in ROWS], [expected[row] for row in ROWS])
