"""The path that a fit took."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.matches import is_match, matched_quantity, moved_names
from ..results.means import NORMAL_95
from ..support.checks import one_of
from .slices import coloured
from .style import COLOURS, GREY, axes_or_new, finish, plain

if TYPE_CHECKING:
    from ..fitting.result import Fit

MAX_DOTS = 100
STAR: dict[str, Any] = {"markersize": 12, "fillstyle": "none"}


def fit_history(fit: "Fit | xr.Dataset", quantity: str = "loss", *, ax: Axes | None = None) -> Axes:
    """The path of a fit.

    For what `fit` returned, it is the loss, or the parameter `quantity`, at each iteration, with the best one
    starred. For `match` it is the matched quantity against the moved parameter, with each target dotted within its
    tolerance, and each result starred with its 95% intervals.

    Args:
        fit: what `fit`, `match` or `fit_kappa` returned, or the same loaded from a file.
        quantity: "loss" or the name of a fitted parameter. It is not used for the result of a match.
        ax: the Matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> fit = le.fit(lambda run: run.cip, le.SEPI(tau=0.1), env, "tau", iterations=2, steps=1e6)
        >>> le.plot.fit_history(fit).get_xlabel()
        'iteration'
    """
    history = history_of(fit)
    if history is not None:
        return _loss_or_parameter(history, quantity, ax)
    if not isinstance(fit, xr.Dataset) or not is_match(fit):
        raise InputError("fit has no history to draw: pass what fit, match or fit_kappa returned.")
    return _search_of_a_match(fit, axes_or_new(ax))


def _search_of_a_match(found: xr.Dataset, ax: Axes) -> Axes:
    tolerance, quantity = found.attrs.get("tolerance", 0), matched_quantity(found)
    for label, colour, line in coloured(found, found["converged"].dims, ax):
        [moved], target = moved_names(line), float(line[f"target_{quantity}"])
        if found["converged"].ndim == 0:
            label = f"target {'CIP' if quantity == 'cip' else plain(quantity)} {target:.4g}"
        if label and not line["converged"]:
            label += " (missed)" if line["reachable"] else " (out of reach)"
        ax.axhline(target, color=colour, linestyle=":", linewidth=1)
        ax.axhspan(target * (1 - tolerance), target * (1 + tolerance), color=colour, alpha=0.12, linewidth=0)
        ax.plot(line[f"history_{moved}"], line[f"history_{quantity}"], ".-", color=colour, label=label, linewidth=1)
        ax.plot(line[moved], line[quantity], "*", color=colour, **STAR)
        margins = NORMAL_95 * line[f"{quantity}_se"], NORMAL_95 * line[f"{moved}_se"]
        ax.errorbar(line[moved], line[quantity], *margins, "none", color=colour, linewidth=1)
    ax.plot([], [], "*", color=GREY, label="result, on fresh noise", **STAR)
    ax.locator_params(axis="x", nbins=5)
    for names, set_scale in ((moved_names(found), ax.set_xscale), ([quantity], ax.set_yscale)):
        visited = found[[f"history_{name}" for name in names]].to_dataarray()
        if visited.size and visited.max() > 10 * visited.min() > 0:
            set_scale("log")
    return finish(ax, " or ".join(moved_names(found)), quantity)


def history_of(fit: Any) -> xr.Dataset | None:
    """The loss and the parameters at each iteration, from a `Fit`, its history or its file."""
    history = fit if isinstance(fit, xr.Dataset) else getattr(fit, "history", None)
    if not isinstance(history, xr.Dataset):
        return None
    names = [str(name) for name in history if "iteration" in history[name].dims]
    if "history_loss" in history:  # A file's names have this prefix.
        history = xr.Dataset({name.removeprefix("history_"): history[name].variable for name in names})
    else:
        history = history[names]
    if "loss" not in history or history["loss"].dims != ("iteration",):
        return None
    return history


def _loss_or_parameter(history: xr.Dataset, quantity: str, ax: Axes | None) -> Axes:
    one_of("quantity", quantity, [str(name) for name in history])
    ax = axes_or_new(ax)
    iterations = history["iteration"].values
    values = history[quantity].values
    has_many_lines = values[0].size > len(COLOURS)
    style = "-" if has_many_lines or len(iterations) > MAX_DOTS else ".-"
    entry_dims = [dim for dim in history[quantity].dims if dim != "iteration"]
    for label, colour, line in coloured(history, entry_dims, ax):
        ax.plot(iterations, line[quantity], style, color=colour, label=None if has_many_lines else label, linewidth=1)

    best = int(np.nanargmin(history["loss"].values))
    if has_many_lines:
        ax.axvline(iterations[best], color=GREY, linestyle=":", linewidth=1)
    else:
        stars = np.ravel(history[quantity].isel(iteration=best))
        ax.plot(
            np.full(len(stars), iterations[best]), stars, "*", color=GREY, label="returned: the lowest loss", **STAR
        )
    if quantity == "loss" and "halvings" in history:
        shortened = history["halvings"].values > 0
        if shortened.any():
            ax.plot(iterations[shortened], values[shortened], "x", color=COLOURS[1], label="after a shortened step")
    if np.nanmin(values) > 0 and np.nanmax(values) > 100 * np.nanmin(values):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "iteration", quantity)
