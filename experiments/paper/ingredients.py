"""Fig. 5A and B (preprint: Figs. 5A and S7): the gain over SEPI, against regulator count and nonlinearity."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import FAST_TAU, Claim, padded, panels, steady

D_VALUES = [-10, -1, -0.3, -0.2, -0.15, -0.1, -0.075, -0.05, -0.035, -0.02, -0.01, 0]


def simulate(quick: bool, as_published: bool, solver: str | None = None) -> xr.Dataset:
    layouts = padded([le.ring(count) for count in range(1, 9)])
    circuit = le.LearningCircuit(layouts[-1], kappa=0.02, tau=FAST_TAU)
    environment, angles = le.OrnsteinUhlenbeck(), {"alpha": [45, 85, 125, 165, 205]}
    # The cells show whole per cents of a mean over five angles, for which 2e6 steps are enough.
    averaged = 8e6 if as_published else 2e6
    lengths = steady(as_published, 3e5, 2e5, solver) if quick else steady(as_published, 1e7, averaged, solver)
    data = le.sweep(
        {"with self-activation": circuit, "without self-activation": circuit.replace(self_activation=False)},
        environment,
        {"sigma": layouts, "d": D_VALUES, **angles},
        **lengths,
    )
    data["sepi_performance"] = le.sweep(le.SEPI(FAST_TAU), environment, angles, **lengths).performance
    return data.assign_coords(sigma_index=np.arange(1, 9)).rename(sigma_index="regulators")


def _gain(data: xr.Dataset) -> xr.DataArray:
    """The share of the error of a SEPI with the same τ that the circuit removes."""
    return 1 - data.performance.mean(["alpha", "realization"], skipna=False) / data.sepi_performance.mean()


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, 1, (6.6, 6), sharex=True)
    table = 100 * _gain(data)
    doubtful = (data.status != "ok").any(["alpha", "realization"])
    for ax, name in zip(axes, data.circuit.values, strict=True):
        cells = table.sel(circuit=name).values
        extent = (-0.5, cells.shape[1] - 0.5, 0.5, len(cells) + 0.5)
        image = ax.imshow(cells, origin="lower", aspect="auto", extent=extent, cmap="RdBu", vmin=-70, vmax=70)
        for (row, column), value in np.ndenumerate(cells):
            text = f"{value:z.0f}".replace("-", "−") + "*" * bool(doubtful.sel(circuit=name)[row, column])
            ax.text(column, row + 1, text, ha="center", va="center", size=7, color="k" if abs(value) < 40 else "w")
        ax.plot([-0.5, 0.5, 0.5, -0.5, -0.5], [1.5, 1.5, 2.5, 2.5, 1.5], color="k", clip_on=False)
        ax.set(title=name, ylabel="regulators", yticks=data.regulators.values)
    axes[1].set_xticks(range(len(data.d)), [f"{d:g}" for d in data.d.values], size=8)
    axes[1].set_xlabel("nonlinearity d    (outlined: SEPI-like; *: some angle is not ok)")
    figure.colorbar(image, ax=axes, label="gain over SEPI (% of its error), averaged over α", aspect=40)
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
    needed = [
        Claim(
            f"{name} is needed",
            f"five regulators reach {complete:.3f}; with {change}, at best {float(best):.3f}",
            best < 1.3 * complete,
        )
        for name, (change, best) in lacking.items()
    ]
    gain, plain = _gain(data).sel(d=0)
    two, three = gain.sel(regulators=[2, 3]).values
    few, some, many = plain.sel(regulators=[2, 5, 8]).values
    return [
        *needed,
        Claim(
            "Three regulators already help",
            f"at d = 0 the gain over SEPI is {three:+.0%}, and {two:+.0%} with two",
            three > max(two, 0) + 0.1,
        ),
        Claim(
            "Extra regulators help even without self-activation",
            f"at d = 0 the gain over SEPI is {few:+.0%}, {some:+.0%} and {many:+.0%} with 2, 5 and 8",
            few < some < many and many > 0.1,
        ),
    ]
