"""`learnenv check`."""

import functools

import jax
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.backends import choice
from learnenv_jax.backends.cuda.thread import BLOCK
from learnenv_jax.cli import check, main

from ..backends import host_card
from ..helpers import DT, normals, numpy_loop, stiffness

RING = le.ring(5)


def averages(production, demand):
    error, change = (np.sum(x**2, axis=1).mean() for x in ((production - demand)[:-1], np.diff(production, axis=0)))
    return -np.sqrt(error), change / DT**2


def start_of(sigma, mean=1):
    return np.max(mean) + (mean - np.max(mean) * sigma.sum(axis=0)) @ np.linalg.pinv(sigma)


def simulated(realization, sigma=RING):
    kicks = normals(check.STEPS, key=jax.random.fold_in(jax.random.key(0), realization))
    return averages(*numpy_loop(sigma, start_of(sigma), stiffness(), check.GAMMA, kicks, tau=0.1)[1:])


def recorded_cip(kappa):
    """With a stiffness of 1/dt, the NumPy loop's demand is 1 plus its last kick."""
    demand = np.stack([np.interp(np.arange(2001) / check.STRIDE, np.arange(501), x) for x in check.RECORD.T], axis=1)
    start = start_of(RING, check.RECORD.mean(axis=0))
    return averages(*numpy_loop(RING, start, np.eye(2) / DT, 0.5 / DT, demand[1:] - 1, kappa=kappa, tau=0.1)[1:])[1]


def reference():
    nudges = 1e-7 * np.eye(10)[:2].reshape(2, 5, 2)
    return {
        "runs": [simulated(realization) for realization in range(3)],
        "recorded": [recorded_cip(0.015), (recorded_cip(0.015 + 1e-7) - recorded_cip(0.015 - 1e-7)) / 2e-7],
        "gradient": [(simulated(0, RING + nudge)[1] - simulated(0, RING - nudge)[1]) / 2e-7 for nudge in nudges],
    }


def test_the_reference_values_are_those_of_a_numpy_loop():
    for name, values in reference().items():
        np.testing.assert_allclose(check.REFERENCE[name], values, rtol=1e-4 if name == "gradient" else 1e-5)


def cells(output):
    return [[cell.strip() for cell in line.split("|")[2:-1]] for line in output.splitlines() if line.startswith("|")]


@pytest.mark.full
def test_it_passes_here_and_with_the_cuda_kernel_beside_the_cpus(monkeypatch, capsys):
    host_card.install(monkeypatch)
    monkeypatch.setattr(choice, "kernel_names", lambda *_: ["llvm", "ptx"])
    _, wide_row, *_ = check.CHECKS
    # The stand-in card is too slow for the real width. This one too has several blocks, and the last is not full.
    monkeypatch.setitem(check.CHECKS, wide_row, functools.partial(check._speed, 2 * BLOCK + 12))
    assert main(["check"]) == 0
    titles, _, narrow, wide, *others = cells(capsys.readouterr().out)
    assert titles == ["cpu:0, LLVM", "cpu:0, PTX", "cpu:0, scan"]
    assert all(float(speed.replace(",", "")) > 0 for speed in narrow + wide) and others == [["ok"] * 3] * 2


@pytest.mark.full
def test_it_tells_a_refused_kernel_from_a_wrong_number(monkeypatch, capsys):
    monkeypatch.setattr(check, "CHECKS", dict([next(iter(check.CHECKS.items()))]))
    monkeypatch.setattr(choice, "kernel_names", lambda *_: ["llvm", "triton"])  # A CPU cannot compile the second.
    real = check._ensemble
    monkeypatch.setattr(check, "_ensemble", lambda *args: real(*args) * (1.002 if "scan" in args else 1))
    assert main(["check"]) == 1
    output = capsys.readouterr().out
    speed, *others = cells(output)[2]
    assert float(speed.replace(",", "")) > 0 and others == ["refused", "WRONG"]
    assert "triton: " in output and "is off by 2.0e-03" in output and "jaxlib" in output
