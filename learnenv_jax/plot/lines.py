"""A quantity along one axis of a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..results.means import NORMAL_95, average, interval, is_angle
from ..support.checks import one_of
from .slices import (
    axis_names,
    check_quantity,
    coloured,
    cut_at_wraps,
    grid_dims,
    matching,
    name_along,
    prepared,
    saved_theory,
)
from .style import GREY, MARKERS, RING, SYMBOLS, axes_or_new, finish, is_geometric, label_log_axis, plain


def curves(
    data: xr.Dataset,
    quantity: str = "performance",
    x: str | None = None,
    *,
    ax: Axes | None = None,
    theory: xr.Dataset | None = None,
) -> Axes:
    """A quantity against `x`, by default the longest swept axis, with one line for each other point.

    Bands are 95% intervals of the mean over realizations. Points that are not `ok` are marked, and a ceiling
    in the data is dashed. Geometric values get a log axis.

    Args:
        data: the result of a sweep, or a selection from it.
        quantity: the name of a variable with a value for each run, such as "cip" or "activity".
        x: the name of a swept parameter, or "cip" to draw the quantity against its cost.
        ax: the Matplotlib axes to draw on. By default they are new.
        theory: the same quantity on the same or a finer grid, such as `theory.mean_field` gives. It is drawn
            as a line, and the simulated values as points. By default it is what `--theory` saved in the data.

    Returns:
        The axes.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), {"tau": [0.1, 0.2]}, steps=1e6)
        >>> le.plot.curves(data, "cip").get_xlabel()
        'time scale τ'
    """
    data = prepared(data)
    theory = saved_theory(data) if theory is None else theory
    check_quantity(data, quantity)
    x, along = _horizontal(data, x)
    ax = axes_or_new(ax)
    legend_styles = {}  # What the kinds of line and marker mean, whatever their colour.
    line_dims = [dim for dim in data[quantity].dims if dim not in (along, "realization")]
    for label, colour, line in coloured(data, line_dims, ax):
        position, mean, margin, line = _points(line, quantity, x, along)
        predicted = None if theory is None else matching(theory, quantity, line, [along])
        joined = len(position) > 3 and position.dtype.kind != "U"
        if joined and predicted is None:
            xs, ys, margins = cut_at_wraps(position, mean, margin) if is_angle(quantity) else (position, mean, margin)
            ax.plot(xs, ys, color=colour, label=label, marker="." if len(position) < 16 else None)
            ax.fill_between(xs, ys - margins, ys + margins, color=colour, alpha=0.25, linewidth=0)
        else:
            size = 3 if len(position) > 16 else 5
            bars = ax.errorbar(position, mean, margin, color=colour, fmt="o", markersize=size, elinewidth=1)
            bars.lines[0].set_label(label)
        if predicted is not None:
            # A theory that names no circuit must not look as if it were that of each.
            shared = "circuit" in data.dims and "circuit" not in predicted.coords
            _draw_theory(ax, predicted, quantity, x, along, GREY if shared else colour)
            legend_styles[_noted("theory", predicted[quantity])] = "-"
        if quantity == "performance" and "ceiling" in line:
            ceiling = line["ceiling"] if along == "realization" else average(line["ceiling"])
            style = "--" if joined else "*"
            ax.plot(position, ceiling, style, color=colour, linewidth=1, markersize=8, fillstyle="none")
            legend_styles[_noted("ceiling at the same CIP", line["ceiling"])] = style
        for word, marker in MARKERS.items():
            flagged = line["status"] == word
            if along != "realization":
                flagged = flagged.any("realization")
            if flagged.any():
                legend_styles[word.replace("_", "-")] = marker
                _mark(ax, word, position[flagged.values], mean[flagged.values], colour)
    markers_last = sorted(legend_styles, key=lambda label: legend_styles[label] in MARKERS.values())
    for label in markers_last:
        ax.plot([], [], legend_styles[label], color=GREY, linewidth=1, fillstyle="none", label=label)
    if x not in ("cip", "realization", "seed") and is_geometric(data[x].values):
        ax.set_xscale("log")
        label_log_axis(ax.xaxis, data[x].values)
    elif data[x].dtype.kind in "OU":
        ax.set_xlim(-0.5, data[x].size - 0.5)
    finish(ax, x, quantity)
    if along == "point" and x != "cip":
        paired = [str(name) for name, coord in data.coords.items() if coord.dims == (along,) and name not in (along, x)]
        if paired:
            symbols = ", ".join(SYMBOLS.get(name, plain(name)) for name in paired)
            ax.set_xlabel(f"{ax.get_xlabel()}, paired with {symbols}")
    return ax


def _noted(label: str, values: xr.DataArray) -> str:
    return f"{label},\nfor the fitted demand" if "note" in values.attrs else label


def _horizontal(data: xr.Dataset, x: str | None) -> tuple[str, str]:
    """The variable on the horizontal axis, and the dimension along which a line runs."""
    dims = grid_dims(data)
    numeric = [dim for dim in dims if dim != "circuit"] or dims or ["realization"]
    if x is None:
        x = max(numeric, key=lambda dim: data.sizes[dim])
    else:
        one_of("x", x, [*sorted(axis_names(data)), "cip"])
    along = numeric[-1] if x == "cip" else str(data[x].dims[0])
    return name_along(data, x), along


def _points(line: xr.Dataset, quantity: str, x: str, along: str) -> tuple[Any, Any, Any, xr.Dataset]:
    """Positions, values and margins in the order of drawing, and the line in that order."""
    if x != "cip" and line[x].dtype.kind == "f":
        line = line.isel({along: np.argsort(line[x].values)})
    if along == "realization":
        errors = line.get(f"{quantity}_se", 0 * line[quantity])
        position = np.arange(line.sizes[along]) if x == along else line[x].values
        return position, line[quantity].values, NORMAL_95 * errors.values, line
    position = average(line[x]).values
    mean, margin = interval(line, quantity)
    if position.dtype.kind in "OU":
        position = np.array([plain(name) for name in position])
    return position, mean.values, margin.values, line


def _draw_theory(ax: Axes, theory: xr.Dataset, quantity: str, x: str, along: str, colour: Any) -> None:
    if along not in theory.coords:
        ax.axhline(theory[quantity].item(), color=colour, linewidth=1.2)
    elif along == "circuit":
        names = [plain(name) for name in np.atleast_1d(theory["circuit"])]
        ax.plot(theory["cip"] if x == "cip" else names, theory[quantity], "_", color=colour, markersize=20)
    else:
        theory = theory if x == "cip" else theory.sortby(x)
        xs, ys = theory[x].values, theory[quantity].values
        if is_angle(quantity):
            xs, ys = cut_at_wraps(xs, ys)
        ax.plot(xs, ys, color=colour, linewidth=1.2)


def _mark(ax: Axes, word: str, x: np.ndarray, y: np.ndarray, colour: Any) -> None:
    style = RING | {"color": colour}
    if word == "diverged":  # It has no value, so it sits on the bottom edge.
        y = np.full(len(x), 0.02)
        style["transform"] = ax.get_xaxis_transform()
    ax.plot(x, y, marker=MARKERS[word], **style)
