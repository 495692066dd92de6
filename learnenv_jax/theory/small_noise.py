"""A circuit with rates and its environment, linearised about their steady state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from ..environments.heavy_tailed import HeavyTailed
from ..environments.long_range import LongRange
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.pulses import Pulses
from ..model import definer, substitute
from ..results.solvers import WITH_THE_BIAS_OF_A_STEP
from ..systems.equations import Equations
from ..systems.linearization import FLOAT64, FlatSystem
from .coverage import NotCoveredError, find_mismatch
from .linear_system import LinearSystem
from .points import Points
from .steady import LEARNERS, follows_its_rates, stable_steady_states


class Linearised(NamedTuple):
    """One entry a point.

    Attributes:
        state, activity: the circuit's, at the steady state.
        offset: P - D there.
    """

    systems: list[LinearSystem]
    state: np.ndarray
    activity: np.ndarray
    offset: np.ndarray


def linearised(points: Points, solver: str | None) -> Linearised:
    """As this solver runs it. Without one it is in continuous time, and a model of reactions has their noise."""
    circuit, environment, dt = points.system
    name = type(circuit).__name__
    if isinstance(circuit, LEARNERS):
        raise NotCoveredError(f"{name} learns from the noise itself, which no linearisation shows (mean_field may)")
    if not follows_its_rates(jax.eval_shape(lambda it: it.in_continuous_time().informed().circuit, points.system)):
        raise NotCoveredError(f"{name} has a step of its own in place of rates")
    is_known = not find_mismatch(environment, OrnsteinUhlenbeck, HeavyTailed, LongRange, Pulses)
    if not is_known and not definer(environment, "rates"):
        raise NotCoveredError(f"{type(environment).__name__} has no rates, and is no linear process")
    step = dt if solver in WITH_THE_BIAS_OF_A_STEP else 0.0
    is_network = bool(definer(circuit, "reactions")) and not definer(circuit, "step")
    noise_of_reactions = solver in ("langevin", "jumps") or (solver is None and is_network)
    linearization, resting = stable_steady_states(points, with_environment=not is_known)

    def about(flat: FlatSystem, resting: Array) -> list[Array]:
        if is_known:
            as_given = substitute(flat.system.environment, {("transition",): getattr(environment, "transition", None)})
            stand_in = as_given._as_equations(flat.system.dt if step else None)
            flat = FlatSystem(flat.system._replace(environment=stand_in), includes_environment=True)
            resting = jnp.concatenate([resting, stand_in.init()])
        return _linear_terms(flat, resting, noise_of_reactions)

    *matrices, state, activity, offset = linearization.compiled(about, resting)(resting)
    return Linearised([LinearSystem(*rows, step) for rows in zip(*matrices, strict=True)], state, activity, offset)


def _linear_terms(flat: FlatSystem, values: Array, noise_of_reactions: bool) -> list[Array]:
    """The matrices of a `LinearSystem`, and then the other fields of `Linearised`."""
    circuit, (state, _) = flat.system.circuit, flat.packing().unpack(values)
    by_model = Equations(circuit, state, FLOAT64, noise_of_reactions=noise_of_reactions), flat.equations()[1]
    noises = []
    for equations, part, drive in zip(by_model, flat.parts(values), flat.drives(values), strict=True):
        sources = jnp.eye(equations.noise_count(part, drive))
        noises.append(jax.vmap(lambda unit, it=equations, at=(part, drive): it.noise(*at, unit), out_axes=1)(sources))
    (demand, production), slopes = flat.drives(values), jax.jacfwd(flat.rates)(values)
    noise = jax.scipy.linalg.block_diag(*noises)
    activity = jnp.ravel(circuit.activity(state))
    return [slopes, noise, *jax.jacfwd(flat.drives)(values), flat.parts(values)[0], activity, production - demand]
