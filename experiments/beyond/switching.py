"""How fast can the statistics switch before learning stops paying?

The direction of the fluctuations flips by 90° at random. The learning circuit spends far more control power
than a SEPI of the same τ, so it is also set against the SEPI that is matched to spend as much.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, FAST_TAU, Claim, mean, panels


def simulate(quick: bool) -> xr.Dataset:
    environment = le.Switching(gamma=0.1, alpha=30)
    steps = 1e6 if quick else 2e7
    lengths: dict[str, Any] = {"steps": steps, "burn_in": steps / 10}
    over = {"rate": np.geomspace(1e-3, 10, 4 if quick else 16)}
    circuits = {"learning": le.LearningCircuit(le.ring(5), kappa=0.02, tau=FAST_TAU), "SEPI, same τ": le.SEPI(FAST_TAU)}
    data = le.sweep(circuits, environment, over, realizations=4, **lengths)
    spent = mean(data, "cip", circuit="learning")
    rival = le.match(le.SEPI(FAST_TAU), environment, spent, over, tolerance=0.3 if quick else 0.02)
    return data.assign(matched_sepi=rival.performance.variable)


def draw(data: xr.Dataset) -> Figure:
    figure, (performance, cip) = panels(1, 2, (8, 3.3))
    performance.plot(data.rate, data.matched_sepi, "--", color=COLOURS[2], label="SEPI, same CIP")
    le.plot.curves(data, ax=performance)
    le.plot.curves(data, "cip", ax=cip)
    for ax in (performance, cip):
        ax.set(xscale="log", xlabel="switches per unit time")
        ax.axvline(0.02 / FAST_TAU, color="0.7", linewidth=0.7, zorder=0)
    performance.text(0.02 / FAST_TAU, 1, "κ/τ", ha="center", va="bottom", transform=performance.get_xaxis_transform())
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    own, found = mean(data, "performance", circuit="learning"), []
    rivals = {"τ": mean(data, "performance", circuit="SEPI, same τ"), "CIP": data.matched_sepi}
    for name, rival in rivals.items():
        lead = (1 - own / rival).values
        measured = f"it leads by {lead[0]:+.0%} at a rate of 0.001, and by {lead[-1]:+.0%} at 10"
        if lead[0] > 0 > lead.min():
            measured += f"; the lead is gone by a rate of {data.rate.values[np.argmax(lead < 0)]:.2g}"
        found.append(
            Claim(f"Learning beats a SEPI of the same {name} at every switching rate", measured, lead.min() > 0)
        )
    return found
