"""For the owner of a card: `pytest tests/gpu` compares it with the CPU. Without a card, all are skipped."""

import re
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import learnenv_jax as le
from learnenv_jax.backends.choice import platform_of
from learnenv_jax.cli import main
from learnenv_jax.execution.devices import lanes_to_match
from learnenv_jax.stopping.fixed_length import FixedLength

from ..cases import CASES, Tracker
from ..helpers import ENV, FIVE, KEY, numpy_loop, stiffness

CARDS = [device for device in jax.local_devices() if device.platform == "gpu"]
IS_NVIDIA = bool(CARDS) and platform_of(CARDS[0]) == "cuda"

pytestmark = [
    pytest.mark.skipif(not CARDS, reason="needs a GPU"),
    pytest.mark.short_runs,
    pytest.mark.filterwarnings("error::learnenv_jax.EngineWarning"),
]
needs_two_cards = pytest.mark.skipif(len(CARDS) < 2, reason="needs two GPUs")

# Two whole warps that share their noise, and a few threads of a third.
GAMMAS = {"gamma": np.linspace(0.01, 0.1, 71)}
KEYS = np.random.default_rng(1).integers(2**32, size=(70, 2), dtype=np.uint32)


def swept_on_both(*arguments, cards=CARDS[:1], **options):
    try:
        on_card = le.sweep(*arguments, device=cards, engine="kernel", **options)
    except le.InputError as error:
        if re.search("blas|solver", str(error)):
            pytest.skip(f"this model's linear algebra needs a library that fails here: {error}")
        raise
    assert on_card.device == CARDS[0].device_kind and on_card.kernel == ("PTX" if IS_NVIDIA else "Pallas/Triton")
    return on_card, le.sweep(*arguments, device="cpu", **options)


def computed_on_both(function, *arguments):
    results = []
    for device in (CARDS[0], jax.local_devices(backend="cpu")[0]):
        with jax.default_device(device):
            results.append(jax.jit(function)(*arguments))
        assert results[-1].devices() == {device}
    return results


def assert_close(actual, expected, tolerance=2e-3):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * float(np.abs(expected).mean()))


def assert_alike(on_card, on_cpu, *further, tolerance=2e-3):
    for name in ("performance", "cip", "activity", *further):
        assert_close(on_card[name].values, on_cpu[name].values, tolerance)


@pytest.mark.parametrize("name", CASES)
def test_every_model(name):
    assert_alike(*swept_on_both(*CASES[name], steps=600, burn_in=100, realizations=35))


@pytest.mark.parametrize("independent_noise", [False, True])
def test_a_grid(independent_noise):
    assert_alike(*swept_on_both(FIVE, ENV, GAMMAS, steps=3000, independent_noise=independent_noise), "final_state")


def test_a_run_of_several_rounds():
    assert_alike(*swept_on_both(le.SEPI(), ENV, steps=2e6, realizations=2), "cip_se", "final_state")


def test_a_wide_circuit():
    wide = le.LearningCircuit(le.ring(64))
    assert_alike(*swept_on_both(wide, ENV, steps=300, realizations=3))


def test_a_slow_circuit_loses_no_change_to_rounding():
    """Each step's decay is far below the last digit of an activity, and there is no noise to shake it loose."""
    slow, still, steps = FIVE.replace(tau=3000), ENV.replace(gamma=0), 20_000
    first, last = (le.sweep(slow, still, steps=count, device=CARDS[0]).final_state.values[0] for count in (1, steps))
    activities, _, _ = numpy_loop(le.ring(5), first, stiffness(), 0, np.zeros((steps - 1, 2)), tau=3000)
    np.testing.assert_allclose(last - first, activities[-1] - first, rtol=1e-2)


def test_epochs_recording_and_observables():
    options = {
        "epochs": {"alpha": [0, 60], "kappa": [0.015, 0.03]},
        "steps": [1500, 1000],
        "record_every": 300,
        "observe": {"excess": lambda now: now.production - 0.5 * now.demand},
    }
    on_both = swept_on_both(FIVE, ENV, GAMMAS, **options)
    assert_alike(*on_both, "excess", "series_excess", "series_cip", "series_production", "series_demand")


def test_a_diverged_lane_is_flagged_and_harms_no_other():
    with pytest.warns(le.StatusWarning, match="diverged"):
        on_card, on_cpu = swept_on_both(Tracker(), ENV, {"speed": [5, 1e5, 10]}, steps=600)
    assert on_card.status[1] == "diverged" and (on_card.diverged_at == on_cpu.diverged_at).all()
    assert_alike(on_card.isel(speed=[0, 2]), on_cpu.isel(speed=[0, 2]))


def test_exact_jumps():
    """Rounding may move an event across the end of a step, after which the paths differ."""
    circuit, options = le.SEPI(tau=0.1, copies=50), {"solver": "jumps", "steps": 2000, "realizations": 64}
    on_card, on_cpu = swept_on_both(circuit, ENV, **options)
    assert np.isclose(on_card.cip, on_cpu.cip, rtol=1e-3).mean() > 0.8


def test_forward_mode():
    on_card, on_cpu = swept_on_both(FIVE, ENV, GAMMAS, steps=1500, derivatives=["kappa", "tau"])
    assert_alike(on_card, on_cpu, "dcip_dkappa", "dperformance_dtau", tolerance=2e-2)


@pytest.mark.skipif(not IS_NVIDIA, reason="only the PTX kernel has a reverse mode")
def test_reverse_mode():
    def mean_cip(sigma):
        return jax.vmap(lambda key: le.simulate(FIVE.replace(sigma=sigma), ENV, key, 1500).cip)(KEYS).mean()

    assert_close(*computed_on_both(jax.grad(mean_cip), np.float32(le.ring(5))), 1e-2)


def test_float64():
    assert_alike(*swept_on_both(FIVE, ENV, GAMMAS, steps=1500, dtype="float64"), tolerance=1e-5)


def test_a_tolerance():
    on_card, on_cpu = swept_on_both(le.SEPI(tau=0.1), ENV, {"gamma": [0.02, 0.05]}, tolerance=0.05)
    assert (on_card.status == "ok").all()
    assert (abs(on_card.cip - on_cpu.cip) <= 3 * np.hypot(on_card.cip_se, on_cpu.cip_se)).all()


@pytest.mark.parametrize("resumed_on", ["gpu:0", "cpu"])
def test_a_checkpoint(resumed_on, tmp_path, monkeypatch):
    def run(device, **options):
        return le.sweep(le.SEPI(), ENV, steps=1e6, record_every=3e5, realizations=2, device=device, **options)

    expected, absorb = run("gpu:0"), FixedLength.absorb
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FixedLength, "absorb", lambda *args: (absorb(*args), signal.raise_signal(signal.SIGINT)))
        run("gpu:0", checkpoint=tmp_path / "run")
    resumed = run(resumed_on, checkpoint=tmp_path / "run")
    if resumed_on == "cpu":
        assert_alike(resumed, expected, "series_cip")
        assert resumed.kernel == f"LLVM, {expected.kernel}"
    else:
        xr.testing.assert_identical(resumed, expected)


def test_the_job_chooses_the_device():
    narrow, wide = (le.sweep(FIVE, ENV, steps=100, realizations=n, threads=1) for n in (40, lanes_to_match(1)))
    assert (narrow.device, wide.device) == ("cpu", CARDS[0].device_kind)


def test_a_fit():
    on_card, on_cpu = (
        le.fit(lambda run: run.cip, le.SEPI(), ENV, "tau", iterations=3, steps=2000, realizations=2, device=device)
        for device in (CARDS[0], "cpu")
    )
    assert on_card.data.descent_device == CARDS[0].device_kind
    assert_close(on_card.history.loss.values, on_cpu.history.loss.values)


@needs_two_cards
def test_a_sweep_on_two_cards():
    assert_alike(*swept_on_both(FIVE, ENV, GAMMAS, steps=1500, record_every=500, cards=CARDS[:2]), "series_cip")


@needs_two_cards
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_gradient_sharded_over_two_cards(axis_type):
    def total_cip(kappas):
        return jnp.sum(jax.vmap(lambda kappa: le.simulate(FIVE.replace(kappa=kappa), ENV, KEY, 600).cip)(kappas))

    kappas = np.linspace(0.01, 0.02, 70, dtype=np.float32)
    mesh = jax.sharding.Mesh(CARDS[:2], ("lanes",), (axis_type,))
    sharded = jax.jit(jax.grad(total_cip))(jax.device_put(kappas, NamedSharding(mesh, PartitionSpec("lanes"))))
    assert [shard.data.shape for shard in sharded.addressable_shards] == [(35,), (35,)]
    with jax.default_device("cpu"):
        assert_close(sharded, jax.jit(jax.grad(total_cip))(kappas), 2e-2)


def test_info_names_the_card(capsys):
    assert main(["info"]) == 0
    assert CARDS[0].device_kind in capsys.readouterr().out
