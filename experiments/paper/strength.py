"""Fig. 4A: performance against the fluctuation strength Γ, with ceilings and predicted thresholds."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, mean, panels, rings, steady


def simulate(quick: bool, as_published: bool, solver: str | None = None) -> xr.Dataset:
    circuits, environment = rings(4, 5, 10), le.OrnsteinUhlenbeck()
    data = le.sweep(
        {**circuits, "SEPI": le.SEPI()},
        environment,
        {"gamma": np.linspace(0, 0.1, 16 if quick else 40)},
        ceiling=True,
        **(steady(as_published, 5e6, 1e6, solver) if quick else steady(as_published, 5e7, 1e7, solver)),
    )
    thresholds = [le.learning_threshold(circuit, environment, solver=solver) for circuit in circuits.values()]
    return data.assign(threshold=("circuit", [*thresholds, np.nan]))


def draw(data: xr.Dataset) -> Figure:
    figure, ax = panels(1, 1, (5.4, 3.9))
    le.plot.curves(data, ax=ax)
    for rank, threshold in enumerate(data.threshold.values[:-1]):
        tip, arrow = -0.058 - 0.011 * rank, {"arrowstyle": "->", "color": COLOURS[rank], "linewidth": 1.5}
        ax.annotate("", (threshold, tip), (threshold, tip - 0.011), arrowprops=arrow)
    ax.text(0.004, -0.097, "predicted thresholds", fontsize="small")
    ax.set_xlim(0, 0.1)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    learners = data.drop_sel(circuit="SEPI")
    # Learning has started where the circuit first spends twice SEPI's CIP.
    learning = mean(learners, "cip") > 2 * mean(data, "cip", circuit="SEPI") + 1e-9
    onset = learners.gamma.where(learning).min("gamma")
    pairs = zip(onset.values, learners.threshold.values, strict=True)
    gap = (mean(learners, "performance") / mean(learners, "ceiling") - 1).where(learning).max("gamma").values
    sepi_gap = float((mean(data, "performance", circuit="SEPI") / mean(data, "ceiling", circuit="SEPI"))[1:].max() - 1)
    return [
        Claim(
            "Learning starts near the predicted Γ (within a factor 1.5; 4, 5, 10 regulators)",
            "; ".join(f"by {found:.4f} against {predicted:.4f}" for found, predicted in pairs),
            (abs(np.log(onset / learners.threshold)) < np.log(1.5)).all(),
        ),
        Claim(
            "Above threshold the error is near the ceiling (within 15%; 4, 5, 10 regulators)",
            f"at most {', '.join(f'{value:.1%}' for value in gap)} above it",
            gap.max() < 0.15,
        ),
        Claim("SEPI is all but optimal at its own CIP", f"at most {sepi_gap:.1%} above the ceiling", sepi_gap < 0.03),
    ]
