"""The workloads: a ring of regulators at the paper's defaults, or a wide circuit, with every step averaged."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import learnenv_jax as le
from learnenv_jax.backends import noise

DT, KAPPA, TAU, FLOOR, LOWEST_DEMAND = 1 / 875, 0.015, 3.0, 1e-12, 0.01
SIGMA = le.ring(5)
START = 1 + 2 / 5 * SIGMA.sum(axis=1)
AXES = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
PROPAGATOR = np.eye(2) - DT * AXES @ np.diag([8.75, 875]) @ AXES.T


class Answer(NamedTuple):
    performance: np.ndarray
    cip: np.ndarray
    activity: np.ndarray

    @classmethod
    def from_sums(cls, sums: Any, steps: int) -> "Answer":
        """One row a point: |P - D|², |ΔP|², the guard's count and the activities."""
        means = np.asarray(sums, np.float64) / steps
        return cls(-np.sqrt(means[:, 0]), means[:, 1] / DT**2, means[:, 3:])

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> "Answer":
        data = data.isel(realization=0)
        return cls(data.performance.values, data.cip.values, data.activity.values)

    def largest_difference(self, wanted: "Answer") -> float:
        return max(float(np.abs(found / right - 1).max()) for found, right in zip(self, wanted, strict=True))


class Wide:
    """Regulators in random directions, and a demand whose metabolites are all coupled."""

    def __init__(self, metabolites: int, regulators: int) -> None:
        directions = np.random.default_rng(0).uniform(-0.4, 0.6, (regulators, metabolites))
        self.sigma = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self.stiffness = 0.1 + np.diag(np.arange(1.0, metabolites + 1))
        self.circuit = le.LearningCircuit(self.sigma)
        self.environment = le.OrnsteinUhlenbeck.from_stiffness(self.stiffness)

    @functools.cached_property
    def start(self) -> np.ndarray:
        return np.asarray(self.circuit.init(jax.numpy.ones(len(self.stiffness))))

    def sweep(self, points: int, steps: int, **options: Any) -> Answer:
        over = {"gamma": gammas(points)}
        data = le.sweep(self.circuit, self.environment, over, steps=steps, burn_in=0, progress=False, **options)
        return Answer.from_dataset(data)


def gammas(points: int) -> np.ndarray:
    return np.linspace(0.1, 0.01, points)


def keys(points: int, independent: bool) -> np.ndarray:
    """The raw keys that `sweep` uses with seed 0."""
    first = noise.fold_in(np.zeros(2, np.uint32), np.zeros(points, int))
    return noise.fold_in(first, np.arange(points)) if independent else first


def shared_noise(steps: int, metabolites: int = 2) -> np.ndarray:
    """The normals that `sweep` draws, so that peers can be checked step for step."""
    counter = jax.numpy.arange(steps, dtype=np.uint32)
    key = keys(1, False)[0]
    return np.stack(noise.normals(key[0], key[1], counter, 0 * counter, streams=[metabolites]), axis=1)


def run_sweep(points: int, steps: int, regulators: int = 5, copies: float | None = None, **options: Any) -> xr.Dataset:
    circuit, over = le.LearningCircuit(le.ring(regulators), copies=copies), {"gamma": gammas(points)}
    return le.sweep(circuit, le.OrnsteinUhlenbeck(), over, steps=steps, burn_in=0, progress=False, **options)


def ours(points: int, steps: int, **options: Any) -> Answer:
    return Answer.from_dataset(run_sweep(points, steps, **options))


def ours_over_kappa(points: int, steps: int) -> Answer:
    """Every point has the same demand."""
    circuit, over = le.LearningCircuit(SIGMA), {"kappa": np.linspace(0.005, 0.025, points)}
    return Answer.from_dataset(le.sweep(circuit, le.OrnsteinUhlenbeck(), over, steps=steps, burn_in=0, progress=False))
