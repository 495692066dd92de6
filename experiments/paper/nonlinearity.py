"""Fig. 2E, and the supplement's picture of the nonlinearity as a sensor of variance."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, panels

KAPPA = 0.015


def simulate(quick: bool) -> xr.Dataset:
    grids = {"drive": np.linspace(-0.15, 0.15, 301), "spread": np.linspace(0, 0.12, 241), "d": [0, -0.05, -10]}
    drive, spread, d = (xr.DataArray(values, coords={name: values}) for name, values in grids.items())
    return xr.Dataset(
        {
            "growth": le.theory.growth_rate(drive, 0, KAPPA, d),
            "mean_growth": le.theory.growth_rate(0, spread**2, KAPPA, d),
        }
    )


def draw(data: xr.Dataset) -> Figure:
    figure, (shape, sensor) = panels(1, 2, (6.6, 2.9))
    for d, colour, style in zip(data.d.values, COLOURS, ("-", "--", ":"), strict=False):
        shape.plot(data.drive, data.growth.sel(d=d), style, color=colour, label=f"d = {d:g}")
        sensor.plot(data.spread, data.mean_growth.sel(d=d), style, color=colour)
    for ax in (shape, sensor):
        ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    threshold = np.sqrt(2 * np.pi) * KAPPA
    sensor.annotate(
        r"$\sqrt{2\pi}\,\kappa$", (threshold, 0), (threshold, 0.014), ha="center", arrowprops={"arrowstyle": "->"}
    )
    shape.set(xlabel=r"drive $\sum_i \sigma_{\mu i}(1 - x_i)$", ylabel=r"growth rate $\tau \dot a / a$")
    sensor.set(xlabel="standard deviation of a zero-mean drive", ylabel="mean growth rate")
    shape.legend()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    rectified, linear = (float(data.mean_growth.sel(d=d)[-1]) for d in (0, -10))
    measured = f"at a spread of 0.12 the mean growth is {rectified:+.3f}, and {linear:+.3f} when linear"
    return [Claim("The nonlinearity turns variance into growth", measured, rectified > 0 > linear)]
