"""Whether Gaussian noise stands in for molecules that are too few for it."""

import jax.numpy as jnp
from jax import Array

from ...model import definer
from ...statistics.summary import NOTHING, Finding
from ..dynamics import Dynamics

# A variable that is nearly always absent counts only if all the others are too.
PRESENT = 2.0
# By chance a count of ten falls below one molecule in one sample of a thousand.
FEWEST_EMPTY_SAMPLES = 2


def low_counts(dynamics: Dynamics, leaves: list[Array], samples: Array) -> Finding:
    """The variable that most often comes down to its last molecule and recovers, which an exact run might not."""
    circuit = dynamics.system(leaves).circuit
    copies = getattr(circuit, "copies", None)
    is_molecular = dynamics.traits.name == "langevin" or (copies is not None and definer(circuit, "reactions"))
    if not (is_molecular and dynamics.feed.streams[1]):
        return NOTHING
    counts = samples[:, : dynamics.circuit_state.size] * (1 if copies is None else copies)
    moves = jnp.nanmax(counts, axis=0) > jnp.nanmin(counts, axis=0)
    is_present = moves & (jnp.nanmean(counts, axis=0) > PRESENT)
    is_judged = jnp.where(is_present.any(), is_present, moves)
    empty_samples = jnp.where(is_judged, jnp.sum(counts < 1, axis=0), 0)
    found = empty_samples.max() >= FEWEST_EMPTY_SAMPLES
    return Finding(found, jnp.where(found, empty_samples.argmax(), -1))
