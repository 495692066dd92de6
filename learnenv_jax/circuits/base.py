"""The protocol that every circuit follows."""

from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..compiler.packing import Packing
from ..environments.base import Environment
from ..errors import MissingMethodError
from ..model import Model, Scalar, declared_floors
from ..support.ops import root
from .reaction import Reaction, as_network

SCHEMES = ("guarded", "euler")

# Any pytree of floating-point arrays.
StateT = TypeVar("StateT")


class Step(NamedTuple):
    """What `Circuit.step` may return in place of the bare state.

    Args:
        state: the next state, a pytree like the one that `init` returns.
        change: the step's change of production, shape (metabolites,). Without it, that is worked out from the
            change of the state.
        guarded: a boolean, true when the step was too long for the dynamics and was held back.

    Examples:
        >>> production, change = np.ones(2), np.array([0.5, 0.0])
        >>> le.Step(production + change, change).state.tolist()
        [1.5, 1.0]
    """

    state: Any
    change: Array | None = None
    guarded: bool | Array = False


class Circuit(Model, Generic[StateT]):
    """Subclass it, declare parameters as fields, and write `init`, `production` and `rates`.

    In place of `rates` it may have `reactions`, or a `step` if it is discrete. The state is any pytree of
    floating-point arrays.

    Attributes:
        non_negative: True if no variable may fall below 0, or the names of those that may not. Solvers keep to it.

    Examples:
        >>> class Follower(le.Circuit):
        ...     tau: float = le.parameter(2.0, above=0)
        ...     def init(self, mean):
        ...         return mean
        ...     def production(self, state):
        ...         return state
        ...     def rates(self, state, demand):
        ...         return (demand - state) / self.tau
        >>> Follower().rates(np.ones(1), np.array([2.0])).tolist()
        [0.5]
    """

    non_negative: ClassVar[bool | tuple[str, ...]] = False
    # The key in its state of a variable that holds the time, if it has one.
    _clock: ClassVar[str | None] = None
    # The parameter that sets how much effort a built-in circuit spends. A match moves it unless told otherwise.
    _cost_parameter: ClassVar[str | None] = None

    @property
    def dimension(self) -> int | None:
        """How many metabolites it regulates, or None if it suits any number.

        Examples:
            >>> le.LearningCircuit(le.ring(5)).dimension
            2
        """
        return None

    def init(self, mean: Array) -> StateT:
        """The state at step 0.

        Args:
            mean: the mean demand, shape (metabolites,).

        Returns:
            A pytree of floating-point arrays.

        Examples:
            >>> le.SEPI().init(np.array([1.0, 2.0])).tolist()
            [1.0, 2.0]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method init(self, mean).")

    def production(self, state: StateT) -> Array:
        """The production P of each metabolite.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.

        Returns:
            P, shape (metabolites,).

        Examples:
            >>> pair = le.LearningCircuit(le.axis_pairs(1))
            >>> pair.production(np.array([1.5, 0.5])).tolist()
            [1.0]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method production(self, state).")

    def rates(self, state: StateT, demand: Array) -> StateT:
        """The rate equations. By default they are those of `reactions`.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.
            demand: the demand D, shape (metabolites,).

        Returns:
            d(state)/dt, in the form of the state.

        Examples:
            >>> le.SEPI(tau=0.5).rates(jnp.ones(1), jnp.array([2.0])).tolist()
            [1.0]
        """
        packing = Packing(state, jnp.result_type(*jax.tree.leaves(state)))
        network = as_network(self.reactions(state, demand), packing)
        return packing.unpack(network.rates @ network.changes.astype(network.rates.dtype))

    def diffusion(self, state: StateT, demand: Array) -> Any:
        """The noise beside `rates`, in Itô's sense: d(state) = rates·dt + diffusion·dW.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.
            demand: the demand D, shape (metabolites,).

        Returns:
            None for no noise, or a pytree like the state. An array in the shape of its variable gives each element
            noise of its own, and 0 gives none. One with a further last axis weights sources that all such share.

        Examples:
            >>> le.SEPI(tau=1, copies=100).diffusion(jnp.ones(1), jnp.ones(1)).round(2).tolist()
            [0.14...]
        """
        return None

    def reactions(self, state: StateT, demand: Array) -> Sequence[Reaction]:
        """The reactions, from which the rate equations, Langevin's equation and exact jumps all follow.

        A parameter `copies`, if the circuit has one, is the number of molecules in a unit of the state.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.
            demand: the demand D, shape (metabolites,).

        Returns:
            A list of `Reaction`.

        Examples:
            >>> [reaction.name for reaction in le.SEPI().reactions(jnp.ones(1), jnp.ones(1))]
            ['synthesis', 'removal']
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method rates(self, state, demand), or reactions.")

    def step(self, state: StateT, demand: Array, dt: Scalar) -> StateT | Step:
        """Advance by one step. A circuit that has this runs it, unless a solver is asked for.

        If `noise_count` is not 0, it takes a fourth argument, `noise`, which holds that many standard normals.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.
            demand: the demand D at this step, shape (metabolites,).
            dt: the time step, one number.

        Returns:
            The next state, bare or in a `Step`.

        Examples:
            >>> le.SEPI(tau=1).step(jnp.ones(1), jnp.array([2.0]), dt=0.5).state.tolist()
            [1.25]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method step(self, state, demand, dt).")

    def noise_count(self) -> int:
        """How many standard normals a step takes. They are independent of the demand's.

        Returns:
            The length of the `noise` that `step` takes, or 0 if it takes none.

        Examples:
            >>> le.LearningCircuit(le.ring(5), copies=100).noise_count()
            5
        """
        return 0

    def settled_state(self, environment: Environment, dt: float) -> StateT | None:
        """The state in which the circuit would end up, for `start="settled"`, or None if that is not known.

        It is called once a grid point with plain numbers, so it may use NumPy and SciPy.

        Args:
            environment: the environment at this grid point.
            dt: the time step.

        Returns:
            A pytree like the one that `init` returns, or None.

        Examples:
            >>> class Settled(le.SEPI):
            ...     def settled_state(self, environment, dt):
            ...         return environment.mean_demand()
            >>> Settled().settled_state(le.OrnsteinUhlenbeck(), 0.001).tolist()
            [1.0, 1.0]
        """
        return None

    def activity(self, state: StateT) -> Array:
        """The regulator activities to average and record: by default the whole state.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.

        Returns:
            The activities, shape (regulators,).

        Examples:
            >>> le.SEPI().activity(jnp.array([1.0, 2.0])).tolist()
            [1.0, 2.0]
        """
        return ravel_pytree(state)[0]

    def responsiveness(self, activity: Array) -> Array | None:
        """The responsiveness matrix at these mean activities, if the circuit defines one.

        Args:
            activity: the mean activities, shape (regulators,).

        Returns:
            R, shape (metabolites, metabolites), or None.

        Examples:
            >>> pair = le.LearningCircuit(le.axis_pairs(1))
            >>> pair.responsiveness(np.array([1.5, 0.5])).tolist()
            [[2.0]]
        """
        return None

    def deviation(self, state: StateT) -> Array | None:
        """x - 1, for a circuit that holds a concentration x in its state.

        Args:
            state: the circuit's state, a pytree like the one that `init` returns.

        Returns:
            One number, or None if there is no such concentration.

        Examples:
            >>> enzymes = le.AllostericPair()
            >>> float(enzymes.deviation(enzymes.init(jnp.ones(1))))
            0.0
        """
        return None

    def memory_time(self) -> Scalar:
        """The time over which its slow variables forget, if it has any. A shorter run counts as drifting.

        Returns:
            One number, in the units of dt. It is 0 if nothing is remembered.

        Examples:
            >>> le.TwoComponent(tau_kinase=50).memory_time()
            50.0
        """
        return 0.0

    def informed(self, environment: Environment, dt: Scalar) -> "Circuit":
        """The circuit to run in `environment`. Only one that is told the true statistics overrides it.

        Args:
            environment: the environment of the run. Its parameters may be traced.
            dt: the time step, one number.

        Returns:
            The circuit whose `init` and `step` are run: by default this one.

        Examples:
            >>> sepi = le.SEPI()
            >>> sepi.informed(le.OrnsteinUhlenbeck(), 0.001) is sepi
            True
        """
        return self

    def _floors(self, state: StateT) -> Any:
        """The least value of each array of the state, or None for one that has none."""
        return declared_floors(self, state)

    def _guarded(self, state: StateT, demand: Array, dt: Scalar) -> tuple[Array, Any]:
        """The demand for an explicit solver to use in `rates`, and whether its step is too long just now."""
        return demand, False

    def _after_events(self, before: StateT, after: StateT, demand: Array) -> StateT:
        """The state `after`, with the events carried out whose conditions have come true since `before`."""
        return after

    def _event_times(self, state: StateT) -> list[Scalar]:
        """The values of `_clock` at which an event's condition or a rate may switch."""
        return []

    def _variables(self, state: StateT, demand: Array) -> dict[str, Array]:
        """What a time course reports, by name."""
        leaves = jax.tree.leaves_with_path(state)
        names = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
        names = [name if name[:1].isalpha() else f"state_{name}" if name else "value" for name in names]
        return dict(zip(names, (leaf for _, leaf in leaves), strict=True))

    def _activity_names(self) -> list[str] | None:
        """One for each of the activities, if the state's own keys do not name them."""
        return None

    def _own_demand(self) -> Array:
        """The demand in a time course that has no environment."""
        return jnp.ones(self.dimension or 1)

    def _check_solver(self, solver: str) -> None:
        """Raise InputError if this solver cannot run it."""


def guarded_demand(demand: Array, half_gain: Scalar, scheme: str) -> tuple[Array, Array]:
    """The demand by which to divide P, and whether the guard acted.

    A step changes P by about 2·half_gain·(D - P)/D, so it overshoots when D dips below half_gain.
    """
    dipped = demand < half_gain
    return jnp.where(dipped, half_gain, demand) if scheme == "guarded" else demand, jnp.any(dipped)


def concentration(production: Array, demand: Array, half_gain: Scalar, scheme: str) -> tuple[Array, Array]:
    """x = P/D, and whether the guard acted."""
    divisor, guarded = guarded_demand(demand, half_gain, scheme)
    return production / divisor, guarded


def molecular_noise(circuit: Circuit, state: Array, demand: Array) -> Array | None:
    """The `diffusion` of a circuit whose `copies` is set, and whose reactions each change one variable."""
    if (copies := getattr(circuit, "copies", None)) is None:
        return None
    rates, changes, _ = as_network(circuit.reactions(state, demand), Packing(state, state.dtype))
    return root(jnp.abs(rates) @ (changes**2).astype(rates.dtype) / copies)
