"""A recorded quantity against time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.fields import AVERAGED, SAMPLED, Field, Kind, differentiable_in
from ..results.means import interval, is_angle, pooled
from ..support.checks import one_of
from .slices import coloured, cut_at_wraps
from .style import axes_or_new, finish


def series(data: xr.Dataset, quantity: str = "performance", *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """A recorded quantity against time, as the mean over realizations with its 95% band.

    Args:
        data: the result of a sweep with `record_every`, or a selection from it. Dotted lines part its epochs.
        quantity: a recorded quantity, without the prefix "series_": such as "performance", "activity" or "demand".
        ax: the Matplotlib axes to draw on. By default they are new.
        legend: whether to name the lines.

    Returns:
        The axes.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), steps=1e6, record_every=1e5)
        >>> ax = le.plot.series(data, "performance")
        >>> len(ax.lines[0].get_xdata())
        10
    """
    name = series_name(data, quantity)
    data = pooled(data)
    ax = axes_or_new(ax)
    line_dims = [dim for dim in data[name].dims if dim not in ("step", "realization")]
    for label, colour, line in coloured(data, line_dims, ax):
        time = line["time"].values
        mean, margin = (array.values for array in interval(line, name))
        if not np.isfinite(mean).any():  # Such as a regulator that this circuit lacks.
            continue
        if is_angle(name):
            time, mean, margin = cut_at_wraps(time, mean, margin)
        ax.plot(time, mean, color=colour, label=label if legend else None, linewidth=1.2)
        ax.fill_between(time, mean - margin, mean + margin, color=colour, alpha=0.25, linewidth=0)
    for end in epoch_ends(data)[:-1]:
        if data["time"].min() < end < data["time"].max():
            ax.axvline(end, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    ax.margins(x=0)
    return finish(ax, "time", quantity)


def recorded_quantities(data: xr.Dataset) -> list[str]:
    recorded = [str(name).removeprefix("series_") for name in data.data_vars if str(name).startswith("series_")]
    if not recorded:
        raise InputError("the data hold no time series: sweep with record_every.")
    return recorded


def series_name(data: xr.Dataset, quantity: str) -> str:
    recorded = recorded_quantities(data)
    if quantity not in recorded and quantity in _recordable(data):
        raise InputError(
            f"quantity {quantity!r} was not recorded: choose from {', '.join(recorded)}, "
            f"or sweep again with {quantity!r} in record."
        )
    return f"series_{one_of('quantity', quantity, recorded)}"


def _recordable(data: xr.Dataset) -> list[str]:
    """The quantities of which this sweep could have kept a series. Observables are known by their errors."""
    averaged = [name for name in AVERAGED if name in data]
    with_errors = [str(name) for name in data.data_vars if f"{name}_se" in data]
    parameters = [str(name) for name in data.variables if differentiable_in(str(name)) in data]
    derivatives = {Field(Kind.DERIVATIVE, name, wrt=wrt).name for name in with_errors for wrt in parameters}
    return [*SAMPLED, *averaged, *(name for name in with_errors if name not in derivatives)]


def epoch_ends(data: xr.Dataset) -> np.ndarray:
    """The time at which each epoch ends, if the data still say so."""
    dt = float(data["time"][0] / data["step"][0])
    return np.cumsum(data.attrs.get("steps", [])) * dt
