"""The pictures of time courses, spectra, frequency responses and waiting times."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..results.means import NORMAL_95, means, pooled
from ..support.checks import one_of
from ..support.integers import ceil_div
from .style import GREY, LEGEND, MARKERS, RING, SYMBOLS, is_geometric, legend_entries, palette, plain

MAX_LINES, MAX_PANELS, PANELS_A_ROW = 12, 12, 3
# An ensemble's band holds this share of its runs.
BAND = 0.9
# Up to so many times are marked as points.
FEW_TIMES = 15
FREQUENCY_LABEL = "angular frequency ω"


def picture_of(data: xr.Dataset, quantity: str | None) -> Figure:
    """The one that suits the analysis that the data come from."""
    draw = {"time_course": _course, "spectrum": _spectrum, "frequency_response": _response, "first_passage": _survival}
    figure = draw[one_of("analysis", data.attrs["analysis"], draw)](data, quantity)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    if entries := legend_entries(figure.axes):
        figure.legend(entries.values(), entries.keys(), loc="outside right upper", **LEGEND)
    return figure


def _course(data: xr.Dataset, quantity: str | None) -> Figure:
    """A panel a variable. An ensemble is drawn as its mean, the band of most runs, and its first run."""
    names = [str(name) for name in data if "time" in data[name].dims and not str(name).endswith("_se")]
    has_demand = "demand" in names and quantity in (None, "production")
    if quantity is not None:
        names = [one_of("quantity", quantity, names)]
    elif has_demand:
        names = ["production", *(name for name in names if name not in ("production", "demand"))]
    figure, axes = _panels(min(len(names), MAX_PANELS))
    if len(names) > MAX_PANELS:
        figure.suptitle(
            f"The first {MAX_PANELS} of {len(names)} variables. Choose another with quantity.", size="medium"
        )
    time = data["time"].values
    for name, ax in zip(names, axes, strict=False):
        if name == "production" and has_demand:
            for _, line in _lines(data[["demand"]], "time"):
                first_run = line["demand"].isel(realization=0, missing_dims="ignore")
                ax.plot(time, first_run, color="0.75", linewidth=0.7, label="demand")
        lines = list(_lines(data[[name]], "time"))
        for (label, line), colour in zip(lines, palette(len(lines)), strict=False):
            _draw_runs(ax, time, pooled(line)[name].transpose("realization", "time").values, colour, label)
        ax.set(xlabel="time", ylabel=plain(name))
        if is_geometric(time[time > 0]) and len(time) > 3:
            ax.set_xscale("log", nonpositive="mask")
    if doubts := sorted(set(np.ravel(data["status"])) - {"ok"}):
        figure.supxlabel(f"Some runs are {' or '.join(doubts)}.", size="small", color=GREY)
    return figure


def _draw_runs(ax: Axes, time: np.ndarray, runs: np.ndarray, colour: Any, label: str) -> None:
    marker = "." if len(time) <= FEW_TIMES else ""
    ax.plot(time, runs.mean(axis=0), color=colour, marker=marker, label=label or ("mean" if len(runs) > 1 else None))
    if len(runs) > 1:
        band = np.quantile(runs, [(1 - BAND) / 2, (1 + BAND) / 2], axis=0)
        ax.fill_between(
            time, *band, color=colour, alpha=0.2, linewidth=0, label=None if label else f"{BAND:.0%} of runs"
        )
        ax.plot(time, runs[0], color=colour, linewidth=0.5, alpha=0.7, label=None if label else "one run")


def _spectrum(data: xr.Dataset, quantity: str | None) -> Figure:
    one_of("quantity", quantity or "power", ["power"])
    figure, [ax] = _panels(1)
    _draw_measured(ax, _averaged(data), "power")
    ax.set(xscale="log", yscale="log", xlabel=FREQUENCY_LABEL, ylabel=f"power spectrum of the {data.attrs['of']}")
    return figure


def _response(data: xr.Dataset, quantity: str | None) -> Figure:
    """A Bode plot, with a column for the soft and one for the stiff direction."""
    table = _averaged(data)
    rows = [one_of("quantity", quantity, ["gain", "phase", "coherence"])] if quantity else ["gain", "phase"]
    if "direction" not in table.dims:
        table = table.expand_dims("direction")
    directions = [0] if rows == ["coherence"] else sorted({0, table.sizes["direction"] - 1})
    figure = Figure((2.2 + 4 * len(directions), 0.8 + 2.7 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), len(directions), sharex=True, sharey="row", squeeze=False)
    for (row, name), (column, direction) in itertools.product(enumerate(rows), enumerate(directions)):
        ax, along = axes[row, column], table.isel(direction=direction)
        _draw_measured(ax, along, name if name == "coherence" else f"{name}_along")
        ax.set(xscale="log", xlabel=FREQUENCY_LABEL, ylabel="phase (degrees)" if name == "phase" else name)
        ax.set_yscale("log" if name == "gain" else "linear")
        if row == 0 and len(directions) > 1:
            ax.set_title(f"along the {along['direction'].item()} direction", size="medium")
        ax.label_outer()
    return figure


def _averaged(data: xr.Dataset) -> xr.Dataset:
    """Means over the realizations, with phases that do not jump by a turn from one frequency to the next."""
    data = pooled(data if "frequency" in data.dims else data.expand_dims("frequency")).sortby("frequency")
    for name in {"phase_along", "theory_phase_along"} & set(data):
        first_run = data[name].isel(realization=0, drop=True, missing_dims="ignore").fillna(0)
        smooth = first_run.copy(data=np.unwrap(first_run, period=360, axis=first_run.get_axis_num("frequency")))
        data[name] = smooth + (data[name] - smooth + 180) % 360 - 180
    return means(data)


def _draw_measured(ax: Axes, table: xr.Dataset, name: str) -> None:
    """Points with their 95% intervals, and the theory as a line."""
    frequency, theory = table["frequency"].values, f"theory_{name}"
    lines = list(_lines(table[[it for it in (name, f"{name}_se", theory, "status") if it in table]], "frequency"))
    for (label, line), colour in zip(lines, palette(len(lines)), strict=False):
        has_theory = theory in line and bool(line[theory].notnull().any())
        style = {"color": colour, "marker": "o", "markersize": 3.5, "linewidth": 0 if has_theory else 0.7}
        ax.errorbar(
            frequency, line[name], NORMAL_95 * line[f"{name}_se"], elinewidth=0.8, label=label or "measured", **style
        )
        if has_theory:
            ax.plot(frequency, line[theory], color=colour, linewidth=1)
            ax.plot([], [], color=GREY, linewidth=1, label="theory")
        for word, marker in MARKERS.items():
            if (doubtful := (line["status"] == word).values).any():
                ax.plot(frequency[doubtful], line[name][doubtful], marker=marker, color=GREY, label=word, **RING)


def _survival(data: xr.Dataset, quantity: str | None) -> Figure:
    one_of("quantity", quantity or "survival", ["survival"])
    figure, [ax] = _panels(1)
    lines = list(_lines(data[["survival", "survival_se"]], "elapsed"))
    for (label, line), colour in zip(lines, palette(len(lines)), strict=False):
        share, margin = line["survival"], NORMAL_95 * line["survival_se"]
        ax.plot(line["elapsed"], share, color=colour, label=label or None)
        ax.fill_between(line["elapsed"], share - margin, share + margin, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="share that is still waiting", ylim=(0, 1.02), xlim=(0, None))
    if censored := int(data["censored"].sum()):
        ax.set_title(f"{censored:,} of {data['censored'].size:,} runs never arrived", size="medium")
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, PANELS_A_ROW) if count != 4 else 2
    rows = ceil_div(count, columns)
    size = (7, 4) if count == 1 else (1.5 + 3.4 * columns, 0.5 + 2.6 * rows)
    figure = Figure(size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, 1 + place) for place in range(count)]


def _lines(data: xr.Dataset, along: str) -> Iterator[tuple[str, xr.Dataset]]:
    """A label and the data for each combination of the other dimensions. Padding is left out."""
    first = data[next(iter(data))]
    dims = [str(dim) for dim in first.dims if dim not in (along, "realization")]
    if (count := int(np.prod([data.sizes[dim] for dim in dims]))) > 4 * MAX_LINES:
        raise InputError(f"the data make {count:,} lines, along {dims}: choose at most {4 * MAX_LINES} with .sel.")
    for place in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        line = data.isel(dict(zip(dims, place, strict=True)))
        if count == 1 or line[first.name].notnull().any():
            yield ", ".join(_word(dim, line[dim].item()) for dim in dims if data.sizes[dim] > 1), line


def _word(dim: str, value: Any) -> str:
    if isinstance(value, str):
        return plain(value)
    if "_axis" in dim or dim == "metabolite":
        return f"{'element' if '_axis' in dim else dim} {value}"
    return f"{plain(SYMBOLS.get(dim, dim))} = {value:.3g}"
