"""Does learning pay? A learning strain and a SEPI strain compete in a chemostat.

Two nutrients flow in with a feed that fluctuates, mostly by trading one for the other. Each cell sets its uptake P to
follow their concentrations S, and all cells together deplete them. A strain grows at the rate

    dilution·(mean of S - penalty·|P - S|² - cost·(sum of its regulators))

and is washed out at the rate of dilution. The model and its numbers are ours, not the paper's.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim, mean, panels

DILUTION, PENALTY = 20.0, 1.0
# A trickle of immigrants keeps each strain at this density or above, so the loser of the first hours can come back.
RAREST = 1e-4
# The feed's two directions of fluctuation, as columns, and the rate at which each relaxes.
AXES, RELAXATION = np.array([[1, 1], [-1, 1]]) / 2**0.5, np.array([8.75, 100])


class Chemostat(le.Environment):
    gamma: float = le.parameter(0.1, at_least=0)
    feed: float = le.parameter(2.0, above=0)

    def init(self) -> dict[str, Any]:
        return {"swings": jnp.zeros(2), "nutrients": jnp.ones(2)}

    def demand(self, state: dict[str, Array]) -> Array:
        return jnp.maximum(state["nutrients"], 0.05)

    def rates(self, state: dict[str, Array], production: Array) -> dict[str, Array]:  # type: ignore[override]
        inflow = self.feed + AXES @ state["swings"]
        return {
            "swings": -RELAXATION * state["swings"],
            "nutrients": DILUTION * (inflow - state["nutrients"] - production),
        }

    def diffusion(self, state: dict[str, Array]) -> dict[str, Any]:
        return {"swings": jnp.sqrt(2 * self.gamma)}


class Strains(le.Circuit):
    """Its state holds each strain's regulators, and the logarithms of their densities over the rarest."""

    non_negative = True

    learning: le.LearningCircuit = le.LearningCircuit(le.ring(5), tau=1)
    sepi: le.SEPI = le.SEPI(tau=1)
    cost: float = le.parameter(1e-4, at_least=0)

    def init(self, mean: Array) -> dict[str, Array]:
        abundance = jnp.full(2, np.log(0.5 / RAREST))
        return {"learning": self.learning.init(mean), "sepi": self.sepi.init(mean), "abundance": abundance}

    def densities(self, state: dict[str, Array]) -> Array:
        return RAREST * jnp.exp(state["abundance"])

    def uptakes(self, state: dict[str, Array]) -> Array:
        return jnp.stack([self.learning.production(state["learning"]), self.sepi.production(state["sepi"])])

    def production(self, state: dict[str, Array]) -> Array:
        return self.densities(state) @ self.uptakes(state)

    def activity(self, state: dict[str, Array]) -> Array:
        return state["learning"]

    def growth(self, state: dict[str, Array], demand: Array) -> Array:
        mismatches = jnp.sum((self.uptakes(state) - demand) ** 2, axis=1)
        regulators = jnp.stack([state["learning"].sum(), state["sepi"].sum()])
        return DILUTION * (demand.mean() - PENALTY * mismatches - self.cost * regulators)

    def rates(self, state: dict[str, Array], demand: Array) -> dict[str, Array]:
        return {
            "learning": self.learning.rates(state["learning"], demand),
            "sepi": self.sepi.rates(state["sepi"], demand),
            "abundance": self.growth(state, demand) - DILUTION,
        }


def _advantage(now: le.Now) -> Array:
    learning, sepi = now.circuit.growth(now.state, now.demand)
    return (learning - sepi) / DILUTION


def _share(now: le.Now) -> Array:
    densities = now.circuit.densities(now.state)
    return densities[0] / densities.sum()


def simulate(quick: bool) -> xr.Dataset:
    grid = {"gamma": np.geomspace(0.003, 0.3, 6 if quick else 11), "cost": np.geomspace(1e-6, 1e-2, 5 if quick else 13)}
    steps = 2e6 if quick else 1e7
    observe = {"advantage": _advantage, "share": _share}
    return le.sweep(Strains(), Chemostat(), grid, steps=steps, burn_in=steps / 2, observe=observe, solver="heun")


def draw(data: xr.Dataset) -> Figure:
    figure, (left, right) = panels(1, 2, (9, 3.6), sharey=True)
    maps: list[tuple[Any, str, str, dict[str, Any]]] = [
        (left, "share", "the learning strain's share of the cells", {"vmin": 0, "vmax": 1}),
        (
            right,
            "advantage",
            "its lead in growth rate, over the dilution",
            {"norm": SymLogNorm(1e-4, vmin=-0.1, vmax=0.1)},
        ),
    ]
    for ax, name, label, scale in maps:
        mean(data, name).plot.pcolormesh(  # type: ignore[attr-defined]
            ax=ax, x="gamma", xscale="log", yscale="log", cmap="RdBu", cbar_kwargs={"label": label}, **scale
        )
        ax.set(xlabel="strength Γ of the feed's fluctuations", ylabel="cost of a unit of regulator", title="")
        ax.label_outer()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    wins, advantage = mean(data, "share") > 0.5, mean(data, "advantage")
    strong, weak, regulators = {"gamma": -1}, {"gamma": 0}, mean(data, "activity").sum("regulator")
    affordable = data.cost.where(wins).max("cost")
    lead = advantage.isel(cost=0)
    return [
        Claim(
            "Learning wins where the feed fluctuates strongly and regulators are cheap",
            f"at Γ = {float(data.gamma[-1]):g} it grows faster by {lead.isel(strong).item():.1%} of the dilution rate",
            wins.isel(strong).isel(cost=0),
        ),
        Claim(
            "SEPI wins there once regulators are dear",
            f"learning holds {regulators.isel(strong).isel(cost=0).item():.0f} units to SEPI's 2, "
            f"and wins up to a cost of {affordable.isel(strong).item():.1g}",
            not wins.isel(strong).isel(cost=-1),
        ),
        Claim(
            "SEPI wins under a quiet feed, even if regulators cost next to nothing",
            f"learning's lead is {lead.isel(weak).item():+.2%} at Γ = {float(data.gamma[0]):g}, "
            f"and it wins from Γ = {data.gamma.where(wins.isel(cost=0)).min().item():.2g}",
            not wins.isel(weak).isel(cost=0),
        ),
    ]
