"""`spectrum` and `frequency_response`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..engine.observables import MAX_OBSERVED, Now
from ..environments.base import Environment
from ..errors import InputError, StatusWarning
from ..execution.warning import warn_about
from ..results.dataset import join_circuits, with_own_parameters
from ..statistics.uncertainty import BATCHES
from ..support.checks import one_of, switch, warn
from ..theory.linear_system import SIGNALS, along_directions, principal_directions
from ..theory.spectra import predicted_spectra
from .band import FLAT_RATIO, Band
from .band_runs import BandRuns, checked_frequencies
from .common import labelled, options_of

# The length of a run in radians of its frequency. A power has an error of 5% then, and a gain of 2% or less.
RADIANS_FOR_POWER, RADIANS_FOR_GAIN = 2e4, 5e3
# Student's t for 31 degrees of freedom over the normal's, at 95%, with a margin for batches that are not independent.
WIDENING = 1.08
# The band's smoothing moves a result by up to about this times the square of its relative width.
SMOOTHING = 0.4
# If the last resonator removes more than this multiple of its usual share, most power has leaked in from elsewhere.
MAX_LEAKAGE = 1.5
MAX_METABOLITES = 10


def spectrum(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    frequencies: ArrayLike,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    of: str = "error",
    theory: bool = True,
    **options: Any,
) -> xr.Dataset:
    """The power spectrum of each metabolite's error, demand or production.

    It is two-sided, so that the variance is ∫S dω/2π over all ω. Each frequency gets a run that is long enough for it.

    Args:
        circuit: one circuit, or several by name.
        environment: the demand that they track.
        frequencies: angular frequencies, in radians per unit of time.
        over: for any parameters, a list of values, as in `sweep`.
        of: "error" for P - D, "demand" or "production".
        theory: whether to add `theory_power`, where the linear noise approximation or the mean-field theory applies.
        **options: `realizations`, `solver`, `seed`, `start`, `dt` and the others of `sweep` that are not about its
            averages. `burn_in` is the training before the measurement, and `steps` fixes the length of that.

    Returns:
        A Dataset with `power` and `power_se` over (circuit, the grid's, realization, frequency, metabolite), and
        `status`. `bandwidth` is the half width of the band that each value is a mean over, and `duration` its run's.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(stiffness=10.0, gamma=0.05)
        >>> data = le.spectrum(le.SEPI(tau=0.1), env, [10.0], of="demand", steps=2e6)
        >>> round(data.power.item() / (2 * 0.05 / (10**2 + 10**2)))
        1
    """
    signal = SIGNALS[one_of("of", of, SIGNALS)]
    runs = _runs("spectrum", circuit, environment, frequencies, over, options, RADIANS_FOR_POWER)
    band = Band(lambda now: signal(now.demand, now.production), 1, _powers)
    measured = runs.measure({"band": band})
    batches = measured["band"].rename(band_axis1="metabolite")
    last, before_last = (batches.isel(band_axis0=stage, drop=True) for stage in range(2))
    power = last.mean("batch", skipna=False)
    error = WIDENING * last.std("batch", ddof=1, skipna=False) / BATCHES**0.5
    data = xr.Dataset({"power": power, "power_se": np.hypot(error, _smoothing(measured) * power)})

    leakage = before_last.mean("batch") / power.where(power > 0) / FLAT_RATIO
    is_a_line = (leakage < 1 / FLAT_RATIO + 0.02) & (error < 0.01 * power)
    is_swamped = ((leakage > MAX_LEAKAGE) | is_a_line).any("metabolite")
    return _result("spectrum", data, measured, is_swamped, runs, {"of": of}, switch("theory", theory))


def frequency_response(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    frequencies: ArrayLike,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    theory: bool = True,
    **options: Any,
) -> xr.Dataset:
    """The gain and the phase from demand to production, measured on the demand's own fluctuations.

    The arguments are those of `spectrum`.

    Args:
        circuit: one circuit, or several by name.
        environment: the demand that they track. It must fluctuate at every frequency that is asked for.
        frequencies: angular frequencies, in radians per unit of time.
        over: for any parameters, a list of values, as in `sweep`.
        theory: whether to add `theory_gain` and the like, where a theory applies.
        **options: as in `spectrum`.

    Returns:
        A Dataset over (circuit, the grid's, realization, frequency). `gain` and `phase`, in degrees and negative for a
        lag, are matrices from the demand for `other_metabolite` to the production of `metabolite`. `gain_along` and
        `phase_along` are the same along each principal `direction` of the demand, from "soft" to "stiff".
        `coherence` is the share of each production's power that this linear response explains. Each has its error,
        ending in `_se`, and there are `status`, `bandwidth` and `duration`.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(stiffness=10.0, gamma=0.01)
        >>> data = le.frequency_response(le.SEPI(tau=0.1), env, [10.0], steps=1e6)
        >>> round(data.gain.item(), 1), round(data.phase.item() / 5) * 5
        (0.7, -45)
    """
    runs = _runs("frequency_response", circuit, environment, frequencies, over, options, RADIANS_FOR_GAIN)
    _refuse_what_has_no_response(runs)
    band = Band(lambda now: jnp.concatenate([now.demand, now.production]), 2, _cross_products)
    measured = runs.measure({"band": band, "scatter": _scatter_of_the_demand})

    covariance = (
        measured["scatter"].mean(["batch", "frequency", "realization"]).transpose(..., "scatter_axis0", "scatter_axis1")
    )
    directions = principal_directions(covariance.rename(scatter_axis0="metabolite", scatter_axis1="other_metabolite"))
    batches = measured["band"]
    whole = _response(batches.mean("batch", skipna=False), directions)
    without_each = _response((batches.sum("batch", skipna=False) - batches) / (BATCHES - 1), directions)
    data = xr.Dataset({"directions": directions})
    for name in ("gain", "phase", "gain_along", "phase_along", "coherence"):
        departures = without_each[name] - whole[name]
        if is_phase := name.startswith("phase"):
            departures = (departures + 180) % 360 - 180
        error = WIDENING * np.sqrt((BATCHES - 1) * departures.var("batch", skipna=False))
        data[name] = whole[name]
        data[f"{name}_se"] = np.hypot(error, _smoothing(measured) * (np.rad2deg(1) if is_phase else whole[name]))
    is_swamped = ~(whole["leakage"] <= MAX_LEAKAGE) | whole["gain"].isnull().any(["metabolite", "other_metabolite"])
    return _result("frequency_response", data, measured, is_swamped, runs, {}, switch("theory", theory))


def _runs(
    name: str, circuit: Any, environment: Any, frequencies: Any, over: Any, options: Any, radians: float
) -> BandRuns:
    checked = checked_frequencies(frequencies)
    return BandRuns(*options_of(name, circuit, environment, over, options, also_refused=("observe",)), checked, radians)


def _refuse_what_has_no_response(runs: BandRuns) -> None:
    for job in runs.plan.jobs.values():
        if job.dynamics.metabolites > MAX_METABOLITES:
            raise InputError(
                f"a response among {job.dynamics.metabolites} metabolites has too many entries: "
                f"use at most {MAX_METABOLITES}, or spectrum, which takes {MAX_OBSERVED // 2}."
            )
        if job.system.environment._sees_production() and any(job.dynamics.feed.streams[1:3]):
            raise InputError(
                "the environment sees the production, so the circuit's own noise comes back as demand, and would pass "
                "for a response: use a circuit without noise, or an environment that does not answer back."
            )


def _powers(last: Array, before_last: Array) -> Array:
    return jnp.stack([jnp.sum(last**2, axis=0), jnp.sum(before_last**2, axis=0)])


def _cross_products(last: Array, before_last: Array) -> Array:
    """Rows of one column a demand: the real parts for each signal, the imaginary ones, P's powers, and D's before."""
    (real, imaginary), count = last, last.shape[1] // 2
    in_phase = jnp.outer(real, real[:count]) + jnp.outer(imaginary, imaginary[:count])
    in_quadrature = jnp.outer(imaginary, real[:count]) - jnp.outer(real, imaginary[:count])
    powers = _powers(last[:, count:], before_last[:, :count])
    return jnp.concatenate([in_phase, in_quadrature, powers])


def _scatter_of_the_demand(now: Now) -> Array:
    departure = now.demand - now.environment.mean_demand()
    return jnp.outer(departure, departure)


def _response(products: xr.DataArray, directions: xr.DataArray) -> xr.Dataset:
    """From the means of `_cross_products`."""

    @np.errstate(all="ignore")
    def solve(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = rows.shape[-1]
        cross = rows[..., : 2 * count, :] + 1j * rows[..., 2 * count : 4 * count, :]
        of_demand, with_production = cross[..., :count, :], cross[..., count:, :]
        sizes = np.linalg.eigvalsh(np.nan_to_num(of_demand))
        is_known = (sizes[..., :1] > 1e-6 * sizes[..., -1:])[..., None]
        response = np.where(
            is_known, with_production @ np.linalg.inv(np.where(is_known, of_demand, np.eye(count))), np.nan
        )
        coherence = np.sum(response * with_production.conj(), axis=-1).real / rows[..., -2, :]
        leakage = rows[..., -1, :] / np.diagonal(of_demand, 0, -2, -1).real / FLAT_RATIO
        return response, coherence, leakage.max(axis=-1)

    response, coherence, leakage = xr.apply_ufunc(
        solve,
        products,
        input_core_dims=[["band_axis0", "band_axis1"]],
        output_core_dims=[["metabolite", "other_metabolite"], ["metabolite"], []],
    )
    return along_directions(response, directions).assign(coherence=coherence, leakage=leakage)


def _smoothing(measured: xr.Dataset) -> xr.DataArray:
    return SMOOTHING * (measured["bandwidth"] / measured["frequency"]) ** 2


def _result(
    analysis: str,
    data: xr.Dataset,
    measured: xr.Dataset,
    is_swamped: xr.DataArray,
    runs: BandRuns,
    attributes: dict[str, Any],
    with_theory: bool,
) -> xr.Dataset:
    plan, status = runs.plan, measured["status"]
    is_swamped = is_swamped & status.isin(["ok", "drifting"])
    data = data.assign({name: measured[name] for name in ("slow_variable", "bandwidth", "duration")})
    data["status"] = status.where(~is_swamped, "ok")
    warn_about(data, plan)
    if count := int(is_swamped.sum()):
        warn(
            f"{count} of {status.size} bands are under_resolved: they have next to no power of their own, or hold a "
            "line that is sharper than they are. Raise steps to narrow them, or let the demand fluctuate there.",
            StatusWarning,
        )
    data["status"] = status.where(~is_swamped, "under_resolved")
    if with_theory:
        data = data.merge(predicted_spectra(plan.systems, plan.options.solver, data, attributes.get("of")))

    first = [dim for dim in ("circuit", *plan.systems.grid.sizes, "realization", "frequency") if dim in data.dims]
    data = data.transpose(*first, ...)
    if plan.systems.has_named_circuits:
        own = {label: with_own_parameters(xr.Dataset(), plan.axes, label) for label in plan.jobs}
        data = data.merge(join_circuits(own), compat="override")
    ran = {name: measured.attrs[name] for name in ("engine", "kernel", "device", "device_reason")}
    asked = {name: value for name, value in plan.options.attributes().items() if name not in ("steps", "burn_in")}
    data.attrs = {}
    return labelled(analysis, data, plan, asked | ran | attributes)
