"""Fig. 4B: performance against the anisotropy of the fluctuations, at fixed variance, with ceilings."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, growth, mean, outside_legend, panels, rings, steady

ANISOTROPIES = [*np.linspace(1, 2, 21), *np.linspace(2.1, 2.9, 9), 3.25, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10]


def simulate(quick: bool, as_published: bool, solver: str | None = None) -> xr.Dataset:
    return le.sweep(
        {**rings(4, 5, 10), "SEPI": le.SEPI()},
        le.OrnsteinUhlenbeck(gamma=0.05),
        {"anisotropy": ANISOTROPIES[::3] if quick else ANISOTROPIES},
        ceiling=True,
        **(steady(as_published, 5e6, 1e6, solver) if quick else steady(as_published, 5e7, 1e7, solver)),
    )


def draw(data: xr.Dataset) -> Figure:
    figure, ax = panels(1, 1, (6, 3.4))
    le.plot.curves(data, ax=ax).set(xlabel=r"anisotropy $\sqrt{\lambda_2/\lambda_1}$")
    outside_legend(ax)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    found = []
    for name, statement in [
        ("4 regulators", "Four regulators learn variance but not correlation"),
        ("5 regulators", "Five regulators learn both"),
    ]:
        own = mean(data, "performance", circuit=name)
        variance, correlation = (1 - float(own[0] / mean(data, "performance", circuit="SEPI")[0]), 1 - growth(own))
        measured = f"error {variance:.0%} below SEPI's when isotropic"
        measured += f"; anisotropy 10 removes a further {correlation:.1%}"
        uses_correlation = correlation > 0.05 if name.startswith("5") else abs(correlation) < 0.01
        found.append(Claim(statement, measured, variance > 0.1 and uses_correlation))
    return found
