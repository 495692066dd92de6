"""Programs against the JAX functions that they come from, and their machine code against NumPy and SciPy."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import learnenv_jax as le
from learnenv_jax.compiler.elementary import LARGEST_ANGLE
from learnenv_jax.compiler.program import LEAVES, UnsupportedError, evaluate, has_kinks
from learnenv_jax.compiler.scalarize import program_of, scalarize

from ..helpers import DT, normals, stiffness
from .machine_code import machine_code

pytestmark = pytest.mark.short_runs

F32 = np.dtype("float32")
PARAMETER, STATE = (jax.ShapeDtypeStruct((size,), F32) for size in (2, 6))
LANES = 32
SOME = np.array([4, -1, 0, 4, 9, -8])  # Negative, repeated and out of range.
EDGES = np.linspace(-1, 1, 4)


def compiled(function):
    return scalarize(function, PARAMETER, [STATE], F32)


def assert_same(function, seed=0):
    """The program of function(p, x) gives what JAX does, on random arguments."""
    random = np.random.default_rng(seed)
    p, x = (random.normal(size=(*spec.shape, LANES)).astype(F32) for spec in (PARAMETER, STATE))
    x[1, ::4] = x[0, ::4]  # Ties have derivative rules of their own.
    set_up, program = compiled(function)
    expected, constants = jax.jit(
        lambda p, x: lax.map(lambda row: (function(*row), set_up.constants([row[0]])), (p.T, x.T))
    )(p, x)
    actual = [np.broadcast_to(row, LANES) for row in evaluate(program, np.asarray(constants).T, x, {})]
    expected = np.hstack([np.reshape(leaf, (LANES, -1)) for leaf in jax.tree.leaves(expected)])
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(np.transpose(actual), expected, rtol=2e-4, atol=2e-5)


def with_derivatives(function):
    def flat(p, x):
        return jnp.concatenate([jnp.ravel(leaf).astype(F32) for leaf in jax.tree.leaves(function(p, x))])

    def all_three(p, x):
        value, vjp = jax.vjp(flat, p, x)
        weights = jnp.resize(x, value.shape) + np.arange(value.size) / value.size
        return jax.jvp(flat, (p, x), (p[::-1], x[::-1])), vjp(weights)

    return all_three


BRANCHES = [lambda x: x[:2] ** 2, lambda x: jnp.ones(2), lambda x: x[2:4].at[0].add(x[5])]
CASES = {
    "set": lambda p, x: [x.at[-2].set(p[0]), x.at[1::2].set(x[:3] ** 2), x.at[SOME].set(x * p[1]), p.at[0].set(x[1])],
    "update": lambda p, x: [
        x.at[jnp.array([1, 1, 7])].add(x[:3] ** 2),
        jnp.zeros(3).at[jnp.arange(6) % 3].subtract(x),
        x.at[1:3].multiply(x[3:5]),
        x.at[SOME].max(x[::-1]),
        x.at[SOME].min(p[0], mode="clip"),
    ],
    "read": lambda p, x: [x[SOME], x[7], x[x.size // jnp.arange(2, 5)], x[SOME > 0], x.at[SOME].get(fill_value=2)],
    "matrix": lambda p, x: [
        x.reshape(2, 3)[:, np.array([2, 0])],
        x.reshape(2, 3).at[np.array([1, 0]), 1:].add(p),
        jnp.take_along_axis(x.reshape(2, 3), np.array([[2], [1]]), 1),
        jnp.outer(x[:3], x[3:])[jnp.triu_indices(3)],
        jnp.triu(jnp.outer(x[:3], x[:3])) @ jnp.diag(x[3:]),
        jnp.diag(x.reshape(2, 3)),
        jnp.einsum("ij,ik->jki", x.reshape(2, 3), x.reshape(2, 3)[:, :2] * p),
    ],
    "windows": lambda p, x: [lax.dynamic_slice(x, (5,), (3,)), lax.dynamic_update_slice(x, p * x[0], (jnp.sum(SOME),))],
    "shifts": lambda p, x: [
        lax.pad(x.reshape(2, 3), p[0], [(1, 0, 0), (-1, 2, 1)]),
        jnp.pad(x, 1, mode="edge"),
        jnp.roll(x, 2),
        jnp.roll(x, jnp.array(-1)),
        jnp.diff(x),
        jnp.insert(x, 2, p[0]),
        jnp.sum(x[:0]) + x[:0] @ x[6:],
    ],
    "running": lambda p, x: [jnp.cumsum(x.reshape(2, 3), 1), jnp.cumprod(x), lax.cummax(x, reverse=True)],
    "kinks": lambda p, x: [jnp.clip(x, p[0], 1), jnp.where(x > 0, x, p[1]), abs(x).max(), jnp.minimum(x[0], x[1])],
    "integers": lambda p, x: [
        jnp.sum((x[:, None] >= EDGES[:-1]) & ~(x[:, None] >= EDGES[1:]), 0),
        jax.nn.one_hot(jnp.sum(x > 0), 4) * p[0],
        abs(-(3 * x).astype(int)) % 3 + jnp.sign((2 * x).astype(int)) // 2,
        lax.select_n(jnp.sum(x[:2] > 0), x, -x, x * x),
        jnp.isfinite(jnp.log(x)),
        jnp.select([x > 1, x > 0], [x, 2 * x]),
        jnp.argmin(x.reshape(3, 2), 0) + jnp.argmax(jnp.log(x[:2])),
        *(jnp.digitize(jnp.log(x), EDGES, right, method="compare_all") for right in (False, True)),
    ],
    "cond": lambda p, x: [
        lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]) * p[0], lambda: jnp.log(-x[0])),  # The other branch is NaN.
        lax.cond(x[0] > 0, jnp.sin, jnp.square, p),
        lax.cond(p[0] > 0, lambda x: x * jnp.sqrt(p[0]), jnp.negative, x),
        lax.cond(True, jnp.square, jnp.sort, x),
    ],
    "switch": lambda p, x: [
        lax.switch((2 * which).astype(int), BRANCHES, operand)
        for which, operand in ((x[0], x), (p[0], x), (p[1], jnp.tile(p, 3)))
    ],
    "loops": lambda p, x: [
        lax.fori_loop(1, 4, lambda i, x: x.at[i].add(p[0] * x[i - 1]), x),
        lax.fori_loop(0, 2, lambda i, p: p.at[i].add(p[i - 1]), p) * x[0],
        lax.scan(lambda total, row: (total * p[0] + row[0] * x[row[1]], total), 1.0, (x, SOME), reverse=True),
    ],
    "functions": lambda p, x: [
        *(f(x[0]) for f in (jnp.tanh, jnp.expm1, jnp.cos, lax.erf, jax.nn.sigmoid, jax.nn.softplus)),
        *(f(1 + x[1] ** 2) for f in (jnp.log1p, lax.rsqrt, lambda base: base ** p[0])),
        jnp.polyval(x[:3], p),
    ],
    "calls": lambda p, x: [jax.checkpoint(lambda x: jnp.sin(x) * p[0])(x), jax.nn.relu(x), jax.nn.softmax(x)],
}


@pytest.mark.parametrize("name", CASES)
def test_a_program_and_its_derivatives_agree_with_jax(name):
    assert_same(with_derivatives(CASES[name]))


def test_a_custom_vjp_is_followed():
    doubled = jax.custom_vjp(jnp.sin)
    doubled.defvjp(lambda x: (doubled(x), x), lambda x, weight: (2 * weight * x,))
    assert_same(lambda p, x: jax.value_and_grad(lambda x: doubled(x) @ x)(x))


POSITIONS = st.lists(st.integers(-5, 4), min_size=2, max_size=2).map(np.array)
INDEX = st.one_of(st.integers(-4, 3), st.slices(3), POSITIONS)


@given(INDEX, INDEX, st.sampled_from([None, "clip", "fill"]), st.sampled_from(["set", "add", "multiply", "max"]))
def test_any_fixed_index_agrees_with_jax(row, column, mode, method):
    def function(p, x):
        place = x.reshape(2, 3).at[row, column]
        part = place.get(mode=mode, fill_value=3)
        return part, getattr(place, method)(part * p[0] + jnp.arange(part.size).reshape(part.shape), mode=mode)

    assert_same(function)


def test_tracing_compiles_nothing(caplog):
    with jax.log_compiles():
        compiled(with_derivatives(lambda p, x: [CASES[name](p, x) for name in ("set", "read", "loops")]))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda p, x: x[p[0].astype(int)], "positions that are not fixed"),
        (lambda p, x: p.at[x[:2].astype(int)].add(1), "positions that are not fixed"),
        (lambda p, x: x.at[0].apply(jnp.sin), "'scatter'"),
        (lambda p, x: lax.fori_loop(0, 1000, lambda _, x: x * x, x), "1000 trips"),
        (lambda p, x: lax.while_loop(lambda x: x[0] > 1, jnp.sqrt, x), "'while'"),
        (lambda p, x: jax.debug.print("{}", x), "'debug_"),
    ],
)
def test_what_cannot_be_compiled_gives_its_reason(function, reason):
    with pytest.raises(UnsupportedError, match=reason):
        compiled(function)


def test_needless_operations_go_but_a_product_with_zero_stays():
    def function(p, x):
        same = jnp.where(x > 0, x - 0, jnp.negative(-x) / 1)
        return jnp.where(jnp.arange(6) < 5, x, 0 * same), x[0] * x[1], x[1] * x[0]

    assert [op.name for op in compiled(function)[1].ops if op.name not in LEAVES] == ["mul", "mul"]


def test_scale_keeps_a_zero_tangent_and_has_no_kink():
    scale = jax.extend.core.Primitive("scale")
    scale.def_abstract_eval(lambda tangent, factor: tangent)
    program = program_of(scale.bind, "float32", "float32")
    actual = evaluate(program, (), np.float32([[0, 0, 2, 2], [np.nan, np.inf, 3, np.nan]]), {})
    np.testing.assert_array_equal(actual[0], [0, 0, 6, np.nan])
    assert not has_kinks(program, [0, 1])


@pytest.mark.parametrize(
    ("function", "kinked"),
    [
        (lambda x, y: jnp.maximum(jnp.exp(x) * y, 1), True),
        (lambda x, y: jnp.where(x + y > 0, y, 0), True),
        (lambda x, y: x.astype(int) * y, True),
        (lambda x, y: jnp.where(y > 0, x, jnp.sin(x)) * abs(y), False),
        (lambda x, y: jnp.where(jnp.isfinite(x) & (x < jnp.inf), x, y), False),
    ],
)
def test_only_kinks_in_the_moving_inputs_count(function, kinked):
    assert has_kinks(program_of(function, "float32", "float32"), [0]) == kinked


ELEMENTARY = {lax.exp: np.exp, lax.log: np.log, lax.sin: np.sin, lax.cos: np.cos, lax.erf: scipy.special.erf}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", ELEMENTARY, ids=lambda function: function.__name__)
def test_elementary_functions_are_within_four_ulp(function, dtype):
    random = np.random.default_rng(0)
    info = np.finfo(dtype)
    count = 50_000
    sizes = [
        2 ** random.uniform(info.minexp, info.maxexp, count),
        random.uniform(0, 7, count),
        random.uniform(0, 1.1 * np.log(info.max), count),
        np.pi / 2 * np.round(2 ** random.uniform(0, 30, count)),  # Near the zeros of the sine and the cosine.
        [0, 1, info.tiny, info.max, LARGEST_ANGLE, np.inf, np.nan],
    ]
    x = np.outer([1, -1], np.concatenate(sizes)).ravel().astype(dtype)
    with np.errstate(all="ignore"):
        expected = ELEMENTARY[function](x.astype(float)).astype(dtype)
    if function in (lax.sin, lax.cos):
        expected[abs(x) > LARGEST_ANGLE] = np.nan
    if function is lax.exp:
        expected[expected < np.sqrt(2) * info.tiny] = 0
    (actual,) = machine_code(function, x)
    special = ~np.isfinite(expected) | (x == 0)
    np.testing.assert_array_equal(actual[special], expected[special])
    np.testing.assert_array_max_ulp(actual[~special], expected[~special], 4)


def test_integer_machine_code_agrees_with_jax_at_the_extremes():
    def function(a, b, x):
        unsigned = [value.astype(np.uint32) for value in (a, b, x)]
        signed = [-a, abs(a), jnp.sign(a), lax.div(a, b), lax.rem(a, b), a // b, a % b, x.astype(np.int32)]
        return *signed, lax.div(*unsigned[:2]), lax.rem(*unsigned[:2]), unsigned[2]

    whole = np.int32([0, 1, -1, 7, -7, 3, -(2**31), 2**31 - 1])
    x = np.resize(np.float32([np.nan, np.inf, -np.inf, 3e9, -3e9, 2.7, -2.7, -0.5]), 64)
    a, b = (grid.ravel() for grid in np.meshgrid(whole, whole))
    expected = jax.jit(function)(a, b, x)
    np.testing.assert_array_equal(machine_code(function, a, b, x), expected)
    folded = compiled(lambda *_: function(jnp.asarray(a), jnp.asarray(b), jnp.zeros(64))[:7])[1]
    np.testing.assert_array_equal([folded.ops[position].value for position in folded.outputs], np.ravel(expected[:7]))


class Relay(le.Circuit):
    """Two levels and a reserve. Its rule depends on how many metabolites are short."""

    speed: float = 5.0

    def init(self, mean):
        return jnp.zeros(3).at[:2].set(mean)

    def production(self, state):
        return state[np.array([0, 1])]

    def step(self, state, demand, dt):
        lack = demand - state[:2]
        rules = [lambda: lack, lambda: 2 * lack + 0.1 * state[2], lambda: jnp.sin(3 * lack)]
        state = state.at[:2].add(dt * self.speed * lax.switch(jnp.sum(demand > 1), rules))
        stored = dt * (1 + lack[0]) ** 1.5
        return lax.cond(demand[0] > 1, lambda s: s.at[2].add(stored), lambda s: s.at[-1].mul(1 - dt), state)


def relay_by_hand(speed, kicks, gamma):
    level = np.ones(2)
    reserve = 0
    demand = np.ones(2)
    errors = []
    for kick in kicks:
        lack = demand - level
        errors.append(lack @ lack)
        level = level + DT * speed * [lack, 2 * lack + 0.1 * reserve, np.sin(3 * lack)][np.sum(demand > 1)]
        reserve = reserve + DT * (1 + lack[0]) ** 1.5 if demand[0] > 1 else reserve * (1 - DT)
        demand = demand - stiffness() @ (demand - 1) * DT + np.sqrt(2 * gamma * DT) * kick
    return -np.sqrt(np.mean(errors))


@pytest.mark.full
def test_a_circuit_with_updates_and_branches_runs_on_the_kernel():
    speeds = np.array([2.0, 20.0])
    kicks = normals(500)
    nudge = 1e-6
    options = {"steps": 500, "burn_in": 0, "engine": "kernel", "dtype": "float64", "derivatives": "speed"}
    data = le.sweep(Relay(), le.OrnsteinUhlenbeck(gamma=0.05), {"speed": speeds}, **options)
    below, above = (np.array([relay_by_hand(s + d, kicks, 0.05) for s in speeds]) for d in (-nudge, nudge))
    np.testing.assert_allclose(data.performance.squeeze(), (above + below) / 2, rtol=1e-6)
    np.testing.assert_allclose(data.dperformance_dspeed.squeeze(), (above - below) / (2 * nudge), rtol=1e-4)
