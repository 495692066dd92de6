"""A recorded quantity against time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import one_of
from ..errors import InputError
from ..results.means import interval, is_angle, pooled
from .slices import coloured, cut_at_wraps
from .style import axes_or_new, finish


def series(data: xr.Dataset, quantity: str = "performance", *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """A recorded quantity against time, as the mean over realizations with its 95% band. Lines part the epochs."""
    name = series_name(data, quantity)
    data, ax = pooled(data), axes_or_new(ax)
    for label, colour, line in coloured(data, [dim for dim in data[name].dims if dim not in ("step", "realization")]):
        time, mean, margin = (array.values for array in (line["time"], *interval(line, name)))
        if np.isfinite(mean).any():
            time, mean, margin = cut_at_wraps(time, mean, margin) if is_angle(name) else (time, mean, margin)
            ax.plot(time, mean, color=colour, label=label if legend else None, linewidth=1.2)
            ax.fill_between(time, mean - margin, mean + margin, color=colour, alpha=0.25, linewidth=0)
    for end in epoch_ends(data)[:-1]:
        if data["time"].min() < end < data["time"].max():
            ax.axvline(end, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    ax.margins(x=0)
    return finish(ax, "time", quantity)


def series_name(data: xr.Dataset, quantity: str) -> str:
    recorded = [str(name).removeprefix("series_") for name in data.data_vars if str(name).startswith("series_")]
    if not recorded:
        raise InputError("the data hold no time series: sweep with record_every.")
    return f"series_{one_of('quantity', quantity, recorded)}"


def epoch_ends(data: xr.Dataset) -> np.ndarray:
    """The time at which each epoch ends, if the data still say so."""
    return np.cumsum(data.attrs.get("steps", [])) * float(data["time"][0] / data["step"][0])
