"""What does losing one of five regulators cost, in a static and in a fluctuating environment?"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, mean, panels


def simulate(quick: bool) -> xr.Dataset:
    intact = le.LearningCircuit(le.ring(5))
    over: dict = {"expressed": np.vstack([np.ones(5), 1 - np.eye(5)]), "gamma": [0, 0.05], "alpha": [45, 135]}
    return le.sweep(intact, le.OrnsteinUhlenbeck(), over, steps=2e6 if quick else 3e7, realizations=2)


def _cases(data: xr.Dataset) -> dict[str, xr.Dataset]:
    moving = {f"Γ = 0.05, α = {alpha:g}°": data.sel(gamma=0.05, alpha=alpha) for alpha in data.alpha.values}
    return {"static": data.sel(gamma=0, alpha=45), **moving}


def draw(data: xr.Dataset) -> Figure:
    figure, ax = panels(1, 1, (6.4, 3.3))
    places = np.arange(6)
    for shift, ((label, case), colour) in enumerate(zip(_cases(data).items(), COLOURS, strict=False), -1):
        middle, margin = le.plot.interval(case, "performance")
        ax.bar(places + 0.27 * shift, -middle, 0.27, yerr=margin, color=colour, label=label)
    ax.set_xticks(places, ["none", *(f"{72 * index}°" for index in range(5))])
    ax.set(xlabel="regulator knocked out", ylabel="rms(P − D)")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    static, moving, _ = (mean(case, "performance").values for case in _cases(data).values())
    still, shaken = static[1:] / static[0] - 1, moving[1:] / moving[0] - 1
    measured = "; ".join(
        f"{72 * k}°: {a:+.0%} static, {b:+.0%} at α = 45°" for k, (a, b) in enumerate(zip(still, shaken, strict=True))
    )
    hidden = (np.abs(still) < 0.01) & (shaken > 0.1)
    return [
        Claim(
            "Some knock-out is silent in a static environment but costly in a fluctuating one", measured, hidden.any()
        )
    ]
