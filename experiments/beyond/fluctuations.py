"""Does learning hold under non-Gaussian and long-range fluctuations of the same variance?"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, growth, mean, panels, rings

ENVIRONMENTS = {
    "Gaussian": le.OrnsteinUhlenbeck(),
    "heavy tails, ν = 3": le.HeavyTailed(nu=3),
    "long range, 3 decades": le.LongRange(components=4),
}


def simulate(quick: bool) -> xr.Dataset:
    circuits, over = {**rings(5), "SEPI": le.SEPI()}, {"gamma": np.linspace(0.0125, 0.2, 16)}
    runs = [
        le.sweep(circuits, one, over, steps=2e6 if quick else 4e7, burn_in=1e6 if quick else 2e7)
        for one in ENVIRONMENTS.values()
    ]
    kept = ["performance", "performance_se", "cip", "cip_se", "learned_angle", "status"]
    return xr.concat([run[kept] for run in runs], xr.DataArray(list(ENVIRONMENTS), dims="environment"))


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 3, (8.6, 3), sharey=True)
    for ax, name in zip(axes, data.environment.values, strict=True):
        le.plot.curves(data.sel(environment=name), ax=ax).set_title(name)
        ax.legend(loc="lower left")
        ax.label_outer()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    found = []
    for name in data.environment.values[1:]:
        strong = data.sel(environment=name, gamma=slice(0.099, None))
        own, sepi = (growth(mean(strong, "performance", circuit=circuit)) - 1 for circuit in data.circuit.values)
        angle = float(mean(strong, "learned_angle", circuit="5 regulators")[-1])
        measured = f"doubling Γ to 0.2 changes the error by {own:+.0%} (SEPI {sepi:+.0%})"
        measured += f"; it learns {angle:.0f}° for α = 45°"
        found.append(Claim(f"Learning holds under {name}", measured, own < sepi / 3 and abs(angle - 45) < 15))
    return found
