"""Whether Gaussian noise stands in for molecules that are too few for it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ...model import definer, is_built_in
from ...statistics.summary import NOTHING, Finding
from ...systems.equations import Equations
from ..dynamics import Dynamics

# A species that nothing but itself makes may die out unnoticed if it has less than this share of the largest count.
MINOR = 0.25
# The share of the time for which any other may be down to its last molecule. One such visit can be its end.
MAX_CHANCE_OF_THE_LAST = 3e-6
# The same for a species that is made even when there is none, so that only its mean and its spread go wrong.
MAX_SHARE_EMPTY = 0.1


def low_counts(dynamics: Dynamics, leaves: list[Array], samples: Array) -> Finding:
    """The species that comes down to its last molecule too often."""
    circuit, environment, _ = dynamics.system(leaves)
    has_copies = getattr(circuit, "copies", None) is not None and definer(circuit, "reactions")
    if not (dynamics.feed.streams[1] and (dynamics.traits.name == "langevin" or (has_copies and _is_ours(circuit)))):
        return NOTHING
    equations = Equations(circuit, dynamics.states.unpack(samples[0]).circuit, dynamics.dtype)
    values = samples[:, : dynamics.circuit_state.size]
    counts, usual = values * equations.copies, jnp.nanmean(values, axis=0)

    def is_made_from_none(is_absent: Array) -> Array:
        rates, changes, _ = equations.network(jnp.where(is_absent, 0, usual), environment.mean_demand())
        return jnp.any((rates > 0)[:, None] & (changes > 0) & is_absent)

    changes = equations.network(usual, environment.mean_demand()).changes
    is_fed = jax.lax.map(is_made_from_none, jnp.eye(len(usual), dtype=bool))
    mean, variance = jnp.nanmean(counts, axis=0), jnp.nanvar(counts, axis=0)
    # A few samples would miss the visits, so this is the tail of a gamma distribution, as wide as Poisson's at least.
    shape = mean**2 / jnp.maximum(variance, mean)
    log_chance = jnp.where(mean > 1, shape * jnp.log(shape / mean) - shape / mean - gammaln(shape + 1), 0)
    may_die = (changes > 0).any(axis=0) & (mean >= MINOR * mean.max()) & (log_chance > jnp.log(MAX_CHANCE_OF_THE_LAST))
    is_often_empty = jnp.sum(counts < 1, axis=0) > MAX_SHARE_EMPTY * jnp.isfinite(counts).sum(axis=0)
    found = jnp.where(is_fed, is_often_empty, may_die) & (variance > 0)
    return Finding(found.any(), jnp.where(found.any(), found.argmax(), -1))


def _is_ours(circuit: object) -> bool:
    """Whether the noise of its step, or its diffusion, is that of its reactions."""
    return all(is_built_in(getattr(type(circuit), name)) for name in ("init", "step", "diffusion"))
