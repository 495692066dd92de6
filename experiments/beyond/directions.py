"""How much of an even layout's distance to the ceiling do optimised regulator directions close?

Directions are tuned from the even layout, while κ holds the CIP fixed. Each layout then has its κ fitted to that
CIP in each environment, and is measured on fresh noise. That is done for a few regulators and two metabolites, and
then for 25 regulators and three metabolites, where reverse mode gives the gradient in all 76 numbers at once.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, FAST_TAU, Claim, padded

TARGET_CIP = 5.0
GAMMA, KAPPA = 0.1, 0.015
SCOPES = {"α = 45°": [45], "α = 15°, 60°, 105°, 150°": [15, 60, 105, 150]}
MANY = 25
# The directions of the large fluctuations: the layout is designed for the first four, and never meets the rest.
SOFT_AXES, DESIGNED_FOR = le.random_layout(8, 3, seed=1), 4
LAYOUTS = {"even": COLOURS[7], "optimised": COLOURS[0]}
MARKER_SIZES = {"even": 7, "optimised": 4}  # So that neither hides the other.


class Compass(le.LearningCircuit):
    """Only the direction of each row of σ counts, so that a fit cannot trade its length against κ."""

    def regulation(self) -> Array:
        rows = super().regulation()
        return rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-12)


def optimised(sigma: np.ndarray, tau: float, environment: le.Environment, iterations: int, **runs: Any) -> np.ndarray:
    def objective(run: le.Averages) -> Array:
        return jnp.log(-run.performance).mean()

    start = Compass(sigma, KAPPA, tau, expressed=sigma.any(axis=1).astype(float))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.06, iterations, 0.05))
    runs |= {"hold": {"cip": TARGET_CIP}, "optimizer": optimizer, "iterations": iterations}
    tuned: Any = le.fit(objective, start, environment, "sigma", **runs)
    return np.asarray(tuned.circuit.regulation(), float)


def measured(sigmas: list[np.ndarray], tau: float, environment: le.Environment, over: dict[str, Any]) -> xr.Dataset:
    """Each layout at the target CIP. The ceiling is taken at the measured CIP, so a loose fit does no harm."""
    circuit = le.LearningCircuit(sigmas[0], tau=tau)
    fit = le.fit_kappa(circuit, environment, TARGET_CIP, {"sigma": sigmas} | over, tolerance=0.1, seed=1)
    found = fit[["performance", "performance_se", "cip"]].reset_coords(drop=True)
    found["ceiling"] = found.cip.copy(data=le.ceiling(environment, found.cip.values))
    return found.rename(sigma_index="layout").assign_coords(layout=list(LAYOUTS))


def few_regulators(quick: bool) -> xr.Dataset:
    environment, counts, rows = le.OrnsteinUhlenbeck(GAMMA), [3, 4] if quick else [3, 4, 5, 6], []
    for count, ring in zip(counts, padded([le.ring(count) for count in counts]), strict=True):
        for scope, alphas in SCOPES.items():
            over = {"alpha": alphas}
            runs = {"over": over, "realizations": 8 // len(alphas), "steps": 2e5, "burn_in": 1e5}
            sigmas = [ring, optimised(ring, 2 * FAST_TAU, environment, 3 if quick else 40, **runs)]
            found = measured(sigmas, 2 * FAST_TAU, environment, over)
            gaps = {"gap": found.performance / found.ceiling - 1, "gap_se": found.performance_se / -found.ceiling}
            row = xr.Dataset(gaps).mean("alpha", skipna=False).assign(sigma=(("layout", "regulator", "plane"), sigmas))
            rows.append(row.expand_dims(regulators=[count], scope=[scope]))
    return xr.merge(rows, join="outer", compat="no_conflicts").sel(scope=list(SCOPES))


def many_regulators(quick: bool) -> xr.Dataset:
    matrices = [875 * np.eye(3) - (875 - 8.75) * np.outer(axis, axis) for axis in SOFT_AXES]
    # The ceiling depends on M's eigenvalues alone, so one matrix serves for all.
    environment, even = le.OrnsteinUhlenbeck.from_stiffness(matrices[0], GAMMA), le.spread_layout(MANY, 3)
    # So many regulators compete slowly, and from the usual start the fit would tune their transient.
    runs: dict[str, Any] = {"start": "settled", "realizations": 2, "steps": 1.5e5, "burn_in": 8e4}
    runs["over"] = {"stiffness": matrices[:DESIGNED_FOR]}
    sigmas = [even, optimised(even, FAST_TAU, environment, 3 if quick else 30, **runs)]
    found = measured(sigmas, FAST_TAU, environment, {"stiffness": matrices}).rename(stiffness_index="environment")
    return found.assign(
        design=(("layout", "row", "metabolite"), sigmas), soft_axis=(("environment", "metabolite"), SOFT_AXES)
    )


def simulate(quick: bool) -> xr.Dataset:
    return xr.merge([few_regulators(quick), many_regulators(quick)], join="exact", compat="no_conflicts")


def draw(data: xr.Dataset) -> Figure:
    figure = Figure((8, 7.6), layout="constrained")
    upper, lower = np.ravel(np.asarray(figure.subfigures(2, height_ratios=[4.4, 3.2])))
    upper.suptitle("Two metabolites")
    axes = upper.subplots(2, 2, height_ratios=[2.2, 1], sharex="col", sharey="row")
    for (bars, sketches), scope in zip(axes.T, data.scope.values, strict=True):
        _draw_few(data.sel(scope=scope), bars, sketches)
    axes[0, 0].legend()
    lower.suptitle(f"Three metabolites and {MANY} regulators")
    errors, sphere = lower.subplots(1, 2, width_ratios=[1, 1.25])
    _draw_errors(data, errors)
    _draw_sphere(data, sphere)
    return figure


def _draw_few(data: xr.Dataset, bars: Axes, sketches: Axes) -> None:
    counts = data.regulators.values
    for shift, (layout, colour) in zip((-0.18, 0.18), LAYOUTS.items(), strict=True):
        own = data.sel(layout=layout)
        bars.bar(counts + shift, 100 * own.gap, 0.36, yerr=196 * own.gap_se, color=colour, label=layout)
        for count, sigma in zip(counts, own.sigma.values, strict=True):
            for x, y in sigma[:count]:
                sketches.plot([count, count + 0.42 * x], [0, 0.42 * y], color=colour)
    bars.set(title=data.scope.item(), ylabel="error above the ceiling (%)")
    bars.label_outer()
    sketches.set(xlabel="regulators", xticks=counts, yticks=[], ylim=(-0.5, 0.5), aspect="equal")
    sketches.spines["left"].set_visible(False)


def _draw_errors(data: xr.Dataset, ax: Axes) -> None:
    places = data.environment.values + 1
    for layout, colour in LAYOUTS.items():
        own = data.sel(layout=layout)
        style: dict[str, Any] = {"fmt": "o", "color": colour, "markersize": MARKER_SIZES[layout], "label": layout}
        ax.errorbar(places, -own.performance, 1.96 * own.performance_se, **style)
    ax.plot(places, -data.ceiling.mean("layout"), "k_", markersize=12, label="ceiling")
    ax.axvline(DESIGNED_FOR + 0.5, color="0.6", linestyle=":", linewidth=0.8)
    title = f"designed for 1 to {DESIGNED_FOR}, and not for the rest"
    ax.set(xlabel="environment", ylabel=f"rms error at a CIP of {TARGET_CIP:g}", xticks=places, title=title)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3)


def _draw_sphere(data: xr.Dataset, ax: Axes) -> None:
    def degrees(vectors: np.ndarray) -> np.ndarray:
        return np.degrees([np.arctan2(vectors[:, 1], vectors[:, 0]), np.arcsin(vectors[:, 2])])

    for layout, colour in LAYOUTS.items():
        places = degrees(data.design.sel(layout=layout).values)
        ax.plot(*places, "o", color=colour, markersize=MARKER_SIZES[layout], label=layout)
    axes = data.soft_axis.values[:DESIGNED_FOR]
    ends = degrees(np.concatenate([axes, -axes]))
    ax.plot(*ends, "o", color=COLOURS[1], markersize=12, fillstyle="none", label="large fluctuations")
    ax.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)", title="the regulators' directions")
    ax.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45), xlim=(-190, 190), ylim=(-90, 90))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3)


def claims(data: xr.Dataset) -> list[Claim]:
    found = []
    for scope in data.scope.values:
        even, tuned = data.gap.sel(scope=scope).transpose("layout", ...).values
        changes = "; ".join(
            f"{count}: {before:.1%} to {after:.1%} ({1 - after / before:.0%} closed)"
            for count, before, after in zip(data.regulators.values, even, tuned, strict=True)
        )
        found.append(
            Claim(f"Optimised directions come closer to the ceiling for {scope}", changes, (tuned < even).all())
        )
    gaps = (data.performance / data.ceiling - 1).transpose("environment", "layout").values
    (even, tuned), (other_even, other_tuned) = gaps[:DESIGNED_FOR].mean(axis=0), gaps[DESIGNED_FOR:].mean(axis=0)
    changes = (
        f"{even:.1%} to {tuned:.1%} in its {DESIGNED_FOR} environments; {other_even:.1%} to {other_tuned:.1%} in others"
    )
    statement = f"A designed layout of {MANY} regulators comes closer to the ceiling for three metabolites"
    return [*found, Claim(statement, changes, tuned < even)]
