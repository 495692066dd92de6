"""What the figure scripts share."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import learnenv_jax as le

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
COLOURS = le.plot.COLOURS
# The faster time scale of the paper's Figs. 3I-L and 5A: 1/λ1.
FAST_TAU = 1 / 8.75
# The longest burn-in after a settled start: about ten times the longest τ/κ in any figure.
SETTLING = 2.5e6


class Claim(NamedTuple):
    statement: str
    measured: str
    holds: Any


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def rings(*counts: int, **parameters: Any) -> dict[str, le.LearningCircuit]:
    return {f"{count} regulators": le.LearningCircuit(le.ring(count), **parameters) for count in counts}


def steady(as_published: bool, steps: float, averaged: float, solver: str | None) -> dict[str, Any]:
    """The paper's run of `steps`, or one that averages for as long but begins in the settled state."""
    if as_published:
        return {"steps": steps, "burn_in": steps - averaged, "solver": solver}
    burn_in = min(steps / 20, SETTLING)
    return {"steps": burn_in + averaged, "burn_in": burn_in, "start": "settled", "solver": solver}


def mean(data: xr.Dataset, name: str, **where: Any) -> xr.DataArray:
    return data[name].sel(where).mean("realization", skipna=False)


def growth(values: xr.DataArray) -> float:
    """The last value over the first."""
    return float(values[-1] / values[0])


def outside_legend(ax: Axes) -> None:
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


def stack(axes: list[Axes], data: xr.Dataset) -> None:
    """Panels over one time axis, each with the borders of the epochs."""
    for ax in axes:
        ax.label_outer()
        if not any(line.get_linestyle() == ":" for line in ax.lines):  # `plot.series` draws its own.
            for border in np.linspace(0, float(data.time[-1]), data.sizes["epoch"] + 1)[1:-1]:
                ax.axvline(border, color="0.6", linewidth=0.8, linestyle=":", zorder=0)


def epoch_figure(data: xr.Dataset, quantity: str) -> Figure:
    """Demand, activities, responsiveness and `quantity` for a circuit and its control, as Γ steps up."""
    figure, (demand, activity, responsiveness, outcome) = panels(4, 1, (6.6, 6.4), sharex=True)
    one = data.isel(circuit=0, realization=0, metabolite=0)
    demand.plot(one.time, one.series_demand, color="0.35", linewidth=0.5)
    demand.set(ylabel="demand D")
    length = float(data.time[-1]) / data.sizes["epoch"]
    for epoch, gamma in enumerate(data.gamma.values):
        place = demand.get_xaxis_transform()
        demand.text((epoch + 0.5) * length, 1.03, f"Γ = {gamma:g}", ha="center", transform=place)
    control = data.circuit.values[1]
    styles = [(0, 0, "$a_+$", COLOURS[0]), (0, 1, "$a_-$", COLOURS[5]), (1, 0, f"$a_+$, {control}", COLOURS[1])]
    for circuit, regulator, label, colour in styles:
        middle, margin = le.plot.interval(data.isel(circuit=circuit, regulator=regulator), "series_activity")
        activity.plot(data.time, middle, "--" if regulator else "-", color=colour, label=label, linewidth=1.2)
        activity.fill_between(data.time, middle - margin, middle + margin, color=colour, alpha=0.2, linewidth=0)
    activity.set(ylabel="activity")
    le.plot.series(data.isel(metabolite=0, other_metabolite=0), "responsiveness", ax=responsiveness)
    le.plot.series(smoothed(data, quantity, 10), quantity, ax=outcome)
    stack(figure.axes, data)
    for ax in (activity, responsiveness, outcome):
        outside_legend(ax)
    return figure


def adapts(data: xr.Dataset, name: str, quantity: str) -> Claim:
    """The circuit's error must grow by less than two thirds of its control's growth."""
    own, control = (growth(mean(data, quantity, circuit=circuit)) - 1 for circuit in data.circuit.values)
    measured = f"rms(x − 1) changes by {own:+.0%} over the epochs, and by {control:+.0%} in the control"
    return Claim(f"The {name} adapts", measured, own < control * 2 / 3)


def padded(layouts: list[np.ndarray]) -> np.ndarray:
    """Layouts filled up with zero rows, which do nothing, so that one sweep can run them all."""
    rows = max(map(len, layouts))
    return np.stack([np.pad(layout, ((0, rows - len(layout)), (0, 0))) for layout in layouts])


def smoothed(data: xr.Dataset, quantity: str, samples: int) -> xr.Dataset:
    """A recorded quantity averaged over blocks of samples."""
    blocks: Any = data[[f"series_{quantity}"]].coarsen(step=samples)
    return blocks.mean()


def enzyme_sweep(
    circuits: Any, environment: le.Environment, gammas: list[float], realizations: int, quick: bool
) -> xr.Dataset:
    """The supplement's protocol: 3.2e7 steps of dt = 3e-3, in four epochs of rising Γ."""
    steps = 1e6 if quick else 8e6
    lengths: dict[str, Any] = {"steps": steps, "burn_in": steps / 2, "record_every": steps / 400}
    return le.sweep(circuits, environment, epochs={"gamma": gammas}, dt=3e-3, realizations=realizations, **lengths)
