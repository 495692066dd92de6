"""Euler's method, which is of first order. With noise it is that of Euler and Maruyama."""

from ..systems.equations import Equations
from .method import Increment, Method, Span


def _increment(equations: Equations, span: Span) -> Increment:
    rates, guarded = equations.guarded_rates(span.values, span.drives[0], span.dt)
    return Increment(span.dt * rates + span.kick, guarded)


EULER = Method(_increment, is_explicit=True)
