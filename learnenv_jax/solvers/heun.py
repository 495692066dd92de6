"""Heun's method, which is of second order: the mean of the rates at the start and after a step of Euler's."""

from ..systems.equations import Equations
from .method import Increment, Method, Span


def _increment(equations: Equations, span: Span) -> Increment:
    values, (first_drive, last_drive), dt, kick = span
    first_rates, first_guarded = equations.guarded_rates(values, first_drive, dt)
    first = equations.bounded_change(values, dt * first_rates + kick)
    last_rates, last_guarded = equations.guarded_rates(values + first, last_drive, dt)
    last = dt * last_rates + kick
    return Increment(
        change=(first + last) / 2,
        guarded=first_guarded | last_guarded,
        at_first=equations.bounded_change(values, dt * first_rates),
        for_comparison=equations.bounded_change(values + first, dt * last_rates),
        error=(equations.bounded_change(values, last) - first) / 2,
    )


HEUN = Method(_increment, is_explicit=True, max_discrepancy=0.15)
