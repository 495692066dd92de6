"""How many molecules does learning need, and what does it cost in protein?

Five regulators are made and degraded one molecule at a time, with `copies` molecules per unit of activity. They are
run by exact jumps, by Langevin's equation, and by the Euler step of that equation which the circuit takes by default.
"""

import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, mean, panels

EXACT, LANGEVIN, EULER = "exact jumps", "Langevin", "Langevin, Euler's step"
SOLVERS = {EXACT: "jumps", LANGEVIN: "langevin", EULER: "step"}
COPIES = [17, 20, 22, 24, 27, 30, 40, 50, 70, 100, 300, 1000]


def simulate(quick: bool) -> xr.Dataset:
    five, environment = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
    lengths: dict = {"steps": 1e6, "burn_in": 5e5} if quick else {"steps": 2e7, "burn_in": 1e7}
    data = le.sweep(dict.fromkeys(SOLVERS, five), environment, {"copies": COPIES}, solver=SOLVERS, **lengths)
    limits = le.sweep({"no noise": five, "SEPI": le.SEPI()}, environment, solver="heun", **lengths).rename(
        circuit="limit"
    )
    return data.assign(
        molecules=data.copies * data.activity.sum("regulator", skipna=False),
        limit_performance=mean(limits, "performance"),
        limit_activity=mean(limits, "activity").sum("regulator"),
    )


def draw(data: xr.Dataset) -> Figure:
    figure, (performance, protein) = panels(1, 2, (9, 3.6))
    le.plot.curves(data, ax=performance)
    le.plot.curves(data, "molecules", ax=protein)
    for name, colour in zip(data.limit.values, (COLOURS[7], COLOURS[6]), strict=True):
        label = "SEPI, no noise" if name == "SEPI" else name
        performance.axhline(float(data.limit_performance.sel(limit=name)), color=colour, linestyle="--", label=label)
        protein.plot(data.copies, data.copies * data.limit_activity.sel(limit=name), "--", color=colour)
    # The error of a run that has failed lies far below this axis.
    performance.set(ylim=(-0.125, -0.04))
    protein.set(yscale="log", ylabel="regulator molecules in all")
    figure.legend(*performance.get_legend_handles_labels(), loc="outside right upper", fontsize="small")
    for ax in (performance, protein):
        ax.legend([], []).remove()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    errors, molecules = -mean(data, "performance"), mean(data, "molecules", circuit=EXACT)
    exact, (clean, sepi) = errors.sel(circuit=EXACT), -data.limit_performance.values
    beats, near = (_from_where(exact < limit) for limit in (sepi, 1.1 * clean))
    agrees = {name: _from_where(abs(errors.sel(circuit=name) / exact - 1) < 0.03) for name in (LANGEVIN, EULER)}
    learning = molecules.sel(copies=slice(beats, None))
    return [
        Claim(
            "Learning works with 20 molecules per unit of activity",
            f"exact runs beat SEPI from {beats:g}, and are within 10% of the noise-free error from {near:g}",
            beats <= 20,
        ),
        Claim(
            "Langevin's equation is right wherever learning works",
            f"it is within 3% of the exact error from {agrees[LANGEVIN]:g}, and its Euler step from {agrees[EULER]:g}",
            max(agrees.values()) <= beats,
        ),
        Claim(
            "It can be had for under 10,000 regulator molecules",
            f"the cheapest that learns holds {learning.min().item():,.0f}, at {learning.idxmin().item():g} a unit",
            learning.min() < 1e4,
        ),
    ]


def _from_where(holds: xr.DataArray) -> float:
    """The fewest copies from which something holds at every larger number."""
    return float(holds.copies.where(holds[::-1].cumprod("copies")[::-1] > 0).min())
