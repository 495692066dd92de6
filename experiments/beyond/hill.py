"""Does learning survive a saturating or a smooth nonlinearity?"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, growth, mean, outside_legend, panels

SHAPES = {
    "rectifier": None,
    "Hill, s = 0.2, n = 1": le.Hill(0.2, 1),
    "Hill, s = 0.2, n = 2": le.Hill(0.2, 2),
    "Hill, s = 0.04, n = 1": le.Hill(0.04, 1),
    "softplus, w = 0.01": le.Softplus(0.01),
}


def simulate(quick: bool) -> xr.Dataset:
    circuits = {name: le.LearningCircuit(le.ring(5), nonlinearity=shape) for name, shape in SHAPES.items()}
    over = {"gamma": np.geomspace(0.005, 0.2, 16)}
    return le.sweep(
        {**circuits, "SEPI": le.SEPI()}, le.OrnsteinUhlenbeck(), over, steps=2e6 if quick else 3e7, ceiling=True
    )


def draw(data: xr.Dataset) -> Figure:
    figure, (performance, cip) = panels(1, 2, (8.6, 3.4))
    le.plot.curves(data.drop_vars("ceiling"), ax=performance).set(xscale="log")
    le.plot.curves(data, "cip", ax=cip).set(xscale="log", yscale="log")
    performance.legend().remove()
    outside_legend(cip)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    strong, found = data.sel(gamma=slice(0.07, None)), []
    sepi = mean(strong, "performance", circuit="SEPI")
    for name in list(SHAPES)[1:]:
        own = mean(strong, "performance", circuit=name)
        gap = float(own[-1] / mean(strong, "ceiling", circuit=name)[-1] - 1)
        measured = (
            f"from Γ = {float(own.gamma[0]):.2g} to 0.2 the error changes by {growth(own) - 1:+.0%} "
            f"(SEPI {growth(sepi) - 1:+.0%}), and ends at {-float(own[-1]):.3f}, {gap:.0%} above the ceiling"
        )
        found.append(Claim(f"Learning survives {name}", measured, growth(own) < 1.15 and own[-1] > sepi[-1]))
    return found
