"""What `simulate` returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..support.checks import is_traced
from .status import ABOUT_THE_STATE, Status, advice


class _StateFields(NamedTuple):
    circuit: Any
    environment: Any
    step: Array
    alive: Array


@jax.tree_util.register_pytree_with_keys_class
class State(_StateFields):
    """Where a run stopped. Pass it back to `simulate`, with the same key, to go on.

    It is a named tuple of the first four attributes, and a pytree of all five.

    Attributes:
        circuit, environment: the models' states, as their `init` shapes them.
        step: the low and the high 32 bits of the step number.
        alive: false if the run has diverged.
        remainders: a pair shaped like the two states, with what rounding has dropped of them. By default zeros.

    Examples:
        >>> models, key = (le.SEPI(), le.OrnsteinUhlenbeck()), jax.random.key(0)
        >>> first = le.simulate(*models, key, steps=600)
        >>> le.simulate(*models, key, steps=400, state=first.state).state.step.tolist()
        [1000, 0]
    """

    remainders: tuple[Any, Any]
    # The key and the environment of the run, if they were not traced, by which `start=` notices repeated noise.
    origin: tuple[np.ndarray, Any] | None = None

    def __new__(cls, circuit: Any, environment: Any, step: Any, alive: Any, remainders: Any = None) -> Self:
        state = super().__new__(cls, circuit, environment, step, alive)
        state.remainders = jax.tree.map(_zero, (circuit, environment)) if remainders is None else tuple(remainders)
        return state

    @classmethod
    def _make(cls, iterable: Iterable[Any]) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        state = super()._replace(**changes)
        owners = zip(("circuit", "environment"), self.remainders, state.remainders, strict=True)
        state.remainders = tuple(zeros if owner in changes else kept for owner, kept, zeros in owners)
        return state

    __replace__ = _replace  # type: ignore[assignment]

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in (*self._fields, "remainders")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        return cls(*children)


def _zero(leaf: Any) -> Any:
    """A `State` may also hold the axes for `jax.vmap`, which serve for its remainders as they are."""
    is_number = isinstance(leaf, float) or hasattr(leaf, "dtype")
    return np.zeros(np.shape(leaf), getattr(leaf, "dtype", float)) if is_number else leaf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Averages:
    """Time averages. Those that a circuit does not define are None.

    Attributes:
        performance: -sqrt(mean |P - D|²).
        cip: the control input power, mean |ΔP|²/dt².
        activity: the mean of each regulator, of shape (regulators,).
        responsiveness: the matrix R at those activities, of shape (metabolites, metabolites).
        learned_angle: the direction of R's larger eigenvalue in degrees, for two metabolites.
        deviation: sqrt(mean (x - 1)²), for the enzyme circuits.
        observed: the mean of each function in `observe`, by name.

    Examples:
        >>> def objective(run: le.Averages):  # What `fit` minimises.
        ...     return -run.performance + 0.01 * run.cip
        >>> objective(le.Averages(performance=-0.04, cip=1.0, activity=np.ones(2)))
        0.05
    """

    performance: Array
    cip: Array
    activity: Array
    responsiveness: Array | None = None
    learned_angle: Array | None = None
    deviation: Array | None = None
    observed: dict[str, Array] | None = None

    def __repr__(self) -> str:
        values = {name: value for name, value in vars(self).items() if value is not None}
        lines = [f"  {name:<17}{_describe(name, value)}" for name, value in values.items()]
        if isinstance(self, Run) and _holds_status_codes(self.status) and self.advice:
            lines.append(f"  {'advice':<17}{self.advice}")
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Series(Averages):
    """A recording. Each of the `Averages` has a leading axis over the samples, and is the mean over one's interval.

    The series that `record` leaves out are None.

    Attributes:
        step: the step that ends each interval, of shape (samples,).
        production, demand: P and D at that step, of shape (samples, metabolites).

    Examples:
        >>> run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), steps=300, record_every=100)
        >>> run.series.step.tolist(), run.series.demand.shape
        ([100, 200, 300], (3, 2))
    """

    step: Array
    production: Array | None = None
    demand: Array | None = None
    performance: Array | None = None  # type: ignore[assignment]
    cip: Array | None = None  # type: ignore[assignment]
    activity: Array | None = None  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Run(Averages):
    """The averages after the burn-in, with a leading axis over the epochs if there were any.

    Attributes:
        performance_se, cip_se, observed_se: standard errors; ±1.96 of them is a 95% interval.
        status: a `Status` code.
        slow_variable: the variable that the status is about, or -1. If `DRIFTING`, its position in `activity`, and
            otherwise in the flattened states of the circuit and then the environment.
        guarded_fraction: the share of averaged steps that were too long for the circuit.
        diverged_at: the step of this call at which the values stopped being finite, or -1.
        state: where the run stopped.
        series: the recording, if `record_every` was given.
        solver: the name of the solver that ran.

    Examples:
        >>> run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), steps=1e6)
        >>> bool(run.status == le.Status.OK), bool(run.cip_se < 0.2 * run.cip)
        (True, True)
    """

    performance_se: Array
    cip_se: Array
    status: Array
    guarded_fraction: Array
    diverged_at: Array
    state: State
    series: Series | None = None
    observed_se: dict[str, Array] | None = None
    slow_variable: Array | int = -1
    solver: str = dataclasses.field(default="step", metadata={"static": True})

    @property
    def advice(self) -> str:
        """What is wrong with the run and what to do about it, or nothing if its status is `OK`."""
        statuses, positions = np.broadcast_arrays(self.status, self.slow_variable)
        notes = []
        for status, position in dict.fromkeys(zip(statuses.ravel().tolist(), positions.ravel().tolist(), strict=True)):
            name = f"state variable {position}" if status in ABOUT_THE_STATE else f"activity[{position}]"
            notes.append(advice(Status(status), name if position >= 0 else "", solver=self.solver))
        return ". ".join(filter(None, notes))


def _holds_status_codes(status: Any) -> bool:
    """JAX's transforms put tracers, tangents and other things into a `Run`."""
    return not is_traced(status) and isinstance(status, jax.Array | np.ndarray) and status.dtype.kind == "i"


def _describe(name: str, value: Any) -> str:
    if isinstance(value, State | Series):
        return f"<{type(value).__name__}>"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_describe('', part)}" for key, part in value.items())
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return str(value)
    if value.size > 12:
        return f"<{' x '.join(map(str, value.shape))} array>"
    if name == "status" and _holds_status_codes(value):
        return ", ".join(Status(code).name.lower() for code in np.ravel(value).tolist())
    return " ".join(np.array2string(np.asarray(value), formatter={"float_kind": "{:.5g}".format}).split())
