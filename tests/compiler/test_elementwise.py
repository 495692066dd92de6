"""Every elementwise function of jax.numpy, and the usual ones of jax.nn and jax.scipy, as the kernels compute it."""

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pytest
import scipy.special
from jax import lax

import learnenv_jax as le
from learnenv_jax.backends.llvm_ops import Vectors
from learnenv_jax.backends.llvm_text import Writer
from learnenv_jax.compiler.elementary import LARGEST_QUOTIENT
from learnenv_jax.compiler.program import UnsupportedError, has_kinks
from learnenv_jax.compiler.scalarize import program_of

from ..helpers import LINE
from .machine_code import machine_code, whole_program

pytestmark = pytest.mark.short_runs

# JAX writes these as a `while_loop`, which the manual says takes the scan.
LOOPS = (np.gcd, np.lcm)
# Whatever JAX adds is found too. Each has one entry, under any of its names.
UFUNCS = {
    ufunc: ufunc.__name__
    for name in dir(jnp)
    if isinstance(ufunc := getattr(np, name, None), np.ufunc) and not ufunc.signature and ufunc not in LOOPS
}


def softplus(x):
    return np.logaddexp(x, 0)


def elu(x, alpha=1.0):
    return np.where(x > 0, x, alpha * np.expm1(x))


def hard_sigmoid(x):
    return np.clip(x + 3, 0, 6) / 6


def ufuncs_taking(*signatures):
    """Those that take these of NumPy's letters for types, by name: JAX's function, and NumPy's."""
    return {
        name: (getattr(jnp, name), ufunc)
        for ufunc, name in UFUNCS.items()
        if any(types.partition("->")[0] in signatures for types in ufunc.types)
    }


def namesakes(ours, theirs, names):
    return {name: (getattr(ours, name), getattr(theirs, name)) for name in names.split()}


NEURAL = {
    "relu": lambda x: np.maximum(x, 0),
    "relu6": lambda x: np.clip(x, 0, 6),
    "leaky_relu": lambda x: np.where(x >= 0, x, 0.01 * x),
    "sigmoid": scipy.special.expit,
    "log_sigmoid": scipy.special.log_expit,
    "softplus": softplus,
    "squareplus": lambda x: (x + np.sqrt(x * x + 4)) / 2,
    "soft_sign": lambda x: x / (abs(x) + 1),
    "silu": lambda x: x * scipy.special.expit(x),
    "mish": lambda x: x * np.tanh(softplus(x)),
    "elu": elu,
    "celu": elu,
    "selu": lambda x: 1.0507009873554805 * elu(x, 1.6732632423543772),
    "gelu": lambda x: x / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))),
    "hard_sigmoid": hard_sigmoid,
    "hard_silu": lambda x: x * hard_sigmoid(x),
    "hard_tanh": lambda x: np.clip(x, -1, 1),
}
UNARY = {
    **ufuncs_taking("d"),
    **namesakes(jnp, np, "round sinc i0 angle real imag isposinf isneginf"),
    **namesakes(jax.scipy.special, scipy.special, "erf erfc ndtr log_ndtr expit logit"),
    **{name: (getattr(jax.nn, name), expected) for name, expected in NEURAL.items()},
    "norm.cdf": (jax.scipy.stats.norm.cdf, scipy.special.ndtr),
    "exact gelu": (lambda x: jax.nn.gelu(x, approximate=False), lambda x: x * scipy.special.ndtr(x)),
    "nan_to_num": (lambda x: jnp.nan_to_num(x, posinf=9, neginf=-9), lambda x: np.nan_to_num(x, posinf=9, neginf=-9)),
}
BINARY = ufuncs_taking("dd") | namesakes(jnp, np, "isclose") | namesakes(jax.scipy.special, scipy.special, "xlogy")
WHOLE = ufuncs_taking("i", "ii")
SCALING = ufuncs_taking("di")
# These depend on the precision, so NumPy gets the same.
OF_THE_FORMAT = ("nextafter", "spacing")

RANDOM = np.random.default_rng(0)
X, Y = (RANDOM.permutation([*RANDOM.normal(0, 1, 300), *RANDOM.normal(0, 3, 300), *np.r_[-6:6:0.5]]) for _ in range(2))
J, K = RANDOM.integers(-40, 40, (2, len(X)), np.int32)


def test_no_function_of_numpy_is_left_out():
    assert len(UFUNCS) > 80 and set(UFUNCS.values()) <= {*UNARY, *BINARY, *WHOLE, *SCALING}


def computed(table, *arrays):
    """Each result of each function, from one piece of machine code."""

    def results(*values):
        return {name: function(*values[: getattr(twin, "nin", None)]) for name, (function, twin) in table.items()}

    with jax.enable_x64(arrays[0].itemsize == 8):
        structure = jax.tree.structure(jax.eval_shape(results, *arrays))
    return structure.unflatten(machine_code(results, *arrays))


def assert_as_in_numpy(table, *arrays, rtol, atol):
    wrong = {}
    for name, actual in computed(table, *arrays).items():
        twin = table[name][1]
        wide = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
        with np.errstate(all="ignore"):
            expected = twin(*(arrays if name in OF_THE_FORMAT else wide)[: getattr(twin, "nin", None)])
        is_exact = name in OF_THE_FORMAT
        tolerance = {"rtol": 0, "atol": np.finfo(arrays[0].dtype).tiny} if is_exact else {"rtol": rtol, "atol": atol}
        agrees = np.atleast_2d(np.isclose(actual, expected, equal_nan=True, **tolerance)).all(axis=0)
        if not agrees.all():
            wrong[name] = [array[~agrees][:4].tolist() for array in arrays]
    assert not wrong


PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@PRECISIONS
@pytest.mark.parametrize(("table", "others"), [(UNARY, []), (BINARY, [Y]), (SCALING, [K])], ids=["x", "x, y", "x, k"])
def test_functions_of_floats_agree_with_numpy(table, others, dtype):
    arrays = [array.astype(dtype) if array.dtype.kind == "f" else array for array in (X, *others)]
    rounding = np.finfo(dtype).eps
    assert_as_in_numpy(table, *arrays, rtol=100 * rounding, atol=8 * rounding)


@PRECISIONS
@pytest.mark.parametrize("side", [0, 1])
def test_either_operand_may_be_a_parameter(side, dtype):
    """The set-up then does part of the work, and hands even integers on as floats."""

    def results(parameter, value):
        x, y = (parameter, value) if side == 0 else (value, parameter)
        return [function(x, y) for function, _ in BINARY.values()], jnp.ldexp(x, y.astype(np.int32))

    parameter, values = dtype(np.pi), X.astype(dtype)
    actual = machine_code(results, values, parameters=[parameter])
    with jax.enable_x64(dtype == np.float64):
        expected = jax.tree.leaves(jax.jit(results)(parameter, values))
    rounding = np.finfo(dtype).eps
    np.testing.assert_allclose(actual, np.array(expected, dtype), rtol=30 * rounding, atol=8 * rounding)


def test_functions_of_integers_agree_with_numpy():
    # NumPy refuses a negative power and gives whole reciprocals, and its quotient for a divisor of 0 is not JAX's.
    table = {name: pair for name, pair in WHOLE.items() if name not in ("power", "reciprocal")}
    assert_as_in_numpy(table, J, np.where(K == 0, 1, K), rtol=0, atol=0)
    assert_as_in_numpy({"power": WHOLE["power"]}, J // 8, abs(K) // 4, rtol=0, atol=0)


@PRECISIONS
@pytest.mark.parametrize("table", [UNARY, BINARY], ids=["x", "x, y"])
def test_a_kernel_can_be_written_for_the_derivatives_too(table, dtype):
    def total(*values):
        results = [function(*values) for function, twin in table.values() if twin not in (np.nextafter, np.spacing)]
        return sum(jax.tree.leaves(results))

    dtypes = [np.dtype(dtype)] * (1 if table is UNARY else 2)
    program = whole_program(lambda *values: (jax.grad(total)(*values), jax.jvp(total, values, values)), *dtypes)
    Vectors(Writer(), 8).run(program, ["%x", "%y"])


EDGES = [0, 0.5, 1, 1.5, 2.5, 2**23 + 1, 2**52 + 1, np.inf, np.nan]
# JAX's primitives over the whole range of floats, and the error that each is allowed in units of the last place.
PRIMITIVES = {
    **{name: (*UNARY[name], 5) for name in "arcsin arccos arctan sinh cosh arcsinh arccosh arctanh cbrt".split()},
    "exp2": (jnp.exp2, np.exp2, 2),
    "log2": (jnp.log2, np.log2, 4),
    "i0e": (lax.bessel_i0e, scipy.special.i0e, 16),
    "i1e": (lax.bessel_i1e, scipy.special.i1e, 24),
    "rint": (jnp.rint, np.rint, 0),
    "round away": (lax.round, lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0]), 0),
}


@PRECISIONS
def test_primitives_keep_their_digits_over_the_whole_range(dtype):
    random = np.random.default_rng(0)
    info = np.finfo(dtype)
    near_one = 1 + np.outer([1, -1], 2 ** random.uniform(-info.nmant, 0, 1000)).ravel()
    sizes = [2 ** random.uniform(info.minexp + 2, info.maxexp, 5000), random.uniform(0, 30, 5000), near_one, EDGES]
    x = np.outer([1, -1], np.concatenate([*sizes, [np.log(info.max) + 0.5]])).ravel().astype(dtype)
    results = machine_code(lambda x: [function(x) for function, _, _ in PRIMITIVES.values()], x)
    for (name, (_, twin, allowed)), actual in zip(PRIMITIVES.items(), results, strict=True):
        with np.errstate(all="ignore"):
            expected = twin(x.astype(float)).astype(dtype)
        np.testing.assert_allclose(actual, expected, rtol=allowed * info.eps, atol=2 * info.tiny, err_msg=name)


@PRECISIONS
def test_erfc_keeps_its_digits_in_the_tail(dtype):
    x = np.arange(-7, 9 if dtype == np.float32 else 26, 2**-6, dtype)  # Their squares are exact.
    (actual,) = machine_code(lax.erfc, x)
    np.testing.assert_allclose(actual, scipy.special.erfc(x.astype(float)), rtol=8 * np.finfo(dtype).eps)


@PRECISIONS
def test_remainders_are_exact_and_angles_have_their_quadrants(dtype):
    random = np.random.default_rng(0)
    divisors = (random.choice([-1, 1], 20_000) * 2 ** random.uniform(-40, 40, 20_000)).astype(dtype)
    quotients = random.choice([-1, 1], 20_000) * 2 ** random.uniform(-3, 55, 20_000)
    quotients[::2] = quotients[::2].round()
    corners = np.meshgrid(*[np.outer([1, -1], EDGES)] * 2)
    x, y = (np.append(*parts).astype(dtype) for parts in zip((quotients * divisors, divisors), corners, strict=True))
    remainder, angle = machine_code(lambda x, y: (lax.rem(x, y), lax.atan2(x, y)), x, y)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(remainder, np.where(abs(x) / LARGEST_QUOTIENT < abs(y), np.fmod(x, y), np.nan))
    np.testing.assert_allclose(angle, np.arctan2(x, y, dtype=float), rtol=4 * np.finfo(dtype).eps)


def test_rounding_is_a_kink_and_the_branches_within_a_smooth_function_are_not():
    assert has_kinks(program_of(jnp.round, "float32"), [0])
    assert not has_kinks(program_of(lambda x: jnp.sinh(x) + jnp.arctan(x) + lax.erfc(x), "float32"), [0])


def test_a_function_of_the_kernels_own_may_not_lean_on_a_set_up():
    with pytest.raises(UnsupportedError, match="not worked out"):
        program_of(lambda x: x * jnp.log(3.0), "float32")


class Assorted(le.Circuit):
    """Its rate has a function of each family."""

    speed: float = 5.0

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        lack = demand - state
        rate = (
            jnp.exp2(lack) + jnp.log2(1 + demand**2) + jax.scipy.stats.norm.cdf(lack) + jnp.round(demand) + demand % 3
        )
        return state + dt * self.speed * rate * jnp.arctan(jnp.sinh(lack))


@pytest.mark.full
def test_a_circuit_with_such_functions_runs_on_the_kernel():
    actual, expected = (
        le.sweep(Assorted(), LINE, steps=2000, derivatives="speed", engine=engine) for engine in ("kernel", "scan")
    )
    for name in ("cip", "dcip_dspeed"):
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-3)
