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
        ROUNDED: float32 is losing the changes of a slow variable.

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


STATUS_WORDS = np.array([status.name.lower() for status in Status], object)


def advice(status: Status, slow_variable: str, *, on_a_record: bool = False) -> str:
    """What a status means and what to do about it. `slow_variable` is the variable's name, or empty."""
    subject = slow_variable or "the circuit"
    if status == Status.DRIFTING and on_a_record:
        return (
            f"{subject} changes too slowly for the record to show its error; raise repeats if the circuit is still "
            "learning, and else use a longer record or a faster circuit"
        )
    return {
        Status.OK: "",
        Status.DRIFTING: f"{subject} is not yet stationary; raise burn_in and steps, or give a sweep a tolerance",
        Status.UNDER_RESOLVED: "the step is too long for the circuit; lower dt or raise kappa",
        Status.DIVERGED: "the values are NaN; lower dt",
        Status.CAPPED: f"{subject} is not stationary and within the tolerance by the last step; "
        "raise steps or the tolerance",
        Status.ROUNDED: f"float32 loses the changes of {subject}; write its step as state + change, "
        "or use dtype='float64'",
    }[status]
