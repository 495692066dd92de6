"""How the search for a settled state ended at each point, and the warning if it found none."""

import enum

import numpy as np

from ..errors import StatusWarning
from ..support.checks import warn


class Convergence(enum.IntEnum):
    SETTLED = 0
    RAN_AWAY = 1  # The circuit outgrew the time step.
    UNFINISHED = 2  # The solver used up its steps.


EXPLANATIONS = {
    Convergence.RAN_AWAY: "the activities do not settle at this time step: use a smaller dt, or a larger kappa or tau",
    Convergence.UNFINISHED: "its solver did not converge: simulate those from the usual start",
}


def warn_unless_settled(outcomes: np.ndarray, consequence: str) -> None:
    """One warning for each kind of failure. `consequence` is the words that follow "the theory"."""
    for outcome, explanation in EXPLANATIONS.items():
        if count := np.count_nonzero(outcomes == outcome):
            warn(f"The mean-field theory {consequence} at {count} point(s), where {explanation}.", StatusWarning)
