"""Fig. 6E (preprint: Fig. 5C): two-component signalling learns the variance of its signal.

The paper draws only the circuit, so the equations and the protocol are ours. Three epochs raise Γ, the fourth
returns to the first, and the fifth raises the mean alone.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, growth, mean, outside_legend, panels, smoothed, stack

EPOCHS = {"gamma": [0.0025, 0.01, 0.04, 0.0025, 0.0025], "mean": [1, 1, 1, 1, 1.1]}


def simulate(quick: bool) -> xr.Dataset:
    circuits = {"with feedback": le.TwoComponent(), "control": le.TwoComponent(gain=0)}
    environment, steps = le.OrnsteinUhlenbeck.from_stiffness(1.0), 1.5e6 if quick else 3e6
    data = le.sweep(
        circuits, environment, epochs=EPOCHS, steps=steps, burn_in=steps / 2, record_every=steps / 200, realizations=16
    )
    closed = le.theory.mean_field(circuits, environment, EPOCHS, zipped=True)
    return data.assign(
        closed_kinase=(("circuit", "epoch"), closed.activity.values[..., 0]),
        closed_performance=(("circuit", "epoch"), closed.performance.values),
    )


def draw(data: xr.Dataset) -> Figure:
    figure, (signal, kinase, performance) = panels(3, 1, (7, 5.4), sharex=True)
    edges = np.linspace(0, float(data.time[-1]), data.sizes["epoch"] + 1)
    signal.plot(data.time, data.series_demand[0, 0], color="0.35", linewidth=0.5)
    for middle, gamma, level in zip((edges[1:] + edges[:-1]) / 2, *EPOCHS.values(), strict=True):
        signal.text(middle, 1.03, f"Γ = {gamma:g}\nmean {level:g}", ha="center", transform=signal.get_xaxis_transform())
    le.plot.series(data.isel(regulator=0), "activity", ax=kinase)
    le.plot.series(smoothed(data, "performance", 10), "performance", ax=performance)
    for ax, closed in ((kinase, data.closed_kinase), (performance, data.closed_performance)):
        ax.hlines(closed.values.ravel(), np.tile(edges[:-1], 2), np.tile(edges[1:], 2), "k", ":", label="closed form")
        outside_legend(ax)
    signal.set(ylabel="signal s")
    kinase.set(ylabel="kinase X")
    stack(figure.axes, data)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    own, control = (growth(errors[:3]) - 1 for errors in mean(data, "performance"))
    kinase = mean(data, "activity", circuit="with feedback").values[:, 0]
    return [
        Claim(
            "Two-component signalling learns the variance",
            f"as Γ rises 16-fold the error changes by {own:+.0%}, and by {control:+.0%} in the control",
            abs(own) < 0.1 < control / 10,
        ),
        Claim(
            "Its kinase answers to the signal's mean as well",
            f"a mean of 1.1 raises X from {kinase[3]:.2f} to {kinase[4]:.1f}; the highest Γ gives {kinase[2]:.1f}",
            kinase[4] > 2 * kinase[3],
        ),
    ]
