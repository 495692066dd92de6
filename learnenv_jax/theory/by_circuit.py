"""The theory of each kind of circuit. A new one needs its functions and a line in `THEORIES`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..circuits.base import Circuit
from ..circuits.learning import LearningCircuit
from ..circuits.optimal import OptimalController
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from .coverage import Mismatch, NotCoveredError, require_mean_field
from .learning import learning_model, predict, sepi_model, settle
from .memo import Arrays
from .outcome import Convergence
from .points import Points
from .signalling import signalling


class CircuitTheory(NamedTuple):
    """Both functions give one row a point, or raise NotCoveredError.

    Attributes:
        predict: the averages that a sweep would give, by name, and the `outcome` of the search for them.
        settle: the circuit's settled states, and the outcome of the search for them.
    """

    predict: Callable[[Points], Arrays]
    settle: Callable[[Points], tuple[Any, np.ndarray]]


def theory_of(circuit: Circuit) -> CircuitTheory:
    """That of the nearest class among the circuit's own and its bases."""
    return next(THEORIES[cls] for cls in type(circuit).__mro__ if cls in THEORIES)


def _no_prediction(points: Points) -> Arrays:
    covered = tuple(cls for cls, theory in THEORIES.items() if theory.predict is not _no_prediction)
    mismatch = Mismatch(type(points.system.circuit).__name__, covered, changed=None)
    raise NotCoveredError(f"the mean-field theory {mismatch.reason()}")


def _no_settled_state(points: Points) -> tuple[Any, np.ndarray]:
    raise NotCoveredError(f"no settled state is known for {type(points.system.circuit).__name__}")


def _predict_learning(points: Points) -> Arrays:
    circuit: Any = points.system.circuit
    require_mean_field(circuit, LearningCircuit)
    if circuit.copies is not None:
        raise NotCoveredError("the mean-field theory does not cover molecular noise (copies)")
    return predict(learning_model(points))


def _settle_learning(points: Points) -> tuple[Any, np.ndarray]:
    relaxed = settle(learning_model(points))
    return relaxed.activity, relaxed.outcome


def _predict_sepi(points: Points) -> Arrays:
    if points.values("circuit", "copies") is not None:
        raise NotCoveredError("the mean-field theory does not cover molecular noise (copies)")
    return predict(sepi_model(points))


def _settle_at_mean_demand(points: Points) -> tuple[Any, np.ndarray]:
    """For circuits that learn nothing."""
    require_mean_field(points.system.circuit, SEPI, OptimalController)
    environment: Any = points.system.environment
    if type(environment).mean_demand is OrnsteinUhlenbeck.mean_demand:
        mean = points.mean_demand(environment.dimension)
    else:
        mean = np.array([points.at(point).environment.mean_demand() for point in range(points.size)], np.float64)
    return mean, np.full(points.size, Convergence.SETTLED)


def _predict_two_component(points: Points) -> Arrays:
    state = signalling(points)
    settled = state.outcome == Convergence.SETTLED
    kinase = np.where(settled, state.kinase, np.nan)
    return {
        "performance": np.where(settled, -np.sqrt(state.squared_error), np.nan),
        "cip": np.where(settled, state.cip, np.nan),
        "activity": kinase[:, None],
        "responsiveness": kinase[:, None, None],
        "outcome": state.outcome,
    }


def _settle_two_component(points: Points) -> tuple[Any, np.ndarray]:
    state = signalling(points)
    return (state.signal, state.kinase, np.zeros(points.size)), state.outcome


THEORIES: dict[type, CircuitTheory] = {
    LearningCircuit: CircuitTheory(_predict_learning, _settle_learning),
    SEPI: CircuitTheory(_predict_sepi, _settle_at_mean_demand),
    TwoComponent: CircuitTheory(_predict_two_component, _settle_two_component),
    OptimalController: CircuitTheory(_no_prediction, _settle_at_mean_demand),
    Circuit: CircuitTheory(_no_prediction, _no_settled_state),
}
