"""The paper remarks that the activator and the repressor of Fig. 3A could activate each other instead.

The pair is run from the usual start, and again from where the strongest fluctuations left it.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, mean, panels


def simulate(quick: bool) -> xr.Dataset:
    pair = le.LearningCircuit(le.axis_pairs(1), kappa=0.03)
    circuits = {"self-activation": pair, "cross-activation": pair.replace(activators=[[0, 1], [1, 0]])}
    environment, over = le.OrnsteinUhlenbeck.from_stiffness(7.5), {"gamma": np.arange(35, 111, 5) / 1000}
    lengths: dict[str, Any] = {"steps": 2e6, "burn_in": 1e6} if quick else {"steps": 2e7, "burn_in": 1e7}
    data = le.sweep(circuits, environment, over, **lengths)
    trained = data.sel(circuit="cross-activation").isel(gamma=-1)
    later = le.sweep(
        {"the same, trained first": circuits["cross-activation"]}, environment, over, start=trained, seed=1, **lengths
    )
    kept = ["performance", "performance_se", "activity", "status"]
    return xr.concat([data[kept], later[kept]], "circuit")


def draw(data: xr.Dataset) -> Figure:
    figure, (performance, activity) = panels(1, 2, (8, 3.2))
    le.plot.curves(data, ax=performance).set(ylim=(-1.2, -0.04))
    performance.set_yscale("symlog", linthresh=0.01)
    performance.set_yticks(ticks := [-1, -0.5, -0.2, -0.1, -0.05], [f"−{-tick:g}" for tick in ticks])
    le.plot.curves(data.assign(total=data.activity.sum("regulator")), "total", ax=activity).set(ylabel="$a_+ + a_-$")
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    own, crossed, _ = mean(data, "performance")
    dead = mean(data, "activity").max("regulator") < 0.01
    _, untrained, trained = data.gamma.where(dead, 0).max("gamma").values
    gap = float(abs(crossed / own - 1).sel(gamma=slice(0.08, None)).max())
    return [
        Claim(
            "Cross-activation learns as self-activation does",
            f"from Γ = 0.08 up their errors differ by at most {gap:.1%}",
            gap < 0.02,
        ),
        Claim(
            "Cross-activation also survives weak fluctuations",
            f"both regulators die out up to Γ = {untrained:g}, or up to {trained:g} if trained first",
            not dead.any(),
        ),
    ]
