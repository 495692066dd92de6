"""What a method for rate equations takes and gives. Euler's, Heun's and the stiff one each have a file."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..model import Scalar
from ..systems.equations import Equations


class Span(NamedTuple):
    """One step of one model.

    Attributes:
        drives: the model's drive at the step's start and at its end.
        kick: what noise adds to the values over the step. It was found at the start, as Itô's calculus asks.
    """

    values: Array
    drives: tuple[Array, Array]
    dt: Scalar
    kick: Array


class Increment(NamedTuple):
    """Each array is a change of the values over the step.

    Attributes:
        at_first: the rates at the start, times dt. CIP comes from them, or else from `change`.
        for_comparison: a second estimate of those, whose mean square is the same if the step is short.
        error: how far `change` lies from that of a method of first order.
        kick: that of the `Span`, which a method need not fill in.
    """

    change: Array
    guarded: Any
    at_first: Array | None = None
    for_comparison: Array | None = None
    error: Array | None = None
    kick: Any = None


class Method(NamedTuple):
    """A way to step rate equations.

    Attributes:
        max_discrepancy: the share by which the mean squares of P's two estimates may differ.
        max_departure: the same for the mean square of their difference, which shows a rare and sudden move.
    """

    increment: Callable[[Equations, Span], Increment]
    is_explicit: bool
    max_discrepancy: float = 1.0
    max_departure: float | None = None

    @property
    def step_check_size(self) -> int:
        """One number for each limit that it has, and one that they are compared with."""
        return 2 if self.max_departure is None else 3
