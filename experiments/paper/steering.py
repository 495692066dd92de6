"""Fig. 1D-E: where the optimal policy steers P, for one demand D."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import learnenv_jax as le

from ..common import COLOURS, Claim, panels


def simulate(quick: bool) -> xr.Dataset:
    anisotropy = xr.DataArray([1.0, 10.0], coords={"anisotropy": [1.0, 10.0]})
    environment = le.OrnsteinUhlenbeck(anisotropy=anisotropy)
    policy = le.theory.optimal_policy(environment, rho=400.0)
    departure = xr.DataArray([0.22, 0.04], dims="other_metabolite")
    return xr.Dataset(
        {
            "demand": 1 + departure.rename(other_metabolite="metabolite"),
            "target": 1 + xr.dot(policy.forecast, departure),
            "covariance": le.theory.stationary_covariance(environment),
        }
    )


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 2, (6.6, 4.1), sharey=True)
    x, y = np.meshgrid(*[np.linspace(0.6, 1.4, 11)] * 2)
    for ax, anisotropy in zip(axes, data.anisotropy.values, strict=True):
        one = data.sel(anisotropy=anisotropy)
        target = one.target.values
        ax.quiver(x, y, target[0] - x, target[1] - y, color=COLOURS[2], angles="xy", width=0.005)
        variances, directions = np.linalg.eigh(one.covariance)
        angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
        width, height = 4 * np.sqrt(variances[::-1])
        outline = Ellipse((1, 1), width, height, angle=angle, fill=False, color=COLOURS[1], linestyle="--")
        ax.add_patch(outline).set_label("fluctuations of D (2 s.d.)")
        ax.plot(*one.demand.values, "o", color=COLOURS[0], label="present D")
        ax.plot(*target, "k*", markersize=9, label="where P is steered")
        ax.set(aspect="equal", xlabel="$P_1$", ylabel="$P_2$", title=f"anisotropy {anisotropy:g}")
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    round_, long = (np.degrees(np.arctan2(*(target - 1)[::-1])) for target in data.target.values)
    measured = f"a demand at {round_:.0f}° is followed along {long:.0f}° when α = 45°"
    return [
        Claim("The optimal policy leans toward the large fluctuations", measured, abs(long - 45) < abs(round_ - 45) / 2)
    ]
