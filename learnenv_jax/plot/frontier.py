"""Performance against its cost, for circuits side by side."""

import contextlib
import dataclasses
import json
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import FitWarning, InputError
from ..results.means import interval
from ..results.provenance import BUILT_IN, by_circuit
from ..support.integers import ceil_div
from .slices import evenly, grid_dims, prepared, slices
from .style import GREY, LEGEND, MARKERS, RING, axis_label, label_log_axis, legend_entries, palette, plain

MAX_COLUMNS, MAX_PANELS = 3, 12
# The ceiling reaches this far beyond the points.
OVERHANG = 1.4


def frontier(data: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Performance against CIP on a log axis, with each circuit in its own colour, under the ceiling.

    The bars are 95% intervals. Each point of a grid gets a panel. The ceiling is the best that any policy can do,
    and is left out for a demand that has no such theory.

    Args:
        data: the result of `match` or `fit_kappa`, or a sweep over a parameter of the circuits.
        ax: the Matplotlib axes to draw on, if there is only one panel. By default the figure is new.

    Returns:
        The figure. A new one is not managed by pyplot, so save it, or show it in a notebook.

    Examples:
        >>> found = le.match(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), [0.5, 2])
        >>> figure = le.plot.frontier(found)
        >>> figure.axes[0].get_xscale()
        'log'
    """
    data = prepared(data)
    along = _along(data)
    parts = list(slices(data, [dim for dim in grid_dims(data) if dim not in ("circuit", along)]))
    shown = [parts[index] for index in evenly(len(parts), MAX_PANELS)]
    if ax is None:
        axes = _panels(len(shown))
    elif len(parts) == 1:
        axes = [ax]
    else:
        raise InputError(f"these data need {len(parts)} panels, but ax is one: select a point, or leave ax out.")

    colours = palette(data.sizes.get("circuit", 1), axes[0])
    for panel, (title, part) in zip(axes, shown, strict=True):
        _draw_panel(panel, part, along, colours)
        panel.set_title(title, fontsize="medium")
    figure: Any = axes[0].get_figure(root=True)
    entries = legend_entries(axes)
    if len(axes) > 1:
        figure.legend(entries.values(), entries, loc="outside right upper", **LEGEND)
    elif entries:
        axes[0].legend(loc="lower right", **LEGEND)
    if len(shown) < len(parts):
        figure.suptitle(f"{len(shown)} of the {len(parts)} points: select others with data.sel", fontsize="medium")
    return figure


def _along(data: xr.Dataset) -> str | None:
    """The dimension that a circuit's line follows: the targets, or else the longest that leaves the demand alone."""
    kind = BUILT_IN.get(json.loads(data.attrs.get("environment_settings", "{}")).get("class"))
    own_names = [field.name for field in dataclasses.fields(kind)] if kind else []  # type: ignore[arg-type]
    of_demand = [name for name in data.coords if name in own_names or str(name).startswith("environment.")]
    demand_dims = {dim for name in of_demand for dim in data[name].dims}
    dims = [dim for dim in grid_dims(data) if dim != "circuit" and dim not in demand_dims]
    if any(str(name).startswith("target_") for name in data.coords):
        dims = [dim for dim in dims if dim.startswith("target_")]
    return max(dims, key=lambda dim: data.sizes[dim], default=None)


def _panels(count: int) -> list[Axes]:
    num_rows = ceil_div(count, MAX_COLUMNS)
    num_columns = ceil_div(count, num_rows)
    size = (6, 4.4) if count == 1 else (1.6 + 3.8 * num_columns, 3.5 * num_rows)
    figure = Figure(size, layout="constrained")
    return [figure.add_subplot(num_rows, num_columns, place + 1) for place in range(count)]


def _draw_panel(ax: Axes, data: xr.Dataset, along: str | None, colours: Any) -> None:
    ax.set(xscale="log", xlabel=axis_label("cip"), ylabel=axis_label("performance"))
    ax.spines[["top", "right"]].set_visible(False)
    marks: dict[str, str] = {}
    for (name, line), colour in zip(by_circuit(data).items(), colours, strict=False):
        name = name or (str(line["circuit"].item()) if "circuit" in line.coords else "")
        marks |= _draw_circuit(ax, line if along else line.expand_dims("point"), plain(name), colour)
    cips = data["cip"].values[data["cip"].values > 0]
    if cips.size:
        span = np.geomspace(cips.min() / OVERHANG, cips.max() * OVERHANG, 100)
        label_log_axis(ax.xaxis, span)
        _draw_ceiling(ax, data, span)
    for label, marker in marks.items():
        ax.plot([], [], marker=marker, color=GREY, label=label, **RING)


def _draw_circuit(ax: Axes, line: xr.Dataset, label: str, colour: Any) -> dict[str, str]:
    """Returns the markers that it has used for doubtful points, by what they mean."""
    cip, cip_margin, performance, margin = (
        np.ravel(array) for name in ("cip", "performance") for array in interval(line, name)
    )
    known = np.flatnonzero(cip > 0)
    order = known[np.argsort(cip[known])]
    if len(order) < len(cip) and "reachable" in line:
        label = f"{label} ({len(cip) - len(order)} out of reach)".strip()
    bars = ax.errorbar(
        cip[order],
        performance[order],
        margin[order],
        cip_margin[order],
        "o-",
        color=colour,
        markersize=4,
        linewidth=1.2,
    )
    bars.lines[0].set_label(label)

    doubts = {word.replace("_", "-"): (marker, line["status"] == word) for word, marker in MARKERS.items()}
    if "converged" in line:
        doubts["missed its target"] = "o", ~line["converged"]
    marks = {}
    for meaning, (marker, applies) in doubts.items():
        if (marked := np.ravel(applies.any("realization")) & (cip > 0)).any():
            ax.plot(cip[marked], performance[marked], marker=marker, color=colour, **RING)
            marks[meaning] = marker
    return marks


def _draw_ceiling(ax: Axes, data: xr.Dataset, cips: np.ndarray) -> None:
    from ..theory import ceiling  # SciPy is slow to import.

    if any(str(line.get_label()).startswith("ceiling") for line in ax.lines):
        return
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=FitWarning):
        best = ceiling(data, xr.DataArray(cips), dt=float(data["dt"]) if "dt" in data.coords else None)
        label = "ceiling, for the fitted demand" if "note" in best.attrs else "ceiling"
        # Circuits that ran in continuous time have another ceiling than those that took Euler's step.
        for number, curve in enumerate(np.unique(best.values.reshape(-1, len(cips)), axis=0)):
            ax.plot(cips, curve, "--", color=GREY, linewidth=1, label="_" * number + label)
