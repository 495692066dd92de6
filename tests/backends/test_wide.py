"""Circuits so wide that the CPU's kernel multiplies by whole matrices."""

import ctypes
import functools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import learnenv_jax as le
from benchmarks import problem
from benchmarks.gpu_code import loop_of
from benchmarks.peers import in_c
from learnenv_jax.backends import choice, pallas
from learnenv_jax.backends.cpu import host, products
from learnenv_jax.compiler.program import Matrix
from learnenv_jax.compiler.scalarize import scalarize
from learnenv_jax.engine.lanes import matrices_of

from ..helpers import DT, KEY, normals, numpy_loop

pytestmark = pytest.mark.short_runs

# Neither side is a whole number of blocks, and both σ and M are large enough.
WIDE = problem.Wide(13, 17)
CIRCUIT, ENV = WIDE.circuit, WIDE.environment
STEPS = 300
WIDTHS = st.sampled_from([8, 16])


def by_definition(gamma, sigma=WIDE.sigma, kappa=0.015, start=WIDE.start):
    activity, production, demand = numpy_loop(sigma, start, WIDE.stiffness, gamma, normals(STEPS, 13), kappa)
    return {
        "performance": -np.sqrt(np.mean(np.sum((production - demand)[:-1] ** 2, axis=1))),
        "cip": np.mean(np.sum(np.diff(production, axis=0) ** 2, axis=1)) / DT**2,
        "activity": activity[:-1].mean(axis=0),
    }


def sweep(over, circuit=CIRCUIT, **options):
    options = {"steps": STEPS, "burn_in": 0, "engine": "kernel"} | options
    return le.sweep(circuit, ENV, over, **options).isel(realization=0)


@given(st.integers(2, 40), st.integers(2, 50), st.booleans(), st.sampled_from(["float32", "float64"]), WIDTHS)
@example(2, 200, True, "float32", 8)
@example(200, 2, False, "float32", 16)
def test_a_product_of_any_shape_is_numpys(rows, columns, is_shared, dtype, width):
    dtype = np.dtype(dtype)
    random = np.random.default_rng(rows * columns)
    matrix = random.normal(size=(1 if is_shared else width, 1, rows, columns)).astype(dtype)
    operands = random.normal(size=(columns, width)).astype(dtype)
    with jax.enable_x64():
        entries = np.asarray(jax.jit(lambda matrix: products.packed([matrix], width, dtype).matrices)(matrix))

    name = f"test_{rows}_{columns}_{is_shared}_{dtype}_{width}"
    text = "\n".join(products.function_text(f"@{name}", Matrix(0, rows, columns), is_shared, width, dtype))
    address = host.address_of(text.replace("internal ", ""), name)
    results = np.full((products.Blocks.of(rows, width, dtype).padded_rows + 1, width), np.nan, dtype)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*(x.ctypes.data for x in (entries, operands, results)))

    expected = (matrix[:, 0].astype(float) @ operands.T[..., None])[..., 0].T
    np.testing.assert_allclose(results[:rows], expected, atol=200 * np.finfo(dtype).eps)
    assert np.isnan(results[-1]).all()


@pytest.mark.full
def test_a_wide_sweep_follows_the_equations():
    data = sweep({"gamma": np.linspace(0.01, 0.1, 19)})
    for point in (0, 9, 18):
        for name, expected in by_definition(data.gamma.values[point]).items():
            np.testing.assert_allclose(data[name][point], expected, rtol=2e-4)


@pytest.mark.full
def test_new_values_of_a_matrix_compile_nothing():
    sweep({"gamma": [0.01, 0.02]})
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event)

    sigma = WIDE.sigma[::-1] * 0.9
    start = CIRCUIT.replace(sigma=sigma).init(jnp.ones(13))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        data = sweep({"gamma": [0.03, 0.04, 0.05]}, CIRCUIT.replace(sigma=sigma, kappa=0.02))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in compiled if "backend_compile" in event]
    np.testing.assert_allclose(data.cip[2], by_definition(0.05, sigma, 0.02, start)["cip"], rtol=2e-4)


@pytest.mark.full
def test_lanes_with_their_own_matrices_get_what_each_would_alone():
    def cip(sigma, stiffness):
        models = CIRCUIT.replace(sigma=sigma), ENV.replace(stiffness=stiffness)
        return le.simulate(*models, KEY, STEPS, 0, engine="kernel").cip

    factors = np.linspace(0.8, 1.2, 19, dtype=np.float32)[:, None, None]
    sigmas, stiffnesses = factors * WIDE.sigma, factors[::-1] * WIDE.stiffness
    together = jax.vmap(cip)(sigmas, stiffnesses)
    alone = [cip(sigmas[lane], stiffnesses[lane]) for lane in (0, 9, 18)]
    np.testing.assert_allclose(together[::9], alone, rtol=1e-4)
    assert np.ptp(alone) > 0.1 * np.max(alone)


def test_only_the_matrices_whose_parameters_vary_have_a_row_a_lane():
    loop = loop_of(CIRCUIT, ENV)

    def lanes_of_matrices(varies):
        parameters = [np.broadcast_to(leaf, (5 if varies(leaf) else 1, 1, *leaf.shape)) for leaf in loop.example]
        matrices = jax.eval_shape(functools.partial(matrices_of, loop), parameters)
        return {matrix.shape[2:]: len(matrix) for matrix in matrices}

    is_kappa = lambda leaf: leaf.ndim == 0 and leaf == np.float32(0.015)  # noqa: E731
    assert lanes_of_matrices(is_kappa) == {(13, 17): 1, (17, 13): 1, (13, 13): 1}
    assert lanes_of_matrices(lambda leaf: leaf.shape == (13, 13)) == {(13, 17): 1, (17, 13): 1, (13, 13): 5}


def test_a_program_grows_with_the_sides_of_its_matrices_and_not_their_area():
    def operations(size):
        types = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((size, size), (size,))]
        return len(scalarize(lambda matrix, x: x @ matrix + matrix @ x, types[0], types[1:], np.dtype("f"))[1].ops)

    assert operations(200) <= 10 * operations(20)


class Layers(le.Circuit):
    """Products of other forms: with a known matrix, with several vectors at once, and over two axes."""

    weights: jax.Array = le.parameter(dims=None)

    def init(self, mean):
        return jnp.linspace(0, 1, 36).reshape(12, 3)

    def production(self, state):
        return state[0, :2]

    def step(self, state, demand, dt):
        mixed = np.sin(np.arange(144.0)).reshape(12, 12) @ state
        folded = jnp.einsum("kj,ijk->i", mixed, self.weights)
        spread = state.T @ self.weights.reshape(12, 12)
        return state + dt * (demand.sum() + jnp.tile(folded, 3)[:, None] + spread.T - 9 * state)


@pytest.mark.full
def test_products_of_other_forms_agree_with_the_scan():
    layers, environment = Layers(np.cos(np.arange(144.0)).reshape(4, 3, 12) / 4), le.OrnsteinUhlenbeck(0.05)
    assert len(loop_of(layers, environment).program.products()) == 7
    kernel, scan = (le.simulate(layers, environment, KEY, STEPS, engine=engine) for engine in ("kernel", "scan"))
    np.testing.assert_allclose(kernel.state.circuit, scan.state.circuit, rtol=1e-4, atol=1e-6)


@pytest.mark.full
def test_wide_derivatives_through_epochs_match_differences():
    knocked_out = np.arange(17) > 0
    epochs = {"expressed": np.array([np.ones(17), knocked_out])}
    direction = np.random.default_rng(1).normal(size=WIDE.sigma.shape)

    def cip(sigma, kappa, engine="kernel"):
        circuit = le.LearningCircuit(sigma, kappa, expressed=np.ones(17))
        run = le.simulate(circuit, ENV, KEY, STEPS, 0, epochs=epochs, dtype="float64", engine=engine)
        return run.cip.sum()

    with jax.enable_x64():
        np.testing.assert_allclose(cip(WIDE.sigma, 0.015), cip(WIDE.sigma, 0.015, "scan"), rtol=1e-6)
        by_sigma = jax.grad(cip)(WIDE.sigma, 0.015)
        by_kappa = jax.grad(cip, 1)(WIDE.sigma, 0.015)
        step = 1e-7
        along_sigma = cip(WIDE.sigma + step * direction, 0.015) - cip(WIDE.sigma - step * direction, 0.015)
        along_kappa = cip(WIDE.sigma, 0.015 + step) - cip(WIDE.sigma, 0.015 - step)
        np.testing.assert_allclose(np.vdot(by_sigma, direction), along_sigma / (2 * step), rtol=1e-3)
        np.testing.assert_allclose(by_kappa, along_kappa / (2 * step), rtol=1e-3)


@pytest.mark.full
def test_a_kernel_without_matrices_gets_the_products_written_out(monkeypatch, new_loops):
    run = functools.partial(pallas.run, platform="cuda", interpret=True)
    monkeypatch.setattr(choice, "_examine", lambda loop, platform: ("triton", ""))
    monkeypatch.setattr(choice, "backend", lambda name, platform: choice.Backend(name, run))
    wide = problem.Wide(2, 64)
    run = le.simulate(wide.circuit, wide.environment, KEY, 20, 0)
    activity, _, _ = numpy_loop(wide.sigma, wide.start, wide.stiffness, wide.environment.gamma, normals(20))
    assert loop_of(wide.circuit, wide.environment).has_matrices
    np.testing.assert_allclose(run.state.circuit, activity[-1], rtol=1e-5)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_wide_peer_computes_the_same_model():
    found = in_c.run_wide(WIDE, 16, STEPS, problem.shared_noise(STEPS, 13))
    assert found.largest_difference(WIDE.sweep(16, STEPS, engine="kernel")) < 1e-3
