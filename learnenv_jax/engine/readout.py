"""From a loop's sums to results. `simulate` calls these inside its own trace, and `sweep` for each of its lanes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from ..compiler.derivatives import of_chosen
from ..statistics.averages import Batches, influences, nan_where_diverged, quantities, sample
from ..statistics.summary import Summary, summarize
from ..statistics.uncertainty import has_heavy_tails, over_columns, standard_error
from ..support.tracing import tracing_apart
from .audit import audit
from .dynamics import Dynamics


class BatchSums(NamedTuple):
    """One row a batch: the sums of the terms (and then of their tangents), the steps, and the values at its end."""

    sums: Any
    lengths: Any
    end_values: Any


class EpochSums(NamedTuple):
    """All that is kept of one trajectory's epoch.

    Attributes:
        folded, span: as in `summarize`.
        age: the steps that the trajectory has taken by the epoch's end.
    """

    batches: BatchSums
    folded: BatchSums | None
    span: Any
    age: Any
    diverged: Any


def epoch_summary(dynamics: Dynamics, leaves: list[Array], epoch: EpochSums) -> Summary:
    """The averages, their errors and the status."""
    batches = _named(dynamics, epoch.batches)
    audited = audit(dynamics, leaves, epoch.batches.end_values, batches.mean(), epoch.age)
    folded = None if epoch.folded is None else _named(dynamics, epoch.folded)
    return summarize(dynamics.system(leaves), batches, folded, epoch.span, epoch.diverged, audited)


def epoch_tangents(
    dynamics: Dynamics, leaves: list[Array], epoch: EpochSums, wrt: Sequence[bool], leaf_tangents: list[Array]
) -> Summary:
    """From the sums of a tangent loop, the derivatives of the averages and the errors of those derivatives."""
    for_errors = epoch.folded or epoch.batches

    def to_first_order(leaves: list, batch_sums: Array, error_sums: Array) -> tuple[dict, dict]:
        system = dynamics.system(leaves)
        means = quantities(system, _named(dynamics, epoch.batches._replace(sums=batch_sums)).mean(), epoch.diverged)
        return means, influences(system, _named(dynamics, for_errors._replace(sums=error_sums)))

    function, chosen = of_chosen(to_first_order, leaves, wrt)
    batch_sums, batch_tangents = dynamics.loop.split_tangent_sums(epoch.batches.sums)
    error_sums, error_tangents = dynamics.loop.split_tangent_sums(for_errors.sums)
    _, (mean_tangents, influence_tangents) = jax.jvp(
        function, (chosen, batch_sums, error_sums), (leaf_tangents, batch_tangents, error_tangents)
    )
    tangents = Summary(mean_tangents, over_columns(standard_error, influence_tangents), {})
    are_lost = epoch.diverged
    if dynamics.by_user.circuit:
        are_lost |= has_heavy_tails(dynamics.terms.unpack(batch_tangents / epoch.batches.lengths[:, None]).activity)
    return nan_where_diverged(tangents, are_lost)


def recorded_sample(
    dynamics: Dynamics, leaves: list[Array], means: Array, end_values: Array, diverged: Array
) -> dict[str, Array]:
    """Every quantity of one sample, from the mean terms over its interval and the state's values at its end."""
    circuit_state, env_state, _ = dynamics.states.unpack(end_values)
    return sample(dynamics.system(leaves), dynamics.terms.unpack(means), circuit_state, env_state, diverged)


@functools.lru_cache(maxsize=256)
def sample_shapes(dynamics: Dynamics) -> dict[str, tuple[int, ...]]:
    """The shape of one sample of each quantity that the models define."""
    means, end_values = (jax.ShapeDtypeStruct((it.size,), dynamics.dtype) for it in (dynamics.terms, dynamics.states))
    diverged = jax.ShapeDtypeStruct((), bool)
    with tracing_apart(dynamics.dtype):
        by_name = jax.eval_shape(recorded_sample, dynamics, dynamics.loop.example, means, end_values, diverged)
    return {name: value.shape for name, value in by_name.items()}


def _named(dynamics: Dynamics, batches: BatchSums) -> Batches:
    end_states = dynamics.states.unpack(batches.end_values.astype(batches.sums.dtype))
    return Batches(dynamics.terms.unpack(batches.sums[:, : dynamics.terms.size]), batches.lengths, end_states.circuit)
