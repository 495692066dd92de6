"""A quantity over two axes of a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from ..checks import one_of
from ..errors import InputError
from ..results.means import interval, is_angle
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

    Points that are not `ok` are marked, and geometric values get a log axis. `norm` sets the colour scale.
    """
    data = prepared(data)
    check_quantity(data, quantity)
    x, y = map_axes(data, x, y)
    across, up = data[x].dims[0], data[y].dims[0]
    others = [dim for dim in data[quantity].dims if dim not in (across, up, "realization")]
    if several := [str(dim) for dim in others if data.sizes[dim] > 1]:
        raise InputError(
            f"{quantity} varies along {several[0]} too: select one with data.isel({several[0]}=0), "
            "or use plot.overview for a panel each."
        )
    data = data.squeeze(others).sortby([name for name in (x, y) if data[name].dtype.kind in "fi"])
    ax, values = axes_or_new(ax), interval(data, quantity)[0].transpose(up, across).values
    (columns, x_edges), (rows, y_edges) = _cells(ax, "x", data[x].values), _cells(ax, "y", data[y].values)
    colours = "twilight" if is_angle(quantity) else "viridis"
    scale: Any = norm or colour_scale(data, quantity)
    scale.autoscale_None(np.ma.masked_invalid(values))
    below, above = (values < scale.vmin).any(), (values > scale.vmax).any()
    blank = (values <= 0) & isinstance(scale, LogNorm)  # A log scale would draw these like a NaN.
    values = np.where(blank, scale.vmin, values)
    mesh = ax.pcolormesh(x_edges, y_edges, values, cmap=colours, norm=scale)
    ends = ("neither", "min", "max", "both")[below + 2 * above]
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(quantity), extend=ends)
    size = float(np.clip(70 / max(values.shape), 1.5, 5))
    for word, marker in MARKERS.items():
        row, column = np.nonzero((data["status"] == word).any("realization").transpose(up, across).values)
        if len(row):
            style: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": size}
            halo = [withStroke(linewidth=size / 2.5, foreground="white")]
            label = word.replace("_", "-")
            ax.plot(columns[column], rows[row], marker, label=label, mew=size / 6, path_effects=halo, **style)
    if ax.lines:
        on_top: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "ncols": 4}
        ax.legend(markerscale=5 / size, handletextpad=0, columnspacing=0.5, **on_top, **LEGEND)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
    return ax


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
    mean, wild = interval(data, quantity)[0], (data["status"] == "under_resolved").any("realization")
    values = (mean if wild.all() else mean.where(~wild)).values
    if quantity == "cip" and (span := wide_span(values)):
        return LogNorm(max(span[0], span[1] / 10**MAX_DECADES), span[1])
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
    if geometric := is_geometric(values):
        ax.set(**{f"{which}scale": "log"})
        label_log_axis(axis, values)
    spots = np.log(values) if geometric else values
    middles = (spots[1:] + spots[:-1]) / 2
    edges = np.concatenate([[2 * spots[0] - middles[0]], middles, [2 * spots[-1] - middles[-1]]])
    return values, np.exp(edges) if geometric else edges
