"""A tile whose vectors all have one σ keeps it in registers, and gets the same numbers as if it did not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice
from learnenv_jax.backends.cpu import host
from learnenv_jax.backends.cpu.steps import StepPlan
from learnenv_jax.backends.cpu.workspace import Workspace

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs

AVX2, AVX_512 = host.Registers(8, 16), host.Registers(16, 32)
# Three vectors of 16 lanes, of which the middle one differs in a single lane.
ODD_LANE = 20
SCALES = np.where(np.arange(48) == ODD_LANE, 1.5, 1).astype(np.float32)


@pytest.fixture
def many_registers(monkeypatch, new_loops):
    """LLVM compiles the kernel for AVX-512 on any processor."""
    monkeypatch.setattr(host, "registers", lambda: AVX_512)


def with_sigma_scaled_in_the_middle_epoch(scale, engine):
    sigma = jnp.asarray(FIVE.sigma, np.float32)
    epochs = {"sigma": jnp.stack([sigma, scale * sigma, sigma])}
    return le.simulate(FIVE, ENV, KEY, 300, 100, epochs=epochs, engine=engine, threads=1).cip


def test_sigma_is_held_where_there_are_registers_to_spare():
    loop, wider = loop_of(FIVE, ENV), loop_of(le.LearningCircuit(le.ring(25)), ENV)
    held = StepPlan.of(loop, loop.term_count, AVX_512).held_slots
    np.testing.assert_allclose(np.asarray(loop.constants(loop.example))[held], FIVE.sigma.ravel(), atol=1e-7)
    assert not StepPlan.of(loop, loop.term_count, AVX2).held_slots
    assert not StepPlan.of(wider, wider.term_count, AVX_512).held_slots


@pytest.mark.full
def test_a_lane_with_its_own_sigma_in_one_epoch_keeps_it(many_registers):
    run = jax.jit(jax.vmap(with_sigma_scaled_in_the_middle_epoch, (0, None)), static_argnums=1)
    cip = run(SCALES, "kernel")
    np.testing.assert_allclose(cip, run(SCALES, "scan"), rtol=1e-3)
    assert abs(cip[ODD_LANE, 1] / cip[0, 1] - 1) > 0.1
    np.testing.assert_array_equal(cip[SCALES == 1], run(np.ones_like(SCALES), "kernel")[SCALES == 1])


@pytest.mark.full
def test_a_held_sigma_is_the_first_vectors(many_registers, monkeypatch):
    """Without the comparison of the vectors, the odd lane runs with another's σ."""
    monkeypatch.setattr(Workspace, "rows_agree", lambda *_: "true")
    monkeypatch.setattr(choice, "_examine", lambda loop, platform: ("llvm", ""))
    cip = jax.vmap(lambda scale: with_sigma_scaled_in_the_middle_epoch(scale, "kernel"))(SCALES)
    np.testing.assert_allclose(cip[ODD_LANE, 1], cip[0, 1], rtol=1e-3)
