"""The path that a fit took."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import one_of
from ..errors import InputError
from .slices import coloured
from .style import COLOURS, axes_or_new, finish

MAX_DOTS = 100


def fit_history(fit: Any, quantity: str = "loss", *, ax: Axes | None = None) -> Axes:
    """The path of a fit.

    For what `fit` returned, it is the loss, or the parameter `quantity`, at each iteration, with the best one
    starred. For `fit_kappa` it is CIP against κ, with each target dotted within its
    tolerance, and each result starred with its 95% intervals.
    """
    if (history := history_of(fit)) is not None:
        return _iterations(history, quantity, ax)
    if not isinstance(fit, xr.Dataset) or "history_kappa" not in fit:
        raise InputError("fit has no history to draw: pass what fit or fit_kappa returned.")
    ax = axes_or_new(ax)
    for label, colour, line in coloured(fit, fit["kappa"].dims):
        label = label if fit["kappa"].ndim else f"target CIP {float(line['target_cip']):.4g}"
        ax.axhline(float(line["target_cip"]), color=colour, linestyle=":", linewidth=1)
        band = float(line["target_cip"]) * (1 + fit.attrs.get("tolerance", 0) * np.array([-1, 1]))
        ax.axhspan(*band, color=colour, alpha=0.12, linewidth=0)
        note = "" if line["converged"] else " (missed)" if line["reachable"] else " (out of reach)"
        ax.plot(line["history_kappa"], line["history_cip"], ".-", color=colour, label=label and label + note, lw=1)
        ax.plot(line["kappa"], line["cip"], "*", color=colour, markersize=12, fillstyle="none")
        ax.errorbar(line["kappa"], line["cip"], 1.96 * line["cip_se"], 1.96 * line["kappa_se"], "none", c=colour, lw=1)
    ax.plot([], [], "*", color="0.3", markersize=12, fillstyle="none", label="result, on fresh noise")
    ax.locator_params(axis="x", nbins=5)
    for name, set_scale in (("kappa", ax.set_xscale), ("cip", ax.set_yscale)):
        if fit[f"history_{name}"].size and fit[f"history_{name}"].max() > 10 * fit[f"history_{name}"].min():
            set_scale("log")
    return finish(ax, "kappa", "cip")


def history_of(fit: Any) -> xr.Dataset | None:
    """The loss and the parameters at each iteration, from a `Fit`, its history or its file."""
    history = fit if isinstance(fit, xr.Dataset) else getattr(fit, "history", None)
    if isinstance(history, xr.Dataset) and "history_loss" in history:
        trails = {str(name): array.variable for name, array in history.items() if "iteration" in array.dims}
        history = xr.Dataset({name.removeprefix("history_"): trail for name, trail in trails.items()})
    if not isinstance(history, xr.Dataset) or "loss" not in history or history["loss"].dims != ("iteration",):
        return None
    return history[[name for name in history if "iteration" in history[name].dims]]


def _iterations(history: xr.Dataset, quantity: str, ax: Axes | None) -> Axes:
    one_of("quantity", quantity, [str(name) for name in history])
    ax, best = axes_or_new(ax), int(np.nanargmin(history["loss"].values))
    iterations, values = history["iteration"].values, history[quantity].values
    many, dots = values[0].size > len(COLOURS), "." if len(iterations) <= MAX_DOTS else ""
    for label, colour, line in coloured(history, [dim for dim in history[quantity].dims if dim != "iteration"]):
        ax.plot(iterations, line[quantity], "-" if many else f"{dots}-", c=colour, label=None if many else label, lw=1)
    stars = np.ravel(history[quantity].isel(iteration=best))
    style: dict[str, Any] = {"color": "0.3", "markersize": 12, "fillstyle": "none"}
    if many:
        ax.axvline(iterations[best], color="0.3", linestyle=":", linewidth=1)
    else:
        ax.plot(np.full(len(stars), iterations[best]), stars, "*", label="returned: the lowest loss", **style)
    if quantity == "loss" and "halvings" in history and (short := history["halvings"].values > 0).any():
        ax.plot(iterations[short], values[short], "x", color=COLOURS[1], label="after a shortened step")
    if np.nanmin(values) > 0 and np.nanmax(values) > 100 * np.nanmin(values):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "iteration", quantity)
