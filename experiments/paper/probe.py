"""Train, then probe: the experiment that the journal's Appendix S6 proposes.

A circuit is trained on correlated demands. Then D₁ alone steps from 1 to 1.1, without noise. The response is
that run less the same one without the step. The knock-out lacks the three regulators that a steady demand
leaves idle.
"""

import warnings

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, panels

EXPRESSED = {"intact": [1, 1, 1, 1, 1], "knock-out": [1, 1, 0, 0, 0]}
TRAININGS: dict[str, list[float]] = {"gamma": [0.05, 0.05, 0], "alpha": [45, -45, 45]}
# The circuit, and which of those trainings it had.
CASES = {
    "trained at α = 45°": ("intact", 0),
    "trained at α = −45°": ("intact", 1),
    "untrained": ("intact", 2),
    "knock-out, trained at 45°": ("knock-out", 0),
    "SEPI, trained at 45°": ("SEPI", 0),
}
FIRST_STEPS = 5


def simulate(quick: bool) -> xr.Dataset:
    five = le.LearningCircuit(le.ring(5))
    circuits: dict[str, le.Circuit] = {name: five.replace(expressed=present) for name, present in EXPRESSED.items()}
    circuits["SEPI"] = le.SEPI()
    environment, steps = le.OrnsteinUhlenbeck(), 1e5 if quick else 2e6
    trained = le.sweep(circuits, environment, TRAININGS, zipped=True, start="settled", steps=steps, realizations=16)
    probes = (le.Recorded([demand, demand], interval=12) for demand in ([1.1, 1], [1, 1]))
    with warnings.catch_warnings(action="ignore", category=le.StatusWarning):  # A probe is meant to be a transient.
        stepped, flat = (le.sweep(circuits, probe, start=trained, record_every=FIRST_STEPS) for probe in probes)
    response = (stepped.series_production - flat.series_production).mean("realization")
    cases = [response.sel(circuit=name, drop=True).isel(point=point, drop=True) for name, point in CASES.values()]
    return xr.concat(cases, xr.DataArray(list(CASES), dims="case", name="case")).to_dataset(name="response")


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 2, (8, 3.4))
    for metabolite, ax in enumerate(axes):
        for case, colour in zip(data.case.values, COLOURS, strict=False):
            ax.plot(data.time, data.response.sel(case=case).isel(metabolite=metabolite), color=colour, label=case)
        ax.axhline(0.1 * (metabolite == 0), color="k", linestyle=":", linewidth=1, label="change of demand")
        ax.set(xscale="log", xlabel="time since the step in $D_1$", ylabel=f"change of $P_{metabolite + 1}$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    first, second = data.response.sel(step=FIRST_STEPS).transpose("metabolite", "case").values
    along, across, _, _, sepi = second / first
    intact, _, untrained, cut, _ = data.response.isel(metabolite=1, step=np.searchsorted(data.time, 0.1)).values
    return [
        Claim(
            "After training, a step in D₁ alone moves P₂ the way that was learned",
            f"over five steps ΔP₂/ΔP₁ is {along:+.2f} after α = 45°, {across:+.2f} after −45°, and {sepi:.2f} for SEPI",
            along > 0.1 and across < -0.1,
        ),
        Claim(
            "Deleting the spare regulators weakens that response",
            f"at time 0.1, P₂ is up by {intact:.4f}, {cut:.4f} without them, and {untrained:.4f} untrained",
            abs(cut) < intact / 2,
        ),
    ]
