"""How much of the ring's distance to the ceiling do optimised regulator directions close?

Directions and κ are tuned together, from the ring, at a fixed CIP. Each layout then has its κ fitted to that
CIP at each angle, and is measured on fresh noise.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from jax import Array
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, FAST_TAU, Claim, panels

TARGET_CIP = 5.0
SCOPES = {"α = 45°": [45], "α = 15°, 60°, 105°, 150°": [15, 60, 105, 150]}
ENVIRONMENT = le.OrnsteinUhlenbeck(gamma=0.1)


class Compass(le.LearningCircuit):
    """Unit regulators at free angles, in radians."""

    angles: Any = le.parameter(None, dims=("regulator",))

    def regulation(self) -> Array:
        return jnp.stack([jnp.cos(self.angles), jnp.sin(self.angles)], axis=1)


def simulate(quick: bool) -> xr.Dataset:
    budgets = np.geomspace(1e-3, 1e3, 400)
    limits = np.log(-le.ceiling(ENVIRONMENT, budgets))

    def objective(run: le.Averages) -> Array:
        spent = jnp.log(run.cip)
        gap = jnp.log(-run.performance) - jnp.interp(spent, np.log(budgets), limits)
        return gap.mean() + 0.1 * (spent.mean() - np.log(TARGET_CIP)) ** 2

    rows, iterations = [], 4 if quick else 60
    for count in (3, 4) if quick else (3, 4, 5, 6):
        sigma = le.ring(count)
        ring = Compass(sigma, tau=2 * FAST_TAU, angles=np.arctan2(sigma[:, 1], sigma[:, 0]))
        for scope, alphas in SCOPES.items():
            optimizer = optax.adam(optax.cosine_decay_schedule(0.04, iterations, 0.1))
            over = {"alpha": alphas}
            tuned = le.fit(
                objective,
                ring,
                ENVIRONMENT,
                ["angles", "kappa"],
                optimizer=optimizer,
                iterations=iterations,
                over=over,
                steps=1e6,
                burn_in=4e5,
                realizations=2,
            )
            for layout, circuit in (("ring", ring), ("optimised", tuned.circuit)):
                fitted = le.fit_kappa(circuit, ENVIRONMENT, TARGET_CIP, over, seed=1)
                limit = le.ceiling(ENVIRONMENT, fitted.cip)
                row = xr.Dataset(
                    {
                        "gap": (fitted.performance / limit - 1).mean(skipna=False),
                        "gap_se": (fitted.performance_se / -limit).mean(skipna=False),
                        "angles": fitted.angles,
                    }
                )
                rows.append(row.expand_dims(regulators=[count], scope=[scope], layout=[layout]))
    return xr.merge(rows, join="outer", compat="no_conflicts").sel(layout=["ring", "optimised"], scope=list(SCOPES))


def draw(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, 2, (7.6, 4.8), height_ratios=[2.2, 1], sharex="col", sharey="row")
    counts = data.regulators.values
    for (bars, sketches), scope in zip(axes.T, data.scope.values, strict=True):
        for shift, layout, colour in zip((-0.18, 0.18), data.layout.values, COLOURS[::-1][::7], strict=True):
            own = data.sel(scope=scope, layout=layout)
            bars.bar(counts + shift, 100 * own.gap, 0.36, yerr=196 * own.gap_se, color=colour, label=layout)
            for count, angles in zip(counts, own.angles.values, strict=True):
                for angle in angles[:count]:
                    sketches.plot([count, count + 0.42 * np.cos(angle)], [0, 0.42 * np.sin(angle)], color=colour)
        bars.set(title=scope, ylabel="error above the ceiling (%)")
        bars.label_outer()
        sketches.set(xlabel="regulators", xticks=counts, yticks=[], ylim=(-0.5, 0.5), aspect="equal")
        sketches.spines["left"].set_visible(False)
    axes[0, 0].legend()
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    found = []
    for scope in data.scope.values:
        ring, tuned = data.gap.sel(scope=scope).transpose("layout", ...).values
        measured = "; ".join(
            f"{count}: {before:.1%} to {after:.1%} ({1 - after / before:.0%} closed)"
            for count, before, after in zip(data.regulators.values, ring, tuned, strict=True)
        )
        found.append(
            Claim(f"Optimised directions come closer to the ceiling for {scope}", measured, (tuned < ring).all())
        )
    return found
