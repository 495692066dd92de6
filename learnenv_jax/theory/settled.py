"""The states in which circuits end up, for `start="settled"`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..checks import brief
from ..circuits.base import Circuit
from ..circuits.learning import LearningCircuit
from ..circuits.optimal import OptimalController
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..errors import InputError
from ..system import System
from ..tracing import working_in
from .learning import learning_loop, settle
from .points import CIRCUIT_METHODS, NotCoveredError, Points, require_unchanged
from .signalling import signalling


def settled_states(system: System, columns: Mapping[str, np.ndarray], count: int) -> Any:
    """The circuit's settled state at `count` points, as NumPy arrays with one row a point.

    `columns` holds the parameters that vary from point to point. Those that this system lacks are ignored.
    """
    points = Points.of(system, columns, count)
    try:
        with working_in(np.dtype("float64")):
            states = _states(points)
    except NotCoveredError as reason:
        raise InputError(
            f"start='settled' is not available, since {reason}: use the usual start"
            + " (with tolerance= it finds the end of the transient)" * (system.recording() is None)
            + ", carry on with start=earlier_result, or give the circuit a method settled_state."
        ) from None
    return jax.tree.map(lambda leaf: np.array(np.broadcast_to(leaf, (count, *leaf.shape[1:]))), states)


def _states(points: Points) -> Any:
    circuit = points.system.circuit
    if type(circuit).settled_state is not Circuit.settled_state:
        return _own_states(points)
    if isinstance(circuit, LearningCircuit):
        return settle(learning_loop(points)).activity
    if isinstance(circuit, TwoComponent):
        found = signalling(points)
        return found.signal, found.kinase, np.zeros(points.size)
    for base in (SEPI, OptimalController):
        if isinstance(circuit, base):  # These learn nothing, and start at the mean demand.
            require_unchanged(circuit, base, CIRCUIT_METHODS)
            return _mean_demand(points)
    raise NotCoveredError(f"no settled state is known for {type(circuit).__name__}")


def _mean_demand(points: Points) -> np.ndarray:
    environment: Any = points.system.environment
    if type(environment).mean_demand is OrnsteinUhlenbeck.mean_demand:
        return points.values("environment", "mean").reshape(points.size, -1) * np.ones(environment.dimension)
    return np.array([points.at(point).environment.mean_demand() for point in range(points.size)], np.float64)


def _own_states(points: Points) -> Any:
    states = []
    for point in range(points.size):
        circuit, environment, dt = points.at(point)
        state = circuit.settled_state(environment, dt)
        where = "".join(f" at {name}={brief(column[point])}" for name, column in points.columns.items())
        source = f"{type(circuit).__name__}.settled_state"
        if state is None:
            raise NotCoveredError(f"{source} returns None{where}")
        if not point:
            wanted = jax.eval_shape(circuit.informed(environment, dt).init, environment.mean_demand())
        found, needed = (jax.tree.map(lambda leaf: f"array{np.shape(leaf)}", tree) for tree in (state, wanted))
        if jax.tree.flatten(found) != jax.tree.flatten(needed):
            raise InputError(f"{source} returns {found}, but init gives {needed}: make the two alike.")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            raise InputError(f"{source} returns {brief(state)}{where}: return finite numbers.")
        states.append(state)
    return jax.tree.map(lambda *leaves: np.array(leaves, np.float64), *states)
