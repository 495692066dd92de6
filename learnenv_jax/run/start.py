"""`start=` over a grid: the state in which each trajectory's circuit begins."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..checks import brief
from ..errors import InputError
from ..grid import Grid
from .job import Job
from .single_start import cell_of, final_states, kind_of, settled_rows


def inherited(earlier: xr.Dataset, grid: Grid, parameters: Collection[str], realizations: Any) -> tuple[Grid, Any]:
    """The grid with those axes of an earlier result that are no parameters here, and the number of realizations."""
    if "final_state" not in earlier:
        return grid, realizations
    states = earlier["final_state"]
    if states.sizes.get("dt", 1) > 1:
        raise InputError("start holds runs at several time steps: choose one, as in start.isel(dt=0).")
    own = ("state", "circuit", "realization", *grid.sizes)
    sizes = {str(dim): size for dim, size in states.sizes.items() if size > 1 and dim not in own}
    labels = {str(name): one.variable for name, one in earlier.coords.items() if set(one.dims) & set(sizes)}
    if name := next((name for name in labels if name in parameters), None):
        raise InputError(
            f"start holds runs at several values of {name}, and over does not pair with them: sweep the same axis, "
            f"choose one with .sel, or rename it, as in start.rename({name}='earlier_{name}'), to carry on from each."
        )
    return grid.with_axes(sizes, labels), states.sizes.get("realization") if realizations is None else realizations


def first_cells(start: Any, label: str, job: Job) -> np.ndarray | None:
    """As [realization][point][row], where the first two may have one entry for all."""
    match kind_of(start):
        case "settled":
            columns = job.grid.at(np.arange(job.grid.size))
            own = {name: column for name, column in columns.items() if name in job.system.parameters()}
            return settled_rows(job.system, own, job.grid.size)[None]
        case "run":
            parts = cell_of(start, job.system, job.dynamics) or ()
            values, remainders = (np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(part)]) for part in parts)
            return (values.astype(np.float64) + remainders)[None, None]
        case "dataset":
            earlier = _of_circuit(start, label)
            states = final_states(earlier, job.dynamics)
            sizes = {"realization": job.realizations, **job.grid.sizes, "state": states.sizes["state"]}
            states = states.squeeze([dim for dim, size in states.sizes.items() if size == 1 and dim != "state"])
            for dim in states.dims[:-1]:
                states = states.isel({dim: _matching(earlier, str(dim), sizes[str(dim)], job.grid)})
            return states.variable.set_dims(sizes).values.reshape(job.realizations, job.grid.size, -1)
    return None


def _of_circuit(earlier: xr.Dataset, label: str) -> xr.Dataset:
    if earlier.sizes.get("circuit", 1) == 1:
        return earlier
    if label not in (names := earlier["circuit"].values.tolist()):
        raise InputError(f"start holds the circuits {names}: use those names, or choose one with .sel(circuit=...).")
    return earlier.sel(circuit=label)


def _matching(earlier: xr.Dataset, dim: str, size: int, grid: Grid) -> np.ndarray:
    """For each place along an axis, the earlier run with the same values, or in the same place if it has none."""
    shared = [name for name, own in grid.dim_of.items() if own == dim and name in earlier.coords]
    shared = [name for name in shared if earlier[name].shape[1:] == grid.columns[name].shape[1:]]
    if not shared:
        if earlier.sizes[dim] != size:
            raise InputError(
                f"start has {earlier.sizes[dim]} runs along {dim}, and this sweep has {size}: "
                "ask for as many, or choose one with .isel."
            )
        return np.arange(size)
    now, before = (
        np.hstack([np.reshape(columns[name], (len(columns[name]), -1)) for name in shared])
        for columns in (grid.columns, {name: earlier[name].values for name in shared})
    )
    same = np.isclose(now[:, None], before, rtol=1e-9, atol=0).all(axis=2)
    if not same.any(axis=1).all():
        name, missing = shared[0], ~same.any(axis=1)
        values = ", ".join(f"{name}={brief(grid.columns[name][missing])}" for name in shared)
        raise InputError(
            f"start has no run at {values}: choose one with .sel, pair them in order with start.drop_vars({shared}), "
            f"or run all with start.rename({dim}='earlier_{dim}'{f', {name}=...' * (name != dim)})."
        )
    return np.arange(size) if same.shape == (size, size) and same.diagonal().all() else same.argmax(axis=1)
