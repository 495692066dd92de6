"""Pairs the runs of an earlier sweep with those that start from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..support.checks import brief
from ..systems.grid import Grid, are_same, places_among
from ..systems.system_grid import SystemGrid


def inherited_axes(earlier: xr.Dataset, systems: SystemGrid, realizations: int | None) -> tuple[Grid, Any]:
    """The grid with those axes of `earlier` that are no parameters here, and the number of realizations."""
    grid = systems.grid
    if "final_state" not in earlier:
        return grid, realizations
    states = earlier["final_state"]
    if states.sizes.get("dt", 1) > 1:
        raise InputError("start holds runs at several time steps: choose one, as in start.isel(dt=0).")

    paired_dims = ("state", "circuit", "realization", *grid.sizes)
    sizes = {str(dim): size for dim, size in states.sizes.items() if size > 1 and dim not in paired_dims}
    labels = {str(name): coord.variable for name, coord in earlier.coords.items() if set(coord.dims) & set(sizes)}
    for name in labels:
        if any(system.matching(name) for system in systems.systems.values()):
            raise InputError(
                f"start holds runs at several values of {name}, and over does not pair with them: sweep the same "
                f"axis, choose one with .sel, or rename it, as in start.rename({name}='earlier_{name}'), "
                "to carry on from each."
            )
    return grid.with_axes(sizes, labels), realizations or states.sizes.get("realization")


def matched_states(earlier: xr.Dataset, label: str, grid: Grid, realizations: int, state_size: int) -> np.ndarray:
    """The final state of the earlier run for each new one of this circuit, as [realization][point][value]."""
    earlier = _of_circuit(earlier, label)
    states = _final_states(earlier, state_size)
    sizes = {"realization": realizations, **grid.sizes, "state": states.sizes["state"]}
    states = states.squeeze([dim for dim, size in states.sizes.items() if size == 1 and dim != "state"])
    for dim in map(str, states.dims[:-1]):
        states = states.isel({dim: _matching_runs(earlier, dim, sizes[dim], grid)})
    return states.variable.set_dims(sizes).values.reshape(realizations, grid.size, -1)


def only_state(earlier: xr.Dataset, state_size: int) -> np.ndarray:
    """The final state of a result that holds one run."""
    states = _final_states(earlier, state_size)
    if several := [dim for dim, size in states.sizes.items() if size > 1 and dim != "state"]:
        raise InputError(f"start holds many runs, along {several}: choose one with .sel, or use sweep.")
    return states.values.ravel()


def _of_circuit(earlier: xr.Dataset, label: str) -> xr.Dataset:
    if earlier.sizes.get("circuit", 1) == 1:
        return earlier
    labels = earlier["circuit"].values.tolist()
    if label not in labels:
        raise InputError(f"start holds the circuits {labels}: use those names, or choose one with .sel(circuit=...).")
    return earlier.sel(circuit=label)


def _final_states(earlier: xr.Dataset, state_size: int) -> xr.DataArray:
    """They must have the new circuit's size. The dimension "state" comes last."""
    if "final_state" in earlier and "status" not in earlier:
        raise InputError("start has lost its status, as a mean does: give the whole result, or choose runs with .sel.")
    if "final_state" not in earlier or _lacks_a_state(earlier):
        raise InputError(
            "start is a result without final states, as are all of format 1 and runs resumed from its checkpoints: "
            "run that sweep again, or use start='settled'."
        )
    states = earlier["final_state"].transpose(..., "state")
    # In a result of several circuits, the smaller states are padded with NaN.
    filled = np.flatnonzero(states.notnull().values.reshape(-1, states.shape[-1]).any(axis=0))
    size = filled[-1] + 1 if filled.size else min(state_size, states.shape[-1])
    if size != state_size:
        raise InputError(
            f"start holds {size} number(s) a circuit, but this circuit's state has {state_size}: "
            "carry on with a circuit of the same form."
        )
    return states[..., :size]


def _lacks_a_state(earlier: xr.Dataset) -> bool:
    has_diverged = earlier["status"] == "diverged"
    if "epoch" in has_diverged.dims:
        has_diverged = has_diverged.any("epoch")
    return bool((earlier["final_state"].isnull().all("state") & ~has_diverged).any())


def _matching_runs(earlier: xr.Dataset, dim: str, size: int, grid: Grid) -> np.ndarray:
    """For each place along an axis, the earlier run with the same values, or in the same place if it has none."""
    names = [name for name, own_dim in grid.dim_of.items() if own_dim == dim and name in earlier.coords]
    names = [name for name in names if earlier[name].shape[1:] == grid.columns[name].shape[1:]]
    if not names:
        if earlier.sizes[dim] != size:
            raise InputError(
                f"start has {earlier.sizes[dim]} runs along {dim}, and this sweep has {size}: "
                "ask for as many, or choose one with .isel."
            )
        return np.arange(size)

    new_rows, earlier_rows = _side_by_side(grid.columns, names), _side_by_side(earlier, names)
    # Zero, as in a range from -1 to 1, is only as exact as its neighbours.
    scale_of_zero = np.abs(new_rows).max(axis=0)
    places = places_among(new_rows, earlier_rows, scale_of_zero)
    if (missing := places < 0).any():
        values = ", ".join(f"{name}={brief(grid.columns[name][missing])}" for name in names)
        further = "" if names[0] == dim else f", {names[0]}=..."
        raise InputError(
            f"start has no run at {values}: choose one with .sel, pair them in order with start.drop_vars({names}), "
            f"or run all with start.rename({dim}='earlier_{dim}'{further})."
        )
    # Where values repeat, each run keeps its own place if that is as near as any.
    if len(earlier_rows) == size and are_same(new_rows, earlier_rows, scale_of_zero).all():
        in_place, nearest = (np.abs(new_rows - rows).sum(axis=1) for rows in (earlier_rows, earlier_rows[places]))
        if (in_place == nearest).all():
            return np.arange(size)
    return places


def _side_by_side(columns: Mapping[Any, Any], names: list[str]) -> np.ndarray:
    return np.hstack([np.asarray(columns[name]).reshape(len(columns[name]), -1) for name in names])
