"""Means over realizations, with their errors: the short table, and the bands of the pictures."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError

# From the best to the worst.
STATUS_WORDS = ("ok", "capped", "drifting", "under_resolved", "rounded", "diverged")
FIRST = ("performance", "cip", "deviation", "ceiling", "theory_performance", "theory_cip")
NORMAL_95 = 1.96


def means(data: xr.Dataset) -> xr.Dataset:
    """The short table: means over the realizations, their standard errors, and the worst status among them.

    It holds performance, CIP, the ceiling, derivatives and observables, and `save` writes it as CSV.
    """
    if not isinstance(data, xr.Dataset) or "status" not in data:
        raise InputError("data is not the result of a sweep, so it has no realizations: pass what sweep returned.")
    data, columns = pooled(data), {}
    with_errors = [str(name) for name in data if f"{name}_se" in data and "step" not in data[name].dims]
    for name in dict.fromkeys([*FIRST, *with_errors, "steps_used"]):
        if name in data:
            columns[name] = average(data[name])
        if f"{name}_se" in data:
            columns[f"{name}_se"] = np.fmax(*_errors(data, name)).where(average(data[f"{name}_se"]).notnull())
    status = xr.full_like(data["status"].isel(realization=0, drop=True), "ok", object)
    for word in STATUS_WORDS[1:]:
        status = status.where(~(data["status"] == word).any("realization"), word)
    table = xr.Dataset(columns | {"status": status})
    return table.drop_vars([name for name in ("dt", "seed") if name in table.coords and not table[name].ndim])


def interval(data: xr.Dataset, quantity: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over realizations, and the half width of its 95% interval.

    The interval comes from the runs' own standard errors, or from their scatter where that is larger.
    """
    from scipy.special import chdtri, stdtrit

    data = pooled(data)
    if is_angle(quantity):
        data = data.assign({quantity: unwrapped(data[quantity])})
    mean, freedom = average(data[quantity]), max(data.sizes["realization"] - 1, 1)
    own, scatter = _errors(data, quantity)
    # Where the scatter refutes the runs' own errors, it is all there is to go by.
    refuted = scatter**2 * freedom > own**2 * chdtri(freedom, 0.01)
    margin = xr.where(refuted, stdtrit(freedom, 0.975) * scatter, NORMAL_95 * np.maximum(own, scatter))
    return (mean + 90) % 180 - 90 if is_angle(quantity) else mean, margin


def pooled(data: xr.Dataset) -> xr.Dataset:
    """`data` with all its repeats along "realization", however they were selected, averaged or joined."""
    if "realization" not in data.dims:
        data = data.drop_vars("realization", errors="ignore").expand_dims(realization=[0], axis=-1)
    if "seed" not in data.dims:
        return data
    parts = [data.isel(seed=index, drop=True) for index in range(data.sizes["seed"])]
    joined = xr.concat(parts, "realization", data_vars="minimal", coords="minimal", compat="override", join="exact")
    return joined.assign_coords(realization=np.arange(joined.sizes["realization"]))


def average(values: xr.DataArray) -> xr.DataArray:
    return values.mean("realization", skipna=False) if "realization" in values.dims else values


def is_angle(quantity: str) -> bool:
    return quantity.removeprefix("series_") == "learned_angle"


def unwrapped(angles: xr.DataArray) -> xr.DataArray:
    """Learned angles moved by 180° toward their circular mean over realizations: -89° and 89° are neighbours."""
    centre = xr.apply_ufunc(np.angle, average(xr.apply_ufunc(np.exp, 2j * np.pi / 180 * angles))) * 90 / np.pi
    return (angles - centre + 90) % 180 - 90 + centre


def _errors(data: xr.Dataset, quantity: str) -> tuple[Any, Any]:
    """The standard error of the mean: by the runs' own errors, and by their scatter."""
    values = data[quantity]
    nothing = 0 * average(values)
    if "realization" not in values.dims:
        return nothing, nothing
    # Runs that are copies of each other count once.
    distinct = xr.apply_ufunc(_distinct, values, input_core_dims=[["realization"]])
    several = values.sizes["realization"] > 1
    scatter = values.std("realization", ddof=1, skipna=False) / distinct**0.5 if several else nothing
    if f"{quantity}_se" not in data:
        return nothing, scatter
    return (average(data[f"{quantity}_se"] ** 2) / (1 if _share_one_demand(data) else distinct)) ** 0.5, scatter


def _distinct(values: np.ndarray) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(values)), axis=-1)


def _share_one_demand(data: xr.Dataset) -> bool:
    """Every run plays the same record, whose own chance does not average out."""
    return "sample" in data.dims or json.loads(data.attrs.get("environment_settings", "{}")).get("class") == "Recorded"
