"""The picture of a recorded demand."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..environments.estimation import autocorrelation, correlation_time, principal_axes
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.recorded import Recorded
from ..errors import InputError
from ..support.checks import brief
from ..support.integers import ceil_div
from .style import COLOURS, GREY, plain

# A longer series is drawn as the range of each short stretch, and a larger cloud is thinned.
MAX_POINTS = 10_000
MAX_LAGS = 2000
ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}


def demand(record: Recorded, fitted: OrnsteinUhlenbeck | None = None) -> Figure:
    """The series, their cloud with its main direction, and their autocorrelation, as `learnenv demand` draws them.

    Args:
        record: a measured demand, such as `read_demand` gives. Of many columns, the first eight are drawn.
        fitted: a model of it, such as `OrnsteinUhlenbeck.fitted_to(record)`, whose autocorrelation is dashed.

    Returns:
        A Matplotlib figure with those three panels.

    Examples:
        >>> series = 1 + 0.1 * np.sin(np.arange(400)[:, None] / [7, 11])
        >>> figure = le.plot.demand(le.Recorded(series, interval=0.01))
        >>> len(figure.axes)
        3
    """
    if not isinstance(record, Recorded):
        raise InputError(f"record={brief(record)} is not a Recorded: pass the result of read_demand.")
    series = np.asarray(record.series)
    names = record.names or [f"metabolite {index}" for index in range(series.shape[1])]
    names = [plain(name) for name in names[: len(COLOURS)]]
    figure = Figure((9.5, 7), layout="constrained")
    axes = figure.subplot_mosaic([["series", "series"], ["cloud", "lags"]], height_ratios=[2, 3])
    _series(axes["series"], series, names, *_time_axis(record, len(series)))
    _cloud(axes["cloud"], series, names)
    _lags(axes["lags"], record, fitted)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _time_axis(record: Recorded, samples: int) -> tuple[float, str]:
    """The length of a sample, and its unit, for an axis that spans `samples`."""
    reading = record.reading
    if reading is None:
        return record.interval, "model units"
    if reading.time_unit != "s":
        return reading.spacing, "rows" if reading.time_unit == "row" else plain(reading.time_unit)
    for seconds, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if reading.spacing * samples > 4 * seconds:
            return reading.spacing / seconds, unit
    return reading.spacing, "seconds"


def _series(ax: Axes, series: np.ndarray, names: list[str], step: float, unit: str) -> None:
    starts = np.arange(0, len(series), ceil_div(len(series), MAX_POINTS))
    lines = []
    for column, colour in zip(series.T, COLOURS, strict=False):
        extremes = np.column_stack([np.minimum.reduceat(column, starts), np.maximum.reduceat(column, starts)])
        lines += ax.plot(np.repeat(starts, 2) * step, extremes.ravel(), color=colour, linewidth=0.6, alpha=0.8)
    more = f"the first {len(names)} of {series.shape[1]} columns" if series.shape[1] > len(names) else None
    legend = ax.legend(lines, names, ncols=4, title=more, **ABOVE)
    for line in legend.get_lines():
        line.set_linewidth(2)
    ax.set(xlabel=f"time from the first sample ({unit})", ylabel="demand")
    ax.margins(x=0)


def _cloud(ax: Axes, series: np.ndarray, names: list[str]) -> None:
    if series.shape[1] == 1:
        ax.hist(series[:, 0], bins=40, color=COLOURS[0])
        ax.set(xlabel=names[0], ylabel="samples")
        return
    pair = series[:, :2]
    shown = pair[:: ceil_div(len(pair), MAX_POINTS)]
    ax.plot(*shown.T, ".", color="0.35", markersize=3, markeredgewidth=0, alpha=np.clip(1500 / len(shown), 0.25, 1))
    variances, axes = principal_axes(pair)
    ends = pair.mean(axis=0) + np.outer([-2, 2], np.sqrt(variances[0]) * axes[:, 0])
    angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
    label = "main direction of these two" if len(names) > 2 else "main direction"
    ax.plot(*ends.T, color=COLOURS[2], linewidth=2.5, label=f"{label}, {angle:.0f}° (±2 sd)")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(**ABOVE)


def _lags(ax: Axes, record: Recorded, fitted: OrnsteinUhlenbeck | None) -> None:
    series = np.asarray(record.series)
    longest = int(min(max(8 * correlation_time(series), 50), max(len(series) / 2, 2)))
    lags = np.arange(0, longest, ceil_div(longest, MAX_LAGS))
    step, unit = _time_axis(record, longest)
    for column, colour in zip(series.T, COLOURS, strict=False):
        ax.plot(lags * step, autocorrelation(column)[lags], color=colour, linewidth=1.2)
    if fitted is not None:
        rates, axes = np.linalg.eigh(np.asarray(fitted.matrix(), float))
        # Each metabolite's autocorrelation is a sum over the modes, weighted by their shares of its variance.
        for weights, colour in zip(axes**2 / rates, COLOURS, strict=False):
            curve = np.exp(-np.outer(lags * record.interval, rates)) @ weights / weights.sum()
            ax.plot(lags * step, curve, "--", color=colour, linewidth=1)
        label = "Ornstein-Uhlenbeck model"
        if fitted.estimate is not None and not fitted.estimate.adequate:
            label += " (a poor fit)"
        ax.plot([], [], "--", color=GREY, linewidth=1, label=label)
        ax.legend(**ABOVE)
    ax.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    ax.set(xlabel=f"lag ({unit})", ylabel="autocorrelation")
    ax.margins(x=0)
