"""A quantity over two axes of a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from ..errors import InputError
from ..results.means import interval, is_angle
from ..support.checks import one_of
from .slices import axis_names, check_quantity, grid_dims, name_along, prepared
from .style import LEGEND, MARKERS, axes_or_new, axis_label, is_geometric, label_log_axis, plain

# A CIP below this is rounding, and would stretch a log scale over nothing.
MIN_CIP = 2e-8
MAX_DECADES = 7


def heatmap(
    data: xr.Dataset,
    quantity: str = "performance",
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    norm: Normalize | None = None,
) -> Axes:
    """The mean over realizations as a colour, over `x` and `y`: by default the two longest swept axes.

    Points that are not `ok` are marked, and geometric values get a log axis.

    Args:
        data: the result of a sweep over two parameters. Select one value of any further one.
        quantity: the name of a variable with one number for each run, such as "cip".
        x: the name of the swept parameter that runs across.
        y: the name of the swept parameter that runs up.
        ax: the Matplotlib axes to draw on. By default they are new.
        norm: the colour scale. By default it spans the values, and is logarithmic for a CIP that spans decades.

    Returns:
        The axes. A colour bar is added beside them.

    Examples:
        >>> grid = {"tau": [0.1, 0.2], "alpha": [0, 45]}
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), grid, steps=1e6)
        >>> le.plot.heatmap(data, "cip", x="alpha", y="tau").get_ylabel()
        'time scale τ'
    """
    data = prepared(data)
    check_quantity(data, quantity)
    x, y = map_axes(data, x, y)
    x_dim = data[x].dims[0]
    y_dim = data[y].dims[0]
    other_dims = [dim for dim in data[quantity].dims if dim not in (x_dim, y_dim, "realization")]
    for dim in other_dims:
        if data.sizes[dim] > 1:
            raise InputError(
                f"{quantity} varies along {dim} too: select one with data.isel({dim}=0), "
                "or use plot.overview for a panel each."
            )
    data = data.squeeze(other_dims).sortby([name for name in (x, y) if data[name].dtype.kind in "fi"])
    mean, _ = interval(data, quantity)
    values = mean.transpose(y_dim, x_dim).values

    ax = axes_or_new(ax)
    x_centres, x_edges = _cells(ax, "x", data[x].values)
    y_centres, y_edges = _cells(ax, "y", data[y].values)
    scale: Any = norm or colour_scale(data, quantity)
    scale.autoscale_None(np.ma.masked_invalid(values))
    pointed_ends = _ends_exceeded(values, scale)
    if isinstance(scale, LogNorm):  # It would draw these like a NaN.
        values = np.where(values <= 0, scale.vmin, values)  # type: ignore[arg-type]
    colours = "twilight" if is_angle(quantity) else "viridis"
    mesh = ax.pcolormesh(x_edges, y_edges, values, cmap=colours, norm=scale)
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(quantity), extend=pointed_ends)
    _mark_statuses(ax, data["status"].transpose(y_dim, x_dim, ...), x_centres, y_centres)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
    return ax


def _ends_exceeded(values: np.ndarray, scale: Any) -> str:
    """The ends of the colour scale beyond which values lie, as `colorbar` names them."""
    some_below = (values < scale.vmin).any()
    some_above = (values > scale.vmax).any()
    if some_below:
        return "both" if some_above else "min"
    return "max" if some_above else "neither"


def _mark_statuses(ax: Axes, status: xr.DataArray, x_centres: np.ndarray, y_centres: np.ndarray) -> None:
    size = float(np.clip(70 / max(len(x_centres), len(y_centres)), 1.5, 5))
    style: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": size, "markeredgewidth": size / 6}
    halo = [withStroke(linewidth=size / 2.5, foreground="white")]
    for word, marker in MARKERS.items():
        rows, columns = np.nonzero((status == word).any("realization").values)
        if len(rows):
            label = word.replace("_", "-")
            ax.plot(x_centres[columns], y_centres[rows], marker, label=label, path_effects=halo, **style)
    if ax.lines:
        on_top: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(ncols=len(MARKERS), markerscale=5 / size, handletextpad=0, columnspacing=0.5, **on_top, **LEGEND)


def map_axes(data: xr.Dataset, x: str | None, y: str | None) -> tuple[str, str]:
    """The coordinates across and up, with the longest remaining axes for those not given."""
    known = sorted(axis_names(data))
    taken = [data[one_of(axis, name, known)].dims[0] for axis, name in (("x", x), ("y", y)) if name is not None]
    free = sorted(set(grid_dims(data)) - set(taken), key=lambda dim: (dim == "circuit", -data.sizes[dim], dim))
    if len({*taken, *free}) < 2 or len(set(taken)) < len(taken) or "realization" in taken:
        raise InputError(
            f"a heat map needs two different swept axes, and these data have {', '.join(grid_dims(data)) or 'none'}: "
            "choose two, or draw curves."
        )
    return name_along(data, x or free.pop(0)), name_along(data, y or free.pop(0))


def colour_scale(data: xr.Dataset, quantity: str) -> Normalize:
    """Cyclic for an angle, and logarithmic for a CIP that spans decades. Under-resolved points do not stretch it."""
    if is_angle(quantity):
        return Normalize(-90, 90)
    mean, _ = interval(data, quantity)
    under_resolved = (data["status"] == "under_resolved").any("realization")
    values = mean.values if under_resolved.all() else mean.where(~under_resolved).values
    span = wide_span(values) if quantity == "cip" else None
    if span is not None:
        lowest, highest = span
        return LogNorm(max(lowest, highest / 10**MAX_DECADES), highest)
    finite = values[np.isfinite(values)]
    return Normalize(finite.min(), finite.max()) if finite.size else Normalize(0, 1)


def wide_span(cip: np.ndarray) -> tuple[float, float] | None:
    """The range of a CIP that needs a log scale."""
    spent = cip[cip > MIN_CIP]
    return (spent.min(), spent.max()) if spent.size and spent.max() > 100 * spent.min() else None


def _cells(ax: Axes, which: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Set one axis up for these sorted values, and give the centres and the edges of their cells."""
    axis = getattr(ax, f"{which}axis")
    if values.dtype.kind not in "fi" or len(np.unique(values)) < max(len(values), 2):
        places = np.arange(len(values))
        axis.set_ticks(places, [plain(value) if isinstance(value, str) else f"{value:.4g}" for value in values])
        return places, np.arange(len(values) + 1) - 0.5
    geometric = is_geometric(values)
    if geometric:
        ax.set(**{f"{which}scale": "log"})
        label_log_axis(axis, values)
    centres = np.log(values) if geometric else values
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
    return values, np.exp(edges) if geometric else edges
