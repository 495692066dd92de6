"""The CUDA kernel's own code, run on the host. `.ci/cuda` compiles it for real cards."""

import ctypes
import functools

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice, cuda, scan
from learnenv_jax.backends.cpu import host
from learnenv_jax.backends.interface import Launch, Recording
from learnenv_jax.compiler.derivatives import adjoint_loop, tangent_loop
from learnenv_jax.compiler.program import UnsupportedError
from learnenv_jax.support.tracing import quick_jit, working_in

from ..cases import CASES
from ..helpers import ENV, FIVE, KEY
from ..rate_models import BirthDeath
from . import host_card

pytestmark = pytest.mark.short_runs

RAGGED = cuda.BLOCK + 7


@pytest.fixture
def card(monkeypatch, new_loops):
    """The CPU takes the CUDA kernel, after the usual trial."""
    host_card.install(monkeypatch)
    monkeypatch.setattr(choice, "kernel_names", lambda *_: ["ptx"])


def random_launch(loop, seed, windows, clock=(0, 0)):
    """Each lane has constants, a start, a key and a clock of its own."""
    random = np.random.default_rng(seed)

    def scattered(row, *shape):
        return (np.asarray(row) * random.uniform(0.99, 1.01, (*shape, len(row)))).astype(loop.dtype)

    constants, state = quick_jit(lambda values: (loop.constants(values), loop.start(values)))(loop.example)
    state = scattered(state, RAGGED)
    state[:, 0] = 1
    clocks = np.array(clock, np.uint32) + random.integers(9, size=(RAGGED, 2), dtype=np.uint32)
    keys = random.integers(2**32, size=(RAGGED, 2), dtype=np.uint32)
    recording = None
    if loop.feed.played:
        recording = Recording(scattered(np.ones(loop.feed.played), 120), np.uint32(3))
    used = np.int32([RAGGED, len(windows)])
    return Launch(scattered(constants, RAGGED, 2), state, keys, clocks, np.int32(windows), used, recording)


def on_both(function, launch):
    """The outcome of `function(run, launch)` with the CUDA kernel as `run`, and with the scan."""

    def outcome(run):
        arrays = launch[: Launch._fields.index("saved_states")]  # The other fields must not be traced.
        return jax.device_get(quick_jit(lambda *arrays: function(run, Launch(*arrays)))(*arrays))

    return outcome(cuda.run), outcome(functools.partial(scan.run, on_cpu=True))


def assert_close(loop, actual, expected, tolerance):
    def comparable(outcome):
        # Remainders alone differ with any change of rounding, so they are added to their values.
        values = loop.layout.exact_values(outcome.states)
        return loop.layout.unpack(outcome.states).alive, values, outcome.sums, outcome.finite_steps

    for these, those in zip(comparable(actual), comparable(expected), strict=True):
        size = np.abs(those).max(axis=(0, 1)) + 1e-30
        np.testing.assert_allclose(these / size, those / size, atol=tolerance)


QUICK = [("learning", "float32"), ("molecules, recorded", "float64")]
EVERY = [(name, dtype) for name in CASES for dtype in ("float32", "float64")]


@pytest.mark.parametrize(
    ("name", "dtype"), [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.full) for case in EVERY]
)
def test_a_ragged_launch_matches_the_scan(name, dtype, card):
    loop = loop_of(*CASES[name], dtype)
    # The clock's low word wraps within a chunk, at another step in each lane.
    clock = (0, 0) if loop.feed.played else (2**32 - 100, 3)
    with working_in(dtype):
        launch = random_launch(loop, 0, [[1, 0, 1], [0, 1, 1], [41, 1, 0], [259, 0, 1], [30, 1, 1]], clock)
        actual, expected = on_both(lambda run, launch: run(loop, launch), launch)
    assert np.isfinite(expected.sums).all() and (actual.finite_steps == launch.windows[:, 0]).all()
    assert_close(loop, actual, expected, 5e-4 if dtype == "float32" else 1e-5)


def test_a_warp_with_one_key_and_clock_passes_its_noise_round(card):
    """The first warp shares, the second has one odd key, and the last shares among its seven threads."""
    loop = loop_of(*CASES["learning"])
    launch = random_launch(loop, 4, [[1, 0, 1], [41, 1, 0], [259, 0, 1]])
    keys = launch.key[:1].repeat(RAGGED, axis=0)
    keys[40] += 1
    launch = launch._replace(key=keys, clock=np.array([[2**32 - 100, 3]], np.uint32))
    assert_close(loop, *on_both(lambda run, launch: run(loop, launch), launch), 5e-4)


def test_the_launcher_names_the_drivers_error(monkeypatch):
    """It is called on the CPU here, with a driver that has no context."""
    failing = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 201)
    table = (ctypes.c_void_p * 4)(*[ctypes.cast(failing, ctypes.c_void_p)] * 4)
    llvm.add_symbol("driver_without_a_context", ctypes.addressof(table))
    monkeypatch.setattr(cuda.launcher, "DRIVER_TABLE", "driver_without_a_context")
    monkeypatch.setattr(cuda, "target", lambda *_: host.register(cuda.launcher.module("any PTX")))
    loop = loop_of(*CASES["learning"])
    with pytest.raises(jax.errors.JaxRuntimeError, match="the CUDA driver's cuCtxGetDevice gave error 201"):
        jax.block_until_ready(cuda.run(loop, random_launch(loop, 0, [[1, 0, 1]])))


def test_spare_lanes_and_windows_are_left_alone_and_the_recording_runs_out(card):
    loop = loop_of(*CASES["SEPI, recorded"])
    launch = random_launch(loop, 1, [[300, 0, 1], [100, 1, 1], [5, 0, 1]])._replace(used=np.int32([RAGGED - 3, 2]))
    (states, _, finite_steps, _), expected = on_both(lambda run, launch: run(loop, launch), launch)
    assert (finite_steps[-3:] == -1).all() and (finite_steps[:, 2] == -1).all() and np.isnan(states[-3:]).all()
    assert (finite_steps[:-3, :2] == expected.finite_steps[:-3, :2]).all()
    assert (finite_steps[:-3, 1] == 358 - 300 - launch.clock[:-3, 0]).all()


@pytest.mark.parametrize("name", ["learning", pytest.param("molecules, recorded", marks=pytest.mark.full)])
def test_the_adjoint_retraces_saved_states_as_in_the_scan(name, card):
    loop = loop_of(*CASES[name], "float64")  # In float32 a lane or two pass a kink on the other side.
    adjoint = loop_of(*CASES[name], "float64", adjoint="sigma")

    def there_and_back(run, launch):
        saved_states = run(loop, launch._replace(saved_steps=150)).saved_states
        return run(adjoint, Launch(*map(jnp.asarray, back[:6]), saved_states=saved_states))

    with working_in("float64"):
        back = random_launch(adjoint, 2, [[149, 0, 1]])
        assert_close(adjoint, *on_both(there_and_back, random_launch(loop, 3, [[149, 0, 0]])), 1e-5)


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_the_cards_rounding_does_not_fail_the_trial(name, card):
    loop = loop_of(*CASES[name])
    first = (True,) + (False,) * (len(loop.example) - 1)
    for tried in (loop, tangent_loop(loop, first), adjoint_loop(loop, first).loop):
        assert choice.objection("ptx", tried, "cpu", jax.devices()[0]) == ""


@pytest.mark.full
def test_sweep_runs_on_it_with_epochs_a_series_and_a_derivative(card):
    options = {"steps": 600, "burn_in": 300, "epochs": {"gamma": [0.05, 0.2]}, "record_every": 500}
    actual, expected = (
        le.sweep(FIVE, ENV, {"tau": [1, 3]}, derivatives="kappa", engine=engine, **options)
        for engine in ("kernel", "scan")
    )
    for variable in ("performance", "cip", "activity", "dcip_dkappa", "series_demand"):
        np.testing.assert_allclose(actual[variable], expected[variable], rtol=2e-3)


@pytest.mark.full
def test_exact_jumps_run_on_it(card):
    actual, expected = (
        le.time_course(BirthDeath(400), times=[0.1, 0.3], solver="jumps", realizations=RAGGED, engine=engine)["X"]
        for engine in ("kernel", "scan")
    )
    # The card's logarithm rounds differently, which may move an event across the end of a step.
    assert (actual == expected).mean() > 0.97 and actual.std("realization").min() > 3


@pytest.mark.full
def test_the_gradient_of_an_ensemble_runs_on_it(card):
    def mean(sigma, engine):
        run = jax.vmap(lambda key: le.simulate(FIVE.replace(sigma=sigma), ENV, key, 3000, engine=engine).cip)
        return run(jax.random.split(KEY, RAGGED)).mean()

    actual, expected = (
        jax.jit(jax.grad(mean), static_argnums=1)(jnp.asarray(le.ring(5)), e) for e in ("kernel", "scan")
    )
    np.testing.assert_allclose(actual, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.full
def test_a_long_run_meets_the_reference_with_the_cards_rounding(card):
    data = jax.vmap(lambda key: le.simulate(FIVE, ENV, key, 2e7, 1e7, engine="kernel"))(jax.random.split(KEY, 2))
    assert data.performance.mean().item() == pytest.approx(-0.044395, rel=0.005)
    assert data.cip.mean().item() == pytest.approx(0.74238, rel=0.03)


def test_a_call_to_the_c_library_is_refused():
    text = "declare float @expf(float)\ndefine float @f(float %x) {\n%y = call float @expf(float %x)\nret float %y\n}"
    with pytest.raises(UnsupportedError, match="expf"):
        cuda.ptx.from_llvm(text)
