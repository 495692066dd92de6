"""The states in which circuits end up, for `start="settled"`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..circuits.base import Circuit
from ..compiler.packing import Packing
from ..errors import InputError
from ..support.checks import brief
from ..support.tracing import working_in
from ..systems.system import System
from .by_circuit import theory_of
from .coverage import NotCoveredError
from .outcome import Convergence, warn_unless_settled
from .points import Points
from .steady import LEARNERS, follows_its_rates, stable_steady_states


class Settled(NamedTuple):
    """The circuit's states, and how the search for each ended. One row a point."""

    states: Any
    outcome: np.ndarray

    def checked_states(self) -> Any:
        """The states, with a warning if some of them are not settled after all."""
        warn_unless_settled(self.outcome, "gives an unsettled start")
        return self.states


def settled_states(system: System, columns: Mapping[str, np.ndarray], count: int) -> Any:
    """The circuit's settled state at `count` points, as NumPy arrays with one row a point.

    `columns` holds the parameters that vary from point to point. Those that this system lacks are ignored.
    Where the theory finds no settled state, it warns and gives the last state that it reached.
    """
    return find_settled(system, columns, count).checked_states()


def find_settled(system: System, columns: Mapping[str, np.ndarray], count: int) -> Settled:
    """As `settled_states`, but it leaves the warning to the caller."""
    points = Points.of(system, columns, count)
    try:
        with working_in(np.dtype("float64")):
            settled = _settled(points)
    except NotCoveredError as reason:
        remedy = "use the usual start"
        if system.recording() is None:
            remedy += " (with tolerance= it finds the end of the transient)"
        raise InputError(
            f"start='settled' is not available, since {reason}: {remedy}, "
            "carry on with start=earlier_result, or give the circuit a method settled_state."
        ) from None
    return jax.tree.map(lambda leaf: np.array(np.broadcast_to(leaf, (count, *leaf.shape[1:]))), settled)


def _settled(points: Points) -> Settled:
    circuit = points.system.circuit
    if type(circuit).settled_state is not Circuit.settled_state:
        return Settled(_offered_states(points), np.full(points.size, Convergence.SETTLED))
    try:
        return Settled(*theory_of(circuit).settle(points))
    except NotCoveredError:
        # A circuit that learns ends up where the fluctuations take it, far from its steady state without them.
        if isinstance(circuit, LEARNERS) or not follows_its_rates(circuit):
            raise
    _, values = stable_steady_states(points)
    state = jax.eval_shape(lambda it: it.circuit.init(it.environment.mean_demand()), points.at(0).informed())
    packing = Packing(state, np.dtype("float64"))
    return Settled(packing.unpack(values[:, : packing.size]), np.full(points.size, Convergence.SETTLED))


def _offered_states(points: Points) -> Any:
    """What the circuit's own `settled_state` returns at each point, checked against its `init`."""
    states = []
    for point in range(points.size):
        circuit, environment, dt = points.at(point)
        state = circuit.settled_state(environment, dt)
        where = "".join(f" at {name}={brief(column[point])}" for name, column in points.columns.items())
        source = f"{type(circuit).__name__}.settled_state"
        if state is None:
            raise NotCoveredError(f"{source} returns None{where}")
        if point == 0:
            needed = _shapes(jax.eval_shape(circuit.informed(environment, dt).init, environment.mean_demand()))
        offered = _shapes(state)
        if jax.tree.flatten(offered) != jax.tree.flatten(needed):
            raise InputError(f"{source} returns {offered}, but init gives {needed}: make the two alike.")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            raise InputError(f"{source} returns {brief(state)}{where}: return finite numbers.")
        states.append(state)
    return jax.tree.map(lambda *leaves: np.array(leaves, np.float64), *states)


def _shapes(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"array{np.shape(leaf)}", state)
