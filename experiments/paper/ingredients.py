"""Fig. 5A, and the same without self-activation: performance against regulator count and nonlinearity."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import FAST_TAU, Claim, padded, panels

D_VALUES = [-10, -1, -0.3, -0.2, -0.15, -0.1, -0.075, -0.05, -0.035, -0.02, -0.01, 0]


def simulate(quick: bool) -> xr.Dataset:
    layouts = padded([le.ring(count) for count in range(1, 9)])
    circuit = le.LearningCircuit(layouts[-1], kappa=0.02, tau=FAST_TAU)
    data = le.sweep(
        {"with self-activation": circuit, "without self-activation": circuit.replace(self_activation=False)},
        le.OrnsteinUhlenbeck(),
        {"sigma": layouts, "d": D_VALUES, "alpha": [45, 85, 125, 165, 205]},
        steps=3e5 if quick else 1e7,
        burn_in=1e5 if quick else 2e6,
    )
    return data.assign_coords(sigma_index=np.arange(1, 9)).rename(sigma_index="regulators")


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, 1, (6.6, 6), sharex=True)
    table = data.performance.mean(["alpha", "realization"], skipna=False)
    doubtful = (data.status != "ok").any(["alpha", "realization"])
    for ax, name in zip(axes, data.circuit.values, strict=True):
        cells = table.sel(circuit=name).values
        extent = (-0.5, cells.shape[1] - 0.5, 0.5, len(cells) + 0.5)
        image = ax.imshow(cells, origin="lower", aspect="auto", extent=extent, vmin=-0.22, vmax=table.max())
        for (row, column), value in np.ndenumerate(cells):
            text = f"{-value:.3f}"[1:] + "*" * bool(doubtful.sel(circuit=name)[row, column])
            ax.text(
                column, row + 1, f"−{text}", ha="center", va="center", size=6.5, color="k" if value > -0.12 else "w"
            )
        ax.plot([-0.5, 0.5, 0.5, -0.5, -0.5], [1.5, 1.5, 2.5, 2.5, 1.5], color="#D55E00", clip_on=False)
        ax.set(title=name, ylabel="regulators", yticks=data.regulators.values)
    axes[1].set_xticks(range(len(data.d)), [f"{d:g}" for d in data.d.values], size=8)
    axes[1].set_xlabel("nonlinearity d    (outlined: SEPI-like; *: some angle is not ok)")
    figure.colorbar(image, ax=axes, label="performance, averaged over α", extend="min", aspect=40)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    table = data.performance.mean(["alpha", "realization"], skipna=False)
    full, without = table[0], table[1]
    complete = float(full.sel(regulators=5, d=0))
    lacking = {
        "An excess of regulators": ("two regulators", full.sel(regulators=2).max()),
        "Nonlinearity": ("d = −10", full.sel(regulators=5, d=-10)),
        "Self-activation": ("none", without.sel(regulators=5).max()),
    }
    return [
        Claim(
            f"{name} is needed",
            f"five regulators reach {complete:.3f}; with {change}, at best {float(best):.3f}",
            best < 1.3 * complete,
        )
        for name, (change, best) in lacking.items()
    ]
