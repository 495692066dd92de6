"""The mean-field theory of the learning circuit, and of SEPI as its linear case."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..circuits.learning import LearningCircuit
from ..circuits.sepi import SEPI
from ..support.tracing import working_in
from .coverage import NotCoveredError, require_mean_field
from .fluctuations import FeedbackModel, control_input_power, fluctuations
from .memo import Arrays, Memo
from .modes import Modes
from .outcome import Convergence
from .points import Points
from .relaxation import Relaxed, relax

# The activities are followed for the longer of these two: a default run, and this many times τ/κ.
STEPS = 4.5e7
MEMORY_TIMES = 1000
# A drive never falls this low, so the rectifier is linear.
LINEAR = -100.0
# How many numbers the largest array of a batch of points may hold. Larger batches fall out of the CPU's cache.
BATCH_SIZE = 5 * 10**4

_memo = Memo()


def learning_model(points: Points) -> FeedbackModel:
    """A learning circuit as the theory sees it. Molecular noise is left out."""
    circuit: Any = points.system.circuit
    require_mean_field(circuit, LearningCircuit)
    if circuit.nonlinearity is not None:
        raise NotCoveredError("the mean-field theory covers the default rectifier only, not a nonlinearity")
    if points.values("circuit", "activators") is not None:
        raise NotCoveredError("the mean-field theory does not cover cross-activation (activators)")
    sigma = points.values("circuit", "sigma")
    present = points.values("circuit", "expressed")
    if present is None:
        present = np.ones(sigma.shape[:2])
    if type(circuit).regulation is LearningCircuit.regulation:
        sigma = sigma * present[..., None]
    else:
        circuits: list[Any] = [points.at(point).circuit for point in range(points.size)]
        with working_in(np.dtype("float64")):
            sigma = np.array([at_point.regulation() for at_point in circuits], np.float64)
    numbers = {name: points.circuit_column(name) for name in ("kappa", "tau", "d", "set_point", "floor")}
    mean, modes = points.demand()
    return make_model(sigma, present, mean, modes, self_activation=circuit.self_activation, **numbers)


def sepi_model(points: Points) -> FeedbackModel:
    """SEPI as a learning circuit with σ = I, no rectifier, no degradation and no self-activation."""
    require_mean_field(points.system.circuit, SEPI)
    mean, modes = points.demand()
    sigma = np.tile(np.eye(mean.shape[1]), (points.size, 1, 1))
    tau = points.circuit_column("tau")
    numbers = {"kappa": 0, "tau": tau, "d": LINEAR, "set_point": 1, "floor": 0}
    return make_model(sigma, np.ones_like(mean), mean, modes, self_activation=False, **numbers)


def make_model(
    sigma: np.ndarray, present: np.ndarray, mean: np.ndarray, modes: Modes, *, self_activation: bool, **numbers: Any
) -> FeedbackModel:
    columns = {name: value * np.ones_like(modes.dt) for name, value in numbers.items()}
    columns["floor"] = columns["floor"] * present
    # A lower d would change nothing, and would cost digits in d + max(0, drive - d).
    strongest_row = np.abs(sigma).sum(axis=2).max(axis=1, keepdims=True)
    columns["d"] = np.maximum(columns["d"], LINEAR * np.maximum(strongest_row, 1))
    amplitude = modes.axes * np.sqrt(modes.variance)[:, None] / mean[..., None]
    return FeedbackModel(
        sigma,
        dt=modes.dt,
        run_dt=modes.run_dt,
        present=present,
        mean=mean,
        decay=modes.decay,
        amplitude=amplitude,
        self_activation=self_activation,
        **columns,
    )


def settle(model: FeedbackModel, memory_times: float = MEMORY_TIMES) -> Relaxed:
    """The activities at the end of a long run."""
    return Relaxed(**_at_every_point(_settle, model, memory_times))


def predict(model: FeedbackModel) -> Arrays:
    """What a sweep would average at each point, or NaN where the activities do not settle, and the `outcome`."""
    return _at_every_point(_predict, model)


def _settle(model: FeedbackModel, memory_times: float) -> Arrays:
    memory = np.divide(1, model.kappa, out=np.zeros_like(model.kappa), where=model.kappa > 0)
    duration = np.maximum(STEPS * model.run_dt / model.tau, memory_times * np.minimum(memory, 1e6))
    return relax(model, duration)._asdict()


def _predict(model: FeedbackModel) -> Arrays:
    activity, share, outcome = settle(model)
    leverage = model.leverage(activity)
    state = fluctuations(model, model.production(activity), leverage * share)
    predicted = {
        "performance": -np.sqrt(np.maximum(state.squared_error, 0)),
        "cip": control_input_power(model, activity, state),
        "activity": activity,
        "responsiveness": (model.sigma * leverage[..., None]).mT @ model.sigma,
    }
    for values in predicted.values():
        values[outcome != Convergence.SETTLED] = np.nan
    return predicted | {"outcome": outcome}


def _at_every_point(solve: Callable[..., Arrays], model: FeedbackModel, *arguments: Hashable) -> Arrays:
    """`solve(model, *arguments)`, in batches, and from memory at the points that it has solved before."""
    # The matrices are too small to repay threads, which on a busy machine wait for one another ten times as long.
    with _thread_pools().limit(limits=1, user_api="blas"):
        parts = [_memo.call(solve, model.take(rows), *arguments) for rows in _batches(model)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _batches(model: FeedbackModel) -> list[slice]:
    count, regulators, metabolites = model.sigma.shape
    numbers_a_point = regulators * max(regulators, metabolites**2)
    size = max(BATCH_SIZE // numbers_a_point, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
