"""`start=`: the state in which a circuit begins, if it is not the usual one. The demand and the clock are fresh."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..checks import brief, is_traced
from ..engine.dynamics import Dynamics
from ..errors import InputError
from ..results.types import Run, State
from ..system import System
from .timeline import PAPER_AVERAGED, PAPER_STEPS

# Enough to wash out the error of a settled state, which is several per cent in CIP.
SETTLING_MEMORY_TIMES, MIN_SETTLING = 12, 500_000


def kind_of(start: Any) -> str:
    """ "usual", "settled", "run" or "dataset"."""
    if start is None or (isinstance(start, str) and start in ("usual", "settled")):
        return start or "usual"
    if isinstance(start, Run | State) or hasattr(start, "data_vars"):
        return "run" if isinstance(start, Run | State) else "dataset"
    raise InputError(
        f"start={brief(start)} is not known: use 'settled', or what sweep, load or simulate returned, or leave it out."
    )


def settling_steps(system: System, columns: Mapping[str, Any]) -> int:
    """The default burn-in after a settled start."""
    if is_traced(system):
        raise InputError(
            "start='settled' needs concrete parameters: under jit, vmap or grad, make one settled run outside and "
            "pass it as start, or leave start out."
        )
    with jax.ensure_compile_time_eval():
        memory = max(map(float, system.memory_steps(columns)))
    return round(np.clip(SETTLING_MEMORY_TIMES * memory, MIN_SETTLING, PAPER_STEPS - PAPER_AVERAGED))


def settled_rows(system: System, columns: Mapping[str, Any], count: int) -> np.ndarray:
    """The circuit's settled state at each point, packed."""
    from ..theory.settled import settled_states  # SciPy is slow to import.

    with jax.ensure_compile_time_eval():
        leaves = jax.tree.leaves(settled_states(system, columns, count))
    return np.concatenate([np.reshape(leaf, (count, -1)) for leaf in leaves], axis=1)


def final_states(data: Any, dynamics: Dynamics) -> Any:
    """A Dataset's final states, which must suit the circuit, with the dimension "state" last."""
    if "final_state" in data and "status" not in data:
        raise InputError("start has lost its status, as a mean does: give the whole result, or choose runs with .sel.")
    if "final_state" not in data or (data["final_state"].isnull().all("state") & (data["status"] != "diverged")).any():
        raise InputError(
            "start is a result without final states, as are all of format 1 and runs resumed from its checkpoints: "
            "run that sweep again, or use start='settled'."
        )
    states = data["final_state"].transpose(..., "state")
    # In a result of several circuits, the smaller states are padded.
    filled = np.flatnonzero(states.notnull().values.reshape(-1, states.shape[-1]).any(axis=0))
    if (
        size := filled[-1] + 1 if filled.size else min(dynamics.circuit_state.size, states.shape[-1])
    ) != dynamics.circuit_state.size:
        raise InputError(
            f"start holds {size} number(s) a circuit, but this circuit's state has {dynamics.circuit_state.size}: "
            "carry on with a circuit of the same form."
        )
    return states[..., :size]


def cell_of(start: Any, system: System, dynamics: Dynamics) -> tuple[Any, Any] | None:
    """The state of one circuit and its remainder, or None for its usual start."""
    match kind_of(start):
        case "settled":
            return _rounded(settled_rows(system, {}, 1)[0], dynamics)
        case "run":
            state = start.state if isinstance(start, Run) else start
            dynamics.check_state("start", state.circuit)
            return state.circuit, state.remainders[0]
        case "dataset":
            states = final_states(start, dynamics)
            if several := [dim for dim, size in states.sizes.items() if size > 1 and dim != "state"]:
                raise InputError(f"start holds many runs, along {several}: choose one with .sel, or use sweep.")
            return _rounded(states.values.ravel(), dynamics)
    return None


def _rounded(exact: np.ndarray, dynamics: Dynamics) -> tuple[Any, Any]:
    values = exact.astype(dynamics.dtype)
    return dynamics.circuit_state.unpack(values), dynamics.circuit_state.unpack((exact - values).astype(dynamics.dtype))
