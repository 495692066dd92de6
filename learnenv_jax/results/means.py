"""Means over realizations, with their errors: the short table, and the bands of the pictures."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from .matches import is_match, match_table

# From the best to the worst.
STATUS_WORDS = ("ok", "capped", "drifting", "under_resolved", "low_counts", "rounded", "diverged")
FIRST = ("performance", "cip", "deviation", "ceiling", "theory_performance", "theory_cip")
NORMAL_95 = 1.96


def means(data: xr.Dataset) -> xr.Dataset:
    """The short table: means over the realizations, their standard errors, and the worst status among them.

    Args:
        data: the result of `sweep`, `join` or `match`, or a selection from it.

    Returns:
        A Dataset with the dimensions of `data` but "realization". It holds performance, CIP, the ceiling, the theory,
        derivatives and observables, each with its error `NAME_se` if it has one, and `status`. `save` writes it as CSV.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> table = le.means(le.sweep(le.SEPI(), env, {"tau": [0.1, 0.2]}, realizations=2, steps=1e6))
        >>> list(table)
        ['performance', 'performance_se', 'cip', 'cip_se', 'status']
        >>> table.cip.dims
        ('tau',)
    """
    if is_match(data):
        return match_table(data)
    if not isinstance(data, xr.Dataset) or "status" not in data:
        raise InputError("data is not the result of a sweep, so it has no realizations: pass what sweep returned.")
    data = pooled(data)
    if "analysis" in data.attrs:
        return _of_an_analysis(data)
    columns = {}
    with_errors = [str(name) for name in data if f"{name}_se" in data and "step" not in data[name].dims]
    for name in dict.fromkeys([*FIRST, *with_errors, "steps_used"]):
        if name in data:
            columns[name] = average(data[name])
        if f"{name}_se" in data:
            from_runs, from_scatter = _errors(data, name)
            is_known = average(data[f"{name}_se"]).notnull()
            columns[f"{name}_se"] = np.fmax(from_runs, from_scatter).where(is_known)
    if "extinct" in data and "regulator" in data["extinct"].dims:
        columns["extinct"] = average(data["extinct"].sum("regulator"))
    for name in map(str, data):
        if name.endswith(("_has_limit", "_limit_truncation")):
            columns[name] = data[name]
    return _with_worst_status(columns, data)


def _of_an_analysis(data: xr.Dataset) -> xr.Dataset:
    if data.attrs["analysis"] == "first_passage":
        columns = {name: data[name] for name in ("mean_time", "mean_time_se", "median_time")}
        return _with_worst_status(columns | {"censored": average(data["censored"])}, data)
    columns = {}
    for name in map(str, data):
        if {"time", "frequency"}.isdisjoint(data[name].dims) or name.endswith("_se") or name == "status":
            continue
        columns[name] = average(data[name])
        if f"{name}_se" in data or ("realization" in data[name].dims and data.sizes["realization"] > 1):
            columns[f"{name}_se"] = np.fmax(*_errors(data, name))
    return _with_worst_status(columns, data).assign_attrs(analysis=data.attrs["analysis"])


def _with_worst_status(columns: dict[str, Any], data: xr.Dataset) -> xr.Dataset:
    status = xr.full_like(data["status"].isel(realization=0, drop=True), "ok", object)
    for word in STATUS_WORDS[1:]:  # A worse status overwrites a better one.
        occurs = (data["status"] == word).any("realization")
        status = status.where(~occurs, word)
    table = xr.Dataset(columns | {"status": status})
    return table.drop_vars([name for name in ("dt", "seed") if name in table.coords and not table[name].ndim])


def interval(data: xr.Dataset, quantity: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over realizations, and the half width of its 95% interval.

    The interval comes from the runs' own standard errors, or from their scatter where that is larger.

    Args:
        data: the result of a sweep, or a selection from it.
        quantity: the name of one of its variables, such as "cip". Learned angles are averaged as directions.

    Returns:
        The mean and the half width. Both have the dimensions of `data[quantity]` but "realization".

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> data = le.sweep(le.SEPI(), env, {"tau": [0.1, 0.2]}, realizations=2, steps=1e6)
        >>> mean, margin = le.plot.interval(data, "cip")
        >>> mean.dims, bool((margin < mean).all())
        (('tau',), True)
    """
    from scipy.special import chdtri, stdtrit

    data = pooled(data)
    if is_angle(quantity):
        data = data.assign({quantity: unwrapped(data[quantity])})
    mean = average(data[quantity])
    if is_angle(quantity):
        mean = _wrapped(mean)

    from_runs, from_scatter = _errors(data, quantity)
    degrees_of_freedom = max(data.sizes["realization"] - 1, 1)
    # Where a chi-squared test at 1% refutes the runs' own errors, the scatter is all there is to go by.
    refuted = from_scatter**2 * degrees_of_freedom > from_runs**2 * chdtri(degrees_of_freedom, 0.01)
    student_margin = stdtrit(degrees_of_freedom, 0.975) * from_scatter
    normal_margin = NORMAL_95 * np.maximum(from_runs, from_scatter)
    return mean, xr.where(refuted, student_margin, normal_margin)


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
    # Doubling the angles makes opposite directions one point on the unit circle.
    on_circle = xr.apply_ufunc(np.exp, 2j * np.pi / 180 * angles)
    centre = xr.apply_ufunc(np.angle, average(on_circle)) * 90 / np.pi
    return _wrapped(angles - centre) + centre


def _wrapped(angles: xr.DataArray) -> xr.DataArray:
    """The same directions, between -90° and 90°."""
    return (angles + 90) % 180 - 90


def _errors(data: xr.Dataset, quantity: str) -> tuple[Any, Any]:
    """The standard error of the mean: by the runs' own errors, and by their scatter."""
    values = data[quantity]
    zeros = 0 * average(values)  # It stays NaN where the mean is.
    if "realization" not in values.dims:
        return zeros, zeros
    # Runs that are copies of each other count once.
    num_distinct: Any = values.sizes["realization"]
    if data.attrs.get("analysis") != "time_course":  # Counts of molecules are often the same by chance.
        num_distinct = xr.apply_ufunc(_count_distinct, values, input_core_dims=[["realization"]])
    from_scatter = zeros
    if values.sizes["realization"] > 1:
        from_scatter = values.std("realization", ddof=1, skipna=False) / num_distinct**0.5
    if f"{quantity}_se" not in data:
        return zeros, from_scatter
    mean_variance = average(data[f"{quantity}_se"] ** 2)
    num_independent = 1 if _share_one_demand(data) else num_distinct
    # The error of an extrapolation is the same in every realization.
    shared_variance = data.get(f"{quantity}_truncation", 0) ** 2
    return ((mean_variance - shared_variance) / num_independent + shared_variance) ** 0.5, from_scatter


def _count_distinct(values: np.ndarray) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(values)), axis=-1)


def _share_one_demand(data: xr.Dataset) -> bool:
    """Every run plays the same record, whose own chance does not average out."""
    return "sample" in data.dims or json.loads(data.attrs.get("environment_settings", "{}")).get("class") == "Recorded"
