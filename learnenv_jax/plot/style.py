"""What every picture shares: colours, labels, scales and legends."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.legend import Legend

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "0.3"
MARKERS = {"capped": "D", "drifting": "^", "under_resolved": "x", "low_counts": "P", "rounded": "v", "diverged": "s"}
SYMBOLS = {
    "gamma": "Γ",
    "kappa": "κ",
    "tau": "τ",
    "alpha": "α",
    "rho": "ρ",
    "nu": "ν",
    "target_cip": "target CIP",
    "target_performance": "target performance",
    "isotropic_stiffness": "M",
}
AXIS_LABELS = {
    "gamma": "fluctuation strength Γ",
    "kappa": "degradation rate κ",
    "tau": "time scale τ",
    "alpha": "fluctuation angle α (degrees)",
    "target_cip": "target CIP",
    "d": "nonlinearity d",
    "cip": "control input power",
    "learned_angle": "learned angle (degrees)",
    "deviation": "rms(x − 1)",
    "isotropic_stiffness": "stiffness M",
    "copies": "molecules per unit of activity",
}
MAX_TICKS_AT_VALUES = 5
# The marker around a doubtful point.
RING: dict[str, Any] = {"linestyle": "none", "fillstyle": "none", "markersize": 10, "markeredgewidth": 0.8}
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def palette(count: int, ax: Axes | None = None) -> Any:
    """So many colours or more, none of which is on these axes yet."""
    taken = {to_hex(line.get_color()) for line in ax.lines} if ax else set()
    free = [colour for colour in COLOURS if colour.lower() not in taken]
    if count <= len(free):
        return free
    shades = colormaps["viridis"](np.linspace(0, 0.9, count + len(taken)))
    return [shade for shade in shades if to_hex(shade) not in taken]


def plain(text: Any) -> str:
    """A name as it was typed: Matplotlib reads $...$ as mathematics, and hides a label that starts with _."""
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def axis_label(name: str) -> str:
    return AXIS_LABELS.get(name, plain(name.replace("_", " ")))


def is_geometric(values: np.ndarray) -> bool:
    """Whether these values call for a log axis: they have one ratio, or span a decade in steps more like ratios."""
    values = np.unique(values)
    if values.dtype.kind not in "fi" or len(values) < 3 or not (values > 0).all():
        return False
    steps = np.diff(values)
    log_steps = np.diff(np.log(values))
    spread_of_steps = np.std(steps) / np.mean(steps)
    spread_of_ratios = np.std(log_steps) / np.mean(log_steps)
    has_one_ratio = spread_of_ratios < 1e-6
    spans_a_decade = values[-1] >= 9.99 * values[0]
    return bool(spread_of_ratios < spread_of_steps and (has_one_ratio or spans_a_decade))


def label_log_axis(axis: Any, values: np.ndarray) -> None:
    """A few values are their own ticks. Over a decade or two, plain numbers at 1, 2 and 5 read best."""
    from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

    distinct = np.unique(values)
    span = values.max() / values.min()
    if len(distinct) <= MAX_TICKS_AT_VALUES:
        axis.set_ticks(distinct, [f"{value:.3g}" for value in distinct])
        axis.set_minor_locator(NullLocator())
    elif span < 101:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span > 4 else "all"))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def finish(ax: Axes, x: str, y: str) -> Axes:
    """Label the axes, and put the legend where it covers nothing: inside if there is room, or else beside them."""
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
    if y == "learned_angle":
        ax.set(ylim=(-95, 95), yticks=range(-90, 91, 45))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0] and _covers_data(ax.legend(loc="best", **LEGEND), ax):
        legend = ax.legend(**BESIDE, **LEGEND)
        figure: Any = ax.figure
        if figure.get_layout_engine() is None:  # Nothing else would make room for it.
            box = ax.get_position()
            share = legend.get_window_extent().width / ax.bbox.width
            ax.set_position((box.x0, box.y0, box.width * max(1 - share, 0.4), box.height))
    return ax


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """One handle for each label that any of these panels has."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return entries


def _covers_data(legend: Legend, ax: Axes) -> bool:
    ax.autoscale_view()
    # The margin allows for markers, and for a layout that shrinks the axes later.
    box = legend.get_window_extent().expanded(1.15, 1.15).padded(4)
    if box.width > ax.bbox.width or box.height > ax.bbox.height:
        return True
    drawn: list[Any] = [(line, line.get_path()) for line in ax.lines]
    drawn += [(band, path) for band in ax.collections for path in band.get_paths()]
    return any(
        artist.get_transform().transform_path(path).intersects_bbox(box, filled=isinstance(artist, PolyCollection))
        for artist, path in drawn
        if np.isfinite(path.vertices).all(axis=1).any()
    )
