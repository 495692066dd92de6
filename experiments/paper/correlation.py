"""Fig. 3I-L: five regulators learn the direction of the fluctuations.

It runs at Γ = 0.25, where the paper's factor of 4.9 holds, not at its stated default of 0.35.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import learnenv_jax as le

from ..common import COLOURS, FAST_TAU, Claim, mean, outside_legend, panels


def simulate(quick: bool) -> xr.Dataset:
    circuit = le.LearningCircuit(le.ring(5), kappa=0.02, tau=FAST_TAU, floor=0.1)
    data = le.sweep(
        {"5 regulators": circuit, "SEPI, 4.9 times faster": le.SEPI(tau=FAST_TAU / 4.9)},
        le.OrnsteinUhlenbeck(gamma=0.25),
        epochs={"alpha": [-60, 30, -30, 60]},
        steps=3e5,
        burn_in=1.5e5,
        record_every=3000,
        realizations=16 if quick else 40,
    )
    isotropic = le.OrnsteinUhlenbeck.from_stiffness(np.sqrt(8.75 * 875) * np.eye(2))
    matched = le.sweep(circuit, isotropic, {"gamma": [0.25, 0.35]}, steps=2e6, burn_in=1e6, realizations=8)
    half_trace = np.trace(mean(matched, "responsiveness").values, axis1=1, axis2=2) / 2
    return data.assign(isotropic_responsiveness=xr.DataArray(half_trace, {"isotropic_gamma": [0.25, 0.35]}))


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(8, 1, (6.6, 7.6), height_ratios=[1.5, 1, 1, 1, 1, 1, 2.2, 2.2])
    top, *strips, angle, performance = axes
    learner, edges = data.isel(circuit=0), np.linspace(0, float(data.time[-1]), 5)
    top.set_axis_off()
    for epoch, alpha in enumerate(data.alpha.values):
        cell = top.inset_axes((epoch / 4, 0, 1 / 4, 1), xlim=(-1, 1), ylim=(-1, 1), aspect="equal")
        cell.add_patch(Ellipse((0, 0), 2, 2 / float(data.anisotropy), angle=alpha, color="0.3"))
        cell.set_title(f"α = {alpha:g}°")
        cell.set_axis_off()
    for regulator, ax in enumerate(strips):
        le.plot.series(learner.isel(regulator=regulator), "activity", ax=ax)
        ax.set(ylabel=f"$a_{regulator + 1}$\n{72 * regulator}°", ylim=(0, None))
    le.plot.series(learner, "learned_angle", ax=angle).lines[0].set_label("learned")
    angle.hlines(data.alpha, edges[:-1], edges[1:], COLOURS[6], "--", linewidth=1, label="α of the demand")
    angle.set(ylabel="angle (degrees)", ylim=(-90, 90), yticks=[-60, 0, 60])
    le.plot.series(data, "performance", ax=performance)
    for ax in axes[1:]:
        ax.set_xlim(edges[[0, -1]])
        ax.label_outer()
        for edge in edges[1:-1]:
            ax.axvline(edge, color="0.8", linewidth=0.6, zorder=0)
    outside_legend(angle)
    outside_legend(performance)
    figure.align_ylabels()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    learned = mean(data, "learned_angle", circuit="5 regulators").values
    own, sepi = mean(data, "performance").mean("epoch").values
    drawn, stated = data.isotropic_responsiveness.values
    return [
        Claim(
            "The learned angle tracks α",
            f"{', '.join(f'{angle:.0f}°' for angle in learned)} for α = −60°, 30°, −30°, 60°",
            np.abs(learned - data.alpha.values).max() < 15,
        ),
        Claim("It beats a SEPI of matched responsiveness", f"performance {own:.4f} against {sepi:.4f}", own > sepi),
        Claim("The matching factor is 4.9 at the stated Γ = 0.35", f"{stated:.2f}", abs(stated / 4.9 - 1) < 0.05),
        Claim("The matching factor is 4.9 at Γ = 0.25", f"{drawn:.2f}", abs(drawn / 4.9 - 1) < 0.05),
    ]
