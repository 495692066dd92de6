"""`simulate` under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import DATA, ENV, FIVE, KEY, command, finish, normals
from .stacks import ALWAYS_CHECKED

pytestmark = pytest.mark.short_runs


@pytest.mark.full
def test_random_stacks_of_transforms_agree_with_python_loops():
    seed, count = 1, 20
    with command(
        seed, count, folder=DATA.parents[1], prefix=("-m", "tests.engine.stacks"), JAX_NUM_CPU_DEVICES="2"
    ) as run:
        assert len(finish(run, patience=900)[0].splitlines()) == len(ALWAYS_CHECKED) + count


@pytest.mark.full
def test_each_device_of_a_mesh_runs_only_its_share():
    cases = ["values", "one axis", "nested", "series", "forward", "shared adjoint"]
    with command(*cases, folder=DATA.parents[1], prefix=("-m", "tests.engine.sharded"), JAX_NUM_CPU_DEVICES="4") as run:
        assert finish(run, patience=600)[0].splitlines() == cases


@pytest.mark.full
def test_a_sound_run_passes_jaxs_search_for_nan():
    def run(tau):
        return le.simulate(le.SEPI(tau), ENV, KEY, 500, record_every=100)

    taus = np.float32([2, 3])
    with jax.debug_nans():
        runs, slope = jax.jit(jax.vmap(run))(taus), jax.grad(lambda tau: run(tau).cip)(taus[1])
        with pytest.raises(FloatingPointError):
            le.simulate(le.SEPI(1e-9, "euler"), ENV, KEY, 500, record_every=100)
    assert (runs.learned_angle == 0).all() and np.isnan(run(taus[1]).learned_angle)
    assert runs.cip[1] == pytest.approx(float(run(taus[1]).cip), rel=1e-5) and slope < 0


@pytest.mark.full
def test_gradient_of_an_ensemble_mean_is_the_sweeps():
    def run(kappa, key):
        return le.simulate(FIVE.replace(kappa=kappa), ENV, key, 20_000).cip

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(37))
    value, slope = jax.jit(jax.value_and_grad(lambda kappa: jax.vmap(run, (None, 0))(kappa, keys).mean()))(0.015)
    data = le.sweep(FIVE, ENV, steps=20_000, realizations=37, derivatives="kappa")
    np.testing.assert_allclose([value, slope], [data.cip.mean(), data.dcip_dkappa.mean()], rtol=1e-3)


def test_nested_vmap_is_one_kernel_call_whatever_the_threads():
    def grid(threads):
        def run(gamma, key):
            return le.simulate(FIVE, ENV.replace(gamma=gamma), key, 3000, threads=threads).cip

        return jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))

    gammas = np.linspace(0.01, 0.1, 45)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(3))
    assert grid(3).lower(gammas, keys).as_text().count("custom_call @learnenv_") == 1
    cips = grid(3)(gammas, keys)
    np.testing.assert_array_equal(grid(1)(gammas, keys), cips)
    np.testing.assert_allclose(cips, le.sweep(FIVE, ENV, {"gamma": gammas}, steps=3000, realizations=3).cip, rtol=1e-4)


@pytest.mark.parametrize("engine", ["kernel", pytest.param("scan", marks=pytest.mark.full)])
@pytest.mark.parametrize("name", ["kappa", "sigma"], ids=["forward mode", "adjoint"])
@pytest.mark.full
def test_a_diverged_member_affects_no_other_gradient(name, engine):
    circuit = le.LearningCircuit(le.ring(3), self_activation=False, d=-1e30, floor=0, scheme="euler")

    @jax.jit
    def members(shared, taus):
        def run(tau):
            return le.simulate(circuit.replace(**{name: shared}, tau=tau), ENV, KEY, 600, engine=engine).cip

        return jax.vmap(run)(taus)

    def masked_sum(shared, taus):
        cips = members(shared, taus)
        return jnp.where(jnp.isfinite(cips), cips, 0).sum()

    value = getattr(circuit, name)
    sound = np.array([1.0, 3.0, 2.0])
    mixed = np.array([1.0, 1e-30, 2.0])
    assert np.isnan(members(value, mixed)).tolist() == [False, True, False]
    jacobian = jax.jit(jax.jacrev(members))
    expected, actual = np.array(jacobian(value, sound)), np.array(jacobian(value, mixed))
    assert np.isnan(actual[1]).all()
    np.testing.assert_allclose(actual[::2], expected[::2], rtol=1e-5)
    np.testing.assert_allclose(jax.grad(masked_sum)(value, mixed), expected[::2].sum(axis=0), rtol=1e-3)


@pytest.mark.full
def test_each_member_may_play_its_own_record():
    def cip(series):
        return le.simulate(le.SEPI(), le.Recorded(series, 2 / 875), KEY).cip

    records = 1 + 0.1 * normals(300).reshape(3, 100, 2)
    np.testing.assert_allclose(jax.vmap(cip)(records), [cip(record) for record in records], rtol=1e-5)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        jax.disable_jit,
        jax.enable_x64,
        jax.checking_leaks,
    ],
)
@pytest.mark.full
def test_the_callers_settings_change_nothing(setting):
    def slope():
        return jax.grad(lambda tau: le.simulate(le.SEPI(tau), ENV, KEY, 500).cip)(np.float32(3))

    with setting():
        actual = slope()
    assert actual == pytest.approx(float(slope()), rel=1e-5)


def test_an_exported_function_runs_the_scan():
    run = jax.jit(lambda tau: le.simulate(le.SEPI(tau), ENV, KEY, 500).cip)
    exported = jax.export.export(run)(np.float32(3))
    assert "learnenv_" not in "".join(line for line in exported.mlir_module().splitlines() if "custom_call" in line)
    assert exported.call(np.float32(3)) == pytest.approx(float(run(3.0)), rel=1e-4)
