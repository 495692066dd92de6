"""How far a result can be trusted, and what to do if it cannot."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """How far a trajectory can be trusted. `simulate` returns these codes, and a Dataset their names in lower case.

    Attributes:
        OK: none of the others applies.
        DRIFTING: the run is too short for its slowest variable, so its error bars do not hold.
        UNDER_RESOLVED: the time step is too long for the circuit.
        DIVERGED: the values stopped being finite.
        CAPPED: a run to a tolerance reached its cap first. It takes the place of `DRIFTING`.
        ROUNDED: the precision is too low, as when float32 loses the changes of a slow variable.
        LOW_COUNTS: molecules are too few for the Gaussian noise that stands in for them.

    Examples:
        >>> run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), steps=1e6)
        >>> le.Status(int(run.status))
        <Status.OK: 0>
    """

    OK = 0
    DRIFTING = 1
    UNDER_RESOLVED = 2
    DIVERGED = 3
    CAPPED = 4
    ROUNDED = 5
    LOW_COUNTS = 6


# With these, `slow_variable` is a position in the state. With the others it is one among the activities.
ABOUT_THE_STATE = (Status.DIVERGED, Status.ROUNDED, Status.UNDER_RESOLVED, Status.LOW_COUNTS)
EXPLICIT_SOLVERS = ("euler", "heun")
STATUS_WORDS = np.array([status.name.lower() for status in Status], object)


def advice(status: Status, slow_variable: str, *, on_a_record: bool = False, solver: str = "step") -> str:
    """What a status means and what to do about it. `slow_variable` is the variable's name, or empty."""
    subject = slow_variable or "the circuit"
    if status == Status.DRIFTING and on_a_record:
        return (
            f"{subject} changes too slowly for the record to show its error; raise repeats if the circuit is still "
            "learning, and else use a longer record or a faster circuit"
        )
    if status == Status.DIVERGED and solver == "jumps":
        return (
            "a count has exploded past 2²⁴, a rate is negative or NaN, or an event has left part of a molecule; "
            "for large counts use solver='langevin'"
        )
    if status in (Status.DIVERGED, Status.UNDER_RESOLVED) and solver in EXPLICIT_SOLVERS:
        return f"{advice(status, slow_variable)}, or use solver='stiff'"
    if status == Status.DIVERGED and slow_variable:
        return (
            f"the values are NaN, as are a root, a fractional power and a logarithm of {slow_variable} once that is "
            "below 0; bound it with jnp.maximum, or else lower dt"
        )
    if status == Status.ROUNDED and not slow_variable:
        return "the error or the demand's fluctuations are lost in rounding; use dtype='float64', and units near 1"
    return {
        Status.OK: "",
        Status.DRIFTING: f"{subject} is not yet stationary; raise burn_in and steps, or give a sweep a tolerance",
        Status.UNDER_RESOLVED: f"the step is too long for {subject}; lower dt",
        Status.DIVERGED: "the values are NaN; lower dt",
        Status.CAPPED: f"{subject} is not stationary and within the tolerance by the last step; "
        "raise steps or the tolerance",
        Status.LOW_COUNTS: f"{subject} comes down to its last molecule, where Gaussian noise fails; use solver='jumps'",
        Status.ROUNDED: f"float32 loses the changes of {subject}; use dtype='float64', or write its step as "
        "state + change and, if it is a clock, keep it within one period",
    }[status]
