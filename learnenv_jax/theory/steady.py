"""The stable steady state of any circuit that has rate equations, at the mean demand."""

import numpy as np

from ..circuits.allosteric import AllostericPair
from ..circuits.base import Circuit
from ..circuits.bifunctional import BifunctionalEnzyme
from ..circuits.learning import LearningCircuit
from ..circuits.two_component import TwoComponent
from ..model import definer
from ..support.checks import brief
from ..support.tracing import outside_any_trace
from ..systems.linearization import Linearization
from ..systems.steady_state import come_to_rest
from .coverage import NotCoveredError
from .points import Points

LEARNERS = (LearningCircuit, AllostericPair, BifunctionalEnzyme, TwoComponent)


def follows_its_rates(circuit: Circuit) -> bool:
    """Whether it has rates or reactions, and no subclass has since given it a step that may differ from them."""
    classes = type(circuit).__mro__
    owners = [definer(circuit, method) for method in ("rates", "reactions", "step")]
    of_rates, of_reactions, of_step = (classes.index(owner) if owner else len(classes) for owner in owners)
    return min(of_rates, of_reactions) <= min(of_step, len(classes) - 1)


def stable_steady_states(points: Points, *, with_environment: bool = False) -> tuple[Linearization, np.ndarray]:
    """Where the equations lead from the usual start. An environment that sees the production comes to rest too."""
    circuit, environment, _ = points.system
    answers_back = environment._sees_production()
    if answers_back and not definer(environment, "rates"):
        raise NotCoveredError(f"{type(environment).__name__} sees the production, but has no rates")

    def follow() -> tuple:
        linearization = Linearization(
            points.system, points.columns, points.size, includes_environment=with_environment or answers_back
        )
        return linearization, come_to_rest(linearization)

    linearization, resting = outside_any_trace(follow)
    for point in np.flatnonzero(~resting.is_stable)[:1]:
        where = "".join(f" at {name}={brief(column[point])}" for name, column in points.columns.items())
        reason = "the one that it has is unstable" if resting.is_steady[point] else "its rates do not come to rest"
        raise NotCoveredError(f"{type(circuit).__name__} has no stable steady state{where} ({reason})")
    return linearization, resting.values
