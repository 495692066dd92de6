"""How many regulators do three and four metabolites need?

The demand has one soft direction and is ten times narrower across it, as in the paper. Results are averaged
over eight random soft directions, with the regulators spread evenly.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, FAST_TAU, Claim, padded, panels

COUNTS = [2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20]


def simulate(quick: bool) -> xr.Dataset:
    runs = []
    for size in (2, 3, 4):
        counts = [count for count in COUNTS if count > size]
        layouts = padded([le.spread_layout(count, size) for count in counts])
        matrices = [875 * np.eye(size) - (875 - 8.75) * np.outer(v, v) for v in le.random_layout(8, size, seed=1)]
        environment = le.OrnsteinUhlenbeck.from_stiffness(matrices[0], gamma=0.2)
        circuit = le.LearningCircuit(layouts[0], kappa=0.02, tau=FAST_TAU)
        data = le.sweep(
            circuit,
            environment,
            {"sigma": layouts, "stiffness": matrices},
            steps=3e5 if quick else 6e6,
            burn_in=1e5 if quick else 2e6,
        )
        data = data[["performance", "cip", "status"]].drop_vars(["sigma", "stiffness"], errors="ignore")
        data = data.rename(sigma_index="regulators", stiffness_index="direction").assign_coords(regulators=counts)
        # The ceiling depends on M's eigenvalues alone, so one matrix serves for all.
        runs.append(data.assign(ceiling=le.ceiling(environment, data.cip)))
    return xr.concat(runs, xr.DataArray([2, 3, 4], dims="metabolites"), join="outer", fill_value={"status": ""})


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 2, (8, 3.2))
    shown = {
        "performance": data.performance,
        "error above the ceiling (%)": 100 * (data.performance / data.ceiling - 1),
    }
    for ax, (label, values) in zip(axes, shown.items(), strict=True):
        for size, colour in zip(data.metabolites.values, COLOURS, strict=False):
            own = values.sel(metabolites=size).isel(realization=0).dropna("regulators")
            ax.plot(own.regulators, own.mean("direction"), ".-", color=colour, label=f"{size} metabolites")
            ax.fill_between(
                own.regulators, own.min("direction"), own.max("direction"), color=colour, alpha=0.15, linewidth=0
            )
        ax.set(xlabel="regulators", ylabel=label, xticks=range(4, 21, 4))
    axes[1].legend(title="bands: range over directions")
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    gap = (data.performance / data.ceiling - 1).mean(["direction", "realization"])
    found = []
    for size in data.metabolites.values:
        own = gap.sel(metabolites=size).dropna("regulators")
        enough = own.regulators.values[own.values < 0.2]
        measured = f"{float(own[0]):.0%} above it with {size + 1} and {float(own[-1]):.0%} with 20; "
        measured += f"within 20% first with {enough[0]}" if len(enough) else "never within 20%"
        found.append(
            Claim(f"One spare regulator brings {size} metabolites within 20% of the ceiling", measured, own[0] < 0.2)
        )
    return found
