"""Refuses a circuit that cannot be run molecule by molecule."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..solvers.jumps import MAX_COUNT
from ..support.tracing import outside_any_trace
from ..systems.linearization import FlatSystem, OverPoints
from ..systems.system import System


def check_countable(system: System, columns: Mapping[str, np.ndarray], count: int, dtype: np.dtype) -> None:
    """At the start of each of `count` points. A rate that turns negative later ends its run as diverged."""
    names: dict[str, list[str]] = {}

    def first_counts_and_rates(flat: FlatSystem) -> tuple[Array, Array]:
        [equations], [state] = flat.equations(), flat.first_states()
        values = equations.packing.pack(state)
        network = equations.network(values, flat.system.environment.mean_demand())
        names.update(reactions=network.names, variables=equations.packing.element_paths())
        return jnp.where(network.changes.any(axis=0), values * equations.copies, 0), network.rates

    points = OverPoints(system, columns, count, includes_environment=False)
    counts, rates = outside_any_trace(lambda: points.compiled(first_counts_and_rates)())
    for point, reaction in np.argwhere(rates < 0)[:1]:
        raise InputError(
            f"{names['reactions'][reaction]} has the rate {rates[point, reaction]:g}, but under solver='jumps' a rate "
            "is a chance: write a net rate as two reactions, one for each direction."
        )
    # With copies the state is a concentration, and starts at the nearest whole count.
    is_fractional = ~np.isclose(counts, np.round(counts), 1e-9, 1e-9) & (
        getattr(system.circuit, "copies", None) is None
    )
    for point, variable in np.argwhere(is_fractional | (counts < 0))[:1]:
        raise InputError(
            f"the state{names['variables'][variable]} starts at {counts[point, variable]:g} molecules, but "
            "solver='jumps' counts whole ones: give a whole number, or set copies to the molecules in a unit."
        )
    for point, variable in np.argwhere((counts >= MAX_COUNT) & (dtype == np.float32))[:1]:
        raise InputError(
            f"the state{names['variables'][variable]} starts at {counts[point, variable]:g} molecules, which float32 "
            "cannot count one by one: use dtype='float64', or solver='langevin'."
        )
