"""Fig. 3C-F: an activator and a repressor learn the variance of one demand."""

import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, epoch_figure, growth, mean


def simulate(quick: bool) -> xr.Dataset:
    steps = 5e5 if quick else 2e6
    return le.sweep(
        {"learning": le.LearningCircuit(le.axis_pairs(1), kappa=0.03, tau=1), "SEPI": le.SEPI(tau=1)},
        le.OrnsteinUhlenbeck.from_stiffness(7.5),
        epochs={"gamma": [0.048, 0.082, 0.16, 0.3]},
        steps=steps,
        burn_in=steps / 2,
        record_every=steps / 400,
        realizations=16 if quick else 80,
    )


def draw(data: xr.Dataset) -> Figure:
    return epoch_figure(data, "performance")


def claims(data: xr.Dataset) -> list[Claim]:
    own, sepi = (growth(mean(data, "performance", circuit=name)) - 1 for name in ("learning", "SEPI"))
    measured = f"as Γ rises from 0.048 to 0.3 the error changes by {own:+.0%}, and SEPI's by {sepi:+.0%}"
    return [Claim("Performance stays flat as variance rises, while SEPI's falls", measured, abs(own) < 0.1 < sepi / 5)]
