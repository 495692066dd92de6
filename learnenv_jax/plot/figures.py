"""Whole figures: the panels that suit a result."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..results.means import is_angle
from .fits import fit_history, history_of
from .lines import curves
from .maps import colour_scale, heatmap, map_axes, wide_span
from .slices import caption, check_quantity, evenly, grid_dims, matching, prepared, saved_theory, slices
from .style import BESIDE, COLOURS, LEGEND
from .time_series import epoch_ends, series, series_name

# Two axes with this many values each make a heat map.
LONG_AXIS = 5
MAX_COLUMNS = 5
MAX_PANELS = 20
MAX_MAPS = 8
MAX_EPOCH_CAPTIONS = 8
# Panels whose peaks differ by more than this get their own scales.
MAX_SHARED_RATIO = 10


def overview(
    data: Any,
    quantity: str | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    theory: xr.Dataset | None = None,
) -> Figure:
    """The picture that `learnenv plot` draws: the panels that suit this result.

    A recorded sweep gets time series, two long axes or a `y` get heat maps, and other sweeps get curves.
    """
    if (history := history_of(data)) is not None:
        return _of_fit(history, [quantity] if quantity else [str(name) for name in history if name != "halvings"])
    if isinstance(data, xr.Dataset) and "history_kappa" in data:
        return _of_fit(data, ["cip"])
    if not isinstance(data, xr.Dataset) or not ("status" in data or "performance" in data):
        raise InputError("the data are neither a sweep nor a fit: draw them with xarray's own plot methods.")
    data = prepared(data)
    main = "deviation" if "deviation" in data else "performance"
    if "step" in data.dims and x in (None, "time", "step") and y is None and theory is None:
        return _of_series(data, quantity, main)
    names = [quantity] if quantity else [main] if x == "cip" else [main, "cip"]
    theory = saved_theory(data) if theory is None else theory
    long = [dim for dim in grid_dims(data) if dim != "circuit" and data.sizes[dim] >= LONG_AXIS]
    if y is not None or (x is None and len(long) > 1):
        return _of_maps(data, names, *map_axes(data, x, y), theory)
    return _of_curves(data, names, x, theory)


def _of_fit(fit: xr.Dataset, names: list[str]) -> Figure:
    figure = Figure((6.5, 1.7 + 2.3 * len(names)), layout="constrained")
    for name, ax in zip(names, figure.subplots(len(names), sharex=True, squeeze=False).flat, strict=True):
        fit_history(fit, name, ax=ax).label_outer()
    return figure


def _of_curves(data: xr.Dataset, names: list[str], x: str | None, theory: xr.Dataset | None) -> Figure:
    figure = Figure((1.8 + 4.6 * len(names), 4), layout="constrained")
    axes = figure.subplots(1, len(names), squeeze=False).ravel()
    span = wide_span(np.append(data.get("cip", []), [] if theory is None else theory.get("cip", [])))
    for name, ax in zip(names, axes, strict=True):
        curves(data, name, x, ax=ax, theory=theory)
        if span and name == "cip":
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(span[0] / 2, span[1] * 2)
        if span and x == "cip":
            ax.set_xscale("log", nonpositive="mask")
            ax.set_xlim(span[0] / 2, span[1] * 2)
    _one_legend(axes, axes[-1])
    return figure


def _of_maps(data: xr.Dataset, names: list[str], x: str, y: str, theory: xr.Dataset | None) -> Figure:
    """A column for each quantity, and a row for each circuit or further point."""
    for name in names:
        check_quantity(data, name)
    kept = [str(data[x].dims[0]), str(data[y].dims[0])]
    parts = list(slices(data, [dim for dim in data[names[0]].dims if dim not in (*kept, "realization")]))
    rows = []
    for title, part in (parts[index] for index in evenly(len(parts), MAX_MAPS)):
        rows.append((title, part))
        if theory is not None and (predicted := matching(theory, names[0], part, kept)) is not None:
            rows.append((f"{title}, theory".lstrip(", "), prepared(predicted.drop_vars("status", errors="ignore"))))
    columns = len(names) if len(names) > 1 else min(len(rows), 2 if len(rows) == 4 else 3)
    depth = math.ceil(len(rows) * len(names) / columns)
    figure = Figure((5.4 * columns, 4 * depth), layout="constrained")
    scales = {name: colour_scale(data, name) for name in names}
    for place, (title, part, name) in enumerate(((*row, name) for row in rows for name in names), 1):
        if name in part:
            ax = heatmap(part, name, x, y, ax=figure.add_subplot(depth, columns, place), norm=scales[name])
            ax.set_title(title, loc="left", fontsize="medium", pad=16 if ax.get_legend() else None)
    _say_if_cut(figure, MAX_MAPS, len(parts))
    return figure


def _of_series(data: xr.Dataset, quantity: str | None, main: str) -> Figure:
    """A column of small panels for each run. A few runs of one plain quantity share a panel."""
    # The last dimension runs across: the longest one that fits.
    dims = sorted(grid_dims(data), key=lambda dim: data.sizes[dim] * (data.sizes[dim] <= MAX_COLUMNS))
    dims = [dim for dim in dims if dim != "epoch"]
    count = math.prod(data.sizes[dim] for dim in dims)
    names = [quantity] if quantity else ["demand", "activity", main] if count <= MAX_COLUMNS else ["activity", main]
    one_line = set(data[series_name(data, names[0])].dims) <= {*dims, "step", "realization"}
    runs = list(slices(data, [] if one_line and count <= len(COLOURS) else dims))
    shown = [runs[index] for index in evenly(len(runs), MAX_PANELS)]
    last = data.sizes[dims[-1]] if dims else 1
    fits_grid = len(shown) > MAX_COLUMNS and 3 <= last <= MAX_COLUMNS and len(shown) == len(runs)
    columns = last if fits_grid else math.ceil(len(shown) / math.ceil(len(shown) / MAX_COLUMNS))
    depth = math.ceil(len(shown) / columns) * len(names)
    size = (1.5 + max(6.5, 2.7 * columns), 1 + depth * (2 if depth <= 3 else 1.5))
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(depth, columns, sharex=True, squeeze=False)
    for row, name in enumerate(names):
        panels = axes[row :: len(names)].ravel()
        peaks = [float(abs(run[series_name(run, name)]).max()) for _, run in shown]
        one_scale = is_angle(name) or not max(peaks) > MAX_SHARED_RATIO * min(peaks)
        for place, (ax, (title, run)) in enumerate(zip(panels, shown, strict=False)):
            if place and one_scale:
                ax.sharey(panels[0])
            series(run.isel(realization=[0]) if name == "demand" else run, name, ax=ax).label_outer()
            if not one_scale:
                ax.tick_params(labelleft=True)
            if row == 0:
                ax.set_title(title, fontsize="medium" if columns < 3 else "small")
                if place < columns:
                    _caption_epochs(ax, data, MAX_EPOCH_CAPTIONS // columns)
        _one_legend(panels[: len(shown)], panels[columns - 1])
        for place in range(len(shown), len(panels)):
            panels[place].remove()
            axes[-1 - len(names), place % columns].tick_params(labelbottom=True)
    _say_if_cut(figure, MAX_PANELS, len(runs))
    return figure


def _caption_epochs(ax: Axes, data: xr.Dataset, most: int) -> None:
    """The scheduled values, above the middle of each epoch."""
    ends = epoch_ends(data)
    scheduled = [str(name) for name, coord in data.coords.items() if coord.dims == ("epoch",) and name != "epoch"]
    if scheduled and len(ends) == data.sizes["epoch"] <= max(most, 2):
        words = ["\n".join(caption(name, data[name].values[at]) for name in scheduled) for at in range(len(ends))]
        top = ax.secondary_xaxis("top")
        top.set_xticks(ends - np.diff(ends, prepend=0) / 2, words, fontsize="small", color="0.3")
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)


def _one_legend(axes: Iterable[Axes], beside: Axes) -> None:
    """Replace the panels' legends by one at the side."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if (legend := ax.get_legend()) is not None:
            legend.remove()
    if entries:
        rows = max(int(beside.bbox.height / beside.figure.dpi * 6), 6)
        beside.legend(entries.values(), entries, ncols=math.ceil(len(entries) / rows), **BESIDE, **LEGEND)


def _say_if_cut(figure: Figure, most: int, count: int) -> None:
    if count > most:
        figure.suptitle(f"{most} of the {count} runs, evenly spread: select others with data.sel", fontsize="medium")
