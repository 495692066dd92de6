"""Appendix figure 1 (preprint: Fig. S1): performance against CIP, beside the best strategy for independent demands."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import learnenv_jax as le

from ..common import COLOURS, Claim, panels, rings, steady

BINS = 20


def simulate(quick: bool, as_published: bool, solver: str | None = None) -> xr.Dataset:
    environment, runs = le.OrnsteinUhlenbeck(), []
    for low, high, count, steps in [(0.01, 0.025, 121, 5e7), (0.013, 0.014, 41, 1e8)]:
        over: dict = {"gamma": [0.1, 0.35], "kappa": np.linspace(low, high, count // 10 if quick else count)}
        lengths = steady(as_published, 4e6, 8e5, solver) if quick else steady(as_published, steps, steps / 5, solver)
        data = le.sweep(rings(5, 10, 25), environment, over, ceiling=True, **lengths)
        data["best_independent"] = le.best_independent(environment, data.cip)
        runs.append(data[["performance", "performance_se", "cip", "cip_se", "status", "ceiling", "best_independent"]])
    inset = runs[1].rename({name: f"inset_{name}" for name in [*runs[1].data_vars, "kappa"]})
    return runs[0].merge(inset, compat="equals").assign_attrs(inset_steps=inset.steps, inset_burn_in=inset.burn_in)


def _inset(data: xr.Dataset) -> xr.Dataset:
    names = {name: str(name).removeprefix("inset_") for name in data.variables if str(name).startswith("inset_")}
    return data[[name for name in names if name != "inset_kappa"]].rename(names)


def _bounds(ax: Axes, data: xr.Dataset) -> None:
    order = np.argsort(data.cip.values, axis=None)
    for name, style in (("ceiling", "-"), ("best_independent", "--")):
        x, y = (array.values.ravel()[order] for array in (data.cip, data[name]))
        ax.plot(x, y, "k" + style, linewidth=0.9, label=name.replace("_", " "))


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 2, (9, 4.8))
    for ax, gamma in zip(axes, data.gamma.values, strict=True):
        _bounds(ax, data.sel(gamma=gamma))
        le.plot.curves(data.sel(gamma=gamma).drop_vars("ceiling"), x="cip", ax=ax)
        ax.set(xscale="log", title=f"Γ = {gamma:g}")
        low, high = ax.get_ylim()
        ax.set_ylim(low - 0.3 * (high - low), high)  # Room for the inset.
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
        ax.legend(loc="upper left", fontsize="small")
        close, inset = _inset(data).sel(gamma=gamma), ax.inset_axes((0.42, 0.07, 0.42, 0.33))
        _bounds(inset, close)
        for name, colour in zip(close.circuit.values, COLOURS, strict=False):
            line = close[["cip", "performance", "performance_se"]].sel(circuit=name).isel(realization=0)
            binned = line.groupby_bins("cip", BINS).mean()
            inset.errorbar(binned.cip, binned.performance, 1.96 * binned.performance_se, fmt=".", ms=3, color=colour)
        inset.tick_params(labelsize=7)
        averaged = f"{data.inset_steps - data.inset_burn_in:.0e}".replace("+0", "")
        inset.set_title(f"κ = 0.013–0.014, {averaged} steps averaged", size=7, loc="right")
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    close, found = _inset(data), []
    margin = (1 - close.performance / close.best_independent).mean(["kappa", "realization"])
    for gamma in close.gamma.values:
        own = margin.sel(gamma=gamma).values
        resolved = (close.status.sel(gamma=gamma, circuit="25 regulators") != "under_resolved").mean().item()
        measured = f"5, 10 and 25 regulators lead it by {', '.join(f'{value:+.1%}' for value in own)}"
        measured += f" ({resolved:.0%} of the runs with 25 are resolved)" * (resolved < 1)
        found.append(Claim(f"25 regulators beat the best independent strategy (Γ = {gamma:g})", measured, own[-1] > 0))
    lead = (1 - data.performance / data.ceiling).where(data.status != "under_resolved").max().item()
    return [*found, Claim("No resolved circuit beats the ceiling", f"the closest is {-lead:.1%} short", lead < 0)]
