"""Whole figures: the panels that suit a result."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..results.matches import is_match, matched_quantity
from ..results.means import is_angle
from ..support.integers import ceil_div
from .analyses import picture_of
from .fits import fit_history, history_of
from .frontier import frontier
from .lines import curves
from .maps import colour_scale, heatmap, map_axes, wide_span
from .slices import caption, check_quantity, evenly, grid_dims, matching, prepared, saved_theory, slices
from .style import BESIDE, COLOURS, GREY, LEGEND, legend_entries, palette
from .time_series import epoch_ends, recorded_quantities, series, series_name

if TYPE_CHECKING:
    from ..fitting.result import Fit

# Two axes with this many values each make a heat map.
LONG_AXIS = 5
MAX_COLUMNS = 5
MAX_PANELS = 20
MAX_MAPS = 8
MAX_EPOCH_CAPTIONS = 8
LEGEND_ROWS_PER_INCH = 6
# Panels whose peaks differ by more than this get their own scales.
MAX_SHARED_RATIO = 10


def overview(
    data: "xr.Dataset | Fit",
    quantity: str | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    theory: xr.Dataset | None = None,
) -> Figure:
    """The picture that `learnenv plot` draws: the panels that suit this result.

    A recorded sweep gets time series, two long axes or a `y` get heat maps, and other sweeps get curves.
    A match gets its frontier, or the path of its search if it has one circuit and only one or two targets.
    A time course gets a panel a variable, a response a Bode plot, and waiting times their survival curve.

    Args:
        data: the result of `sweep`, `match`, `fit` or an analysis such as `spectrum`, or a selection from one.
        quantity: the variable to draw, such as "learned_angle". By default performance and CIP.
        x: the swept parameter on the horizontal axis, or "cip". By default the one with the most values.
        y: the swept parameter on the vertical axis of a heat map.
        theory: the same quantities on the same or a finer grid, as in `curves`.

    Returns:
        A Matplotlib figure. It is not managed by pyplot, so save it, or show it in a notebook.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), {"tau": [0.1, 0.2]}, steps=1e6)
        >>> figure = le.plot.overview(data)
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['performance', 'control input power']
        >>> figure.savefig("overview.png")
    """
    if isinstance(data, xr.Dataset) and "analysis" in data.attrs:
        if x or y or theory is not None:
            raise InputError(f"x, y and theory do not apply to a {data.attrs['analysis']}: choose lines with .sel.")
        return picture_of(data, quantity)
    history = history_of(data)
    if history is not None:
        names = [str(name) for name in history if name != "halvings"]
        return _of_fit(history, [quantity] if quantity else names)
    if isinstance(data, xr.Dataset) and is_match(data) and quantity in (None, "cip") and x is None and y is None:
        num_targets = data[f"target_{matched_quantity(data)}"].size
        return frontier(data) if "circuit" in data.dims or num_targets > 2 else _of_fit(data, ["cip"])
    if not isinstance(data, xr.Dataset) or not ("status" in data or "performance" in data):
        raise InputError("the data are neither a sweep nor a fit: draw them with xarray's own plot methods.")
    data = prepared(data)
    main = "deviation" if "deviation" in data else "performance"
    if "step" in data.dims and x in (None, "time", "step") and y is None and theory is None:
        return _of_series(data, quantity, main)
    if quantity:
        names = [quantity]
    elif x == "cip":
        names = [main]
    else:
        names = [main, "cip"]
    theory = saved_theory(data) if theory is None else theory
    long_axes = [dim for dim in grid_dims(data) if dim != "circuit" and data.sizes[dim] >= LONG_AXIS]
    if y is not None or (x is None and len(long_axes) > 1):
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
    predicted_cip: Any = [] if theory is None else theory.get("cip", [])
    span = wide_span(np.append(data.get("cip", []), predicted_cip))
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
    maps = []
    for index in evenly(len(parts), MAX_MAPS):
        title, part = parts[index]
        maps.append((title, part))
        predicted = None if theory is None else matching(theory, names[0], part, kept)
        if predicted is not None:
            theory_title = f"{title}, theory" if title else "theory"
            maps.append((theory_title, prepared(predicted.drop_vars("status", errors="ignore"))))

    if len(names) > 1:
        num_columns = len(names)
    elif len(maps) == 4:
        num_columns = 2
    else:
        num_columns = min(len(maps), 3)
    num_rows = ceil_div(len(maps) * len(names), num_columns)
    figure = Figure((5.4 * num_columns, 4 * num_rows), layout="constrained")
    scales = {name: colour_scale(data, name) for name in names}
    for place, ((title, part), name) in enumerate(itertools.product(maps, names), 1):
        if name in part:
            ax = figure.add_subplot(num_rows, num_columns, place)
            heatmap(part, name, x, y, ax=ax, norm=scales[name])
            ax.set_title(title, loc="left", fontsize="medium", pad=16 if ax.get_legend() else None)
    _say_if_cut(figure, MAX_MAPS, len(parts))
    return figure


def _of_series(data: xr.Dataset, quantity: str | None, main: str) -> Figure:
    """A column of small panels for each run. A few runs of one plain quantity share a panel."""
    # The last dimension runs across: the longest one that fits.
    dims = [dim for dim in grid_dims(data) if dim != "epoch"]
    dims.sort(key=lambda dim: data.sizes[dim] if data.sizes[dim] <= MAX_COLUMNS else 0)
    num_runs = math.prod(data.sizes[dim] for dim in dims)
    names = [quantity] if quantity else _series_to_draw(data, main, num_runs)
    is_one_line = set(data[series_name(data, names[0])].dims) <= {*dims, "step", "realization"}
    share_a_panel = is_one_line and num_runs <= len(COLOURS)
    runs = list(slices(data, [] if share_a_panel else dims))
    shown = [runs[index] for index in evenly(len(runs), MAX_PANELS)]

    last_size = data.sizes[dims[-1]] if dims else 1
    if len(shown) == len(runs) and len(shown) > MAX_COLUMNS and 3 <= last_size <= MAX_COLUMNS:
        num_columns = last_size
    else:  # Fill the fewest rows as evenly as possible.
        fewest_rows = ceil_div(len(shown), MAX_COLUMNS)
        num_columns = ceil_div(len(shown), fewest_rows)
    num_rows = ceil_div(len(shown), num_columns) * len(names)
    width = 1.5 + max(6.5, 2.7 * num_columns)
    height = 1 + num_rows * (2 if num_rows <= 3 else 1.5)
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(num_rows, num_columns, sharex=True, squeeze=False)

    for row, name in enumerate(names):
        panels = axes[row :: len(names)].ravel()
        _draw_runs(panels, [run for _, run in shown], name)
        if "circuit" in data.dims and not share_a_panel and name != "demand":
            _colour_by_circuit(panels, [run for _, run in shown], name, data["circuit"].values.tolist())
        if row == 0:
            for ax, (title, _) in zip(panels, shown, strict=False):
                ax.set_title(title, fontsize="medium" if num_columns < 3 else "small")
            for ax in panels[:num_columns]:
                _caption_epochs(ax, data, MAX_EPOCH_CAPTIONS // num_columns)
        _one_legend(panels[: len(shown)], panels[num_columns - 1])
        for place in range(len(shown), len(panels)):
            panels[place].remove()
            # The panel above the gap is now the lowest of its column.
            axes[-1 - len(names), place % num_columns].tick_params(labelbottom=True)
    _say_if_cut(figure, MAX_PANELS, len(runs))
    return figure


def _series_to_draw(data: xr.Dataset, main: str, num_runs: int) -> list[str]:
    """The usual ones. If `record` has left any of those out, the first few that it kept."""
    usual = ["demand", "activity", main] if num_runs <= MAX_COLUMNS else ["activity", main]
    recorded = recorded_quantities(data)
    if set(usual) <= set(recorded):
        return usual
    usual_first = sorted(recorded, key=lambda name: name not in usual)
    return usual_first[: len(usual)]


def _draw_runs(panels: np.ndarray, runs: list[xr.Dataset], quantity: str) -> None:
    """One quantity of each run in its panel, on one scale unless their sizes are far apart."""
    peaks = [float(abs(run[series_name(run, quantity)]).max()) for run in runs]
    own_scales = not is_angle(quantity) and max(peaks) > MAX_SHARED_RATIO * min(peaks)
    for ax, run in zip(panels, runs, strict=False):
        if ax is not panels[0] and not own_scales:
            ax.sharey(panels[0])
        if quantity == "demand":  # Its mean over realizations would be flat.
            run = run.isel(realization=[0])
        series(run, quantity, ax=ax).label_outer()
        if own_scales:
            ax.tick_params(labelleft=True)


def _colour_by_circuit(panels: np.ndarray, runs: list[xr.Dataset], quantity: str, circuits: list[str]) -> None:
    """Where a panel has a single line. Several lines keep the colours that tell them apart."""
    colours = palette(len(circuits))
    for ax, run in zip(panels, runs, strict=False):
        if set(run[series_name(run, quantity)].dims) <= {"step", "realization"}:
            for artist in (*ax.lines[:1], *ax.collections):
                artist.set_color(colours[circuits.index(run["circuit"].item())])


def _caption_epochs(ax: Axes, data: xr.Dataset, limit: int) -> None:
    """The scheduled values, above the middle of each epoch."""
    ends = epoch_ends(data)
    scheduled = [str(name) for name, coord in data.coords.items() if coord.dims == ("epoch",) and name != "epoch"]
    if scheduled and len(ends) == data.sizes["epoch"] <= max(limit, 2):
        captions = []
        for epoch in range(len(ends)):
            captions.append("\n".join(caption(name, data[name].values[epoch]) for name in scheduled))
        middles = ends - np.diff(ends, prepend=0) / 2
        top = ax.secondary_xaxis("top")
        top.set_xticks(middles, captions, fontsize="small", color=GREY)
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)


def _one_legend(axes: np.ndarray, beside: Axes) -> None:
    """Replace the panels' legends by one at the side."""
    entries = legend_entries(axes)
    for ax in axes:
        legend = ax.get_legend()
        if legend is not None:
            legend.remove()
    if entries:
        height_in_inches = beside.bbox.height / beside.figure.dpi
        rows = max(int(height_in_inches * LEGEND_ROWS_PER_INCH), 6)
        beside.legend(entries.values(), entries, ncols=ceil_div(len(entries), rows), **BESIDE, **LEGEND)


def _say_if_cut(figure: Figure, limit: int, count: int) -> None:
    if count > limit:
        figure.suptitle(f"{limit} of the {count} runs, evenly spread: select others with data.sel", fontsize="medium")
