"""The discrete Ornstein-Uhlenbeck demand in its eigenbasis, and broadcasting over its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..checks import bounded, brief
from ..environments.heavy_tailed import HeavyTailed
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck, principal_stiffness
from ..errors import InputError
from ..model import Value
from ..results.provenance import DEMAND_STATISTICS, stored

# A subclass that overrides one of these may have other statistics.
DEMAND_METHODS = ("init", "step", "demand", "mean_demand", "matrix", "propagator", "relaxation", "kick", "move")


class Modes(NamedTuple):
    """One row a point. `decay` is the share of a departure that one step removes."""

    decay: np.ndarray  # [point][mode]
    variance: np.ndarray  # [point][mode]
    axes: np.ndarray  # [point][metabolite][mode]
    dt: np.ndarray  # [point][1]

    def matrix(self, diagonal: np.ndarray) -> np.ndarray:
        """The matrices with these eigenvalues along the modes."""
        return (self.axes * diagonal[:, None, :]) @ self.axes.swapaxes(1, 2)


def decay_of(stiffness: np.ndarray, dt: np.ndarray, transition: str) -> np.ndarray:
    return -np.expm1(-stiffness * dt) if transition == "exact" else stiffness * dt


def require_theory(environment: Any) -> None:
    # Heavy tails leave the second moments, and so the whole linear theory, unchanged.
    if getattr(type(environment), "step", None) not in (OrnsteinUhlenbeck.step, HeavyTailed.step):
        raise InputError(f"environment={brief(environment)} has no exact theory: use OrnsteinUhlenbeck or HeavyTailed.")
    for method in DEMAND_METHODS:
        if method != "step" and getattr(type(environment), method) is not getattr(OrnsteinUhlenbeck, method):
            raise InputError(
                f"environment={brief(environment)} has no exact theory, since its method {method} differs from that "
                "of OrnsteinUhlenbeck: use OrnsteinUhlenbeck or HeavyTailed."
            )


def over_points(
    function: Callable[..., Any],
    environment: Any,
    dt: Value,
    *arguments: Value,
    extra: tuple[tuple, ...] = ((),),
    result: xr.Dataset | None = None,
) -> Any:
    """`function(modes, *arguments)` on flat arrays, with the inputs' shape or labels restored.

    `extra` names the trailing axes of each output. The parameters of a `result` replace the environment's.
    """
    require_theory(environment)
    labelled = [argument for argument in arguments if isinstance(argument, xr.DataArray)]
    coords = {
        str(name).removeprefix("environment."): argument[name] for argument in labelled for name in argument.coords
    }
    if result is not None:
        found = {name: stored(result, "environment", name) for name in DEMAND_STATISTICS}
        coords |= {name: values for name, values in found.items() if values is not None}
    elif "stiffness_index" in coords:
        raise InputError(
            "the data span several stiffness matrices, which one variable does not carry: pass the whole result, "
            "as in ceiling(data)."
        )
    matrices = None
    if np.ndim(environment.stiffness):
        # A matrix does not broadcast, so each point gets the number of its own.
        own_matrix = result is None or "stiffness" not in coords
        stack = xr.DataArray(np.asarray(environment.stiffness)) if own_matrix else coords["stiffness"]
        matrices = stack.values.reshape(-1, *stack.shape[-2:])
        coords["stiffness"] = xr.DataArray(np.arange(len(matrices)).reshape(stack.shape[:-2]), dims=stack.dims[:-2])
    shape_names = ("anisotropy", "alpha") if environment.stiffness is None else ("stiffness",)
    own = [coords.get(name, getattr(environment, name)) for name in ("gamma", *shape_names)]
    if not labelled and matrices is not None:
        own[-1] = own[-1].values
    dt = coords.get("dt", environment.default_dt()) if dt is None else dt
    bounded("dt", dt, above=0)

    def on_arrays(*values: Any) -> Any:
        arrays = np.broadcast_arrays(*(np.asarray(value, np.float64) for value in values))
        flat = [array.reshape(-1, 1) for array in arrays]
        results = function(_modes(environment, matrices, *flat[len(arguments) :]), *flat[: len(arguments)])
        shaped = tuple(
            result.reshape(arrays[0].shape + result.shape[1:])[()]
            for result in (results if len(extra) > 1 else [results])
        )
        return shaped if len(extra) > 1 else shaped[0]

    values = [value if isinstance(value, xr.DataArray) else np.asarray(value) for value in (*arguments, dt, *own)]
    # The arguments go first, so that the result has its dimensions in their order.
    return xr.apply_ufunc(on_arrays, *values, output_core_dims=extra, keep_attrs=False)


def _modes(environment: Any, matrices: Any, dt: np.ndarray, gamma: np.ndarray, *shape: np.ndarray) -> Modes:
    if len(shape) == 2:
        stiffness = np.concatenate(principal_stiffness(shape[0]), axis=1)
        cos, sin = np.cos(np.deg2rad(shape[1])), np.sin(np.deg2rad(shape[1]))
        axes = np.concatenate([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    else:
        matrix = shape[0][..., None] if matrices is None else matrices[shape[0][:, 0].astype(int)]
        stiffness, axes = np.linalg.eigh(matrix)
    decay = decay_of(stiffness, dt, environment.transition)
    if (decay >= 2).any():
        raise InputError(
            f"dt={dt.max():.6g} makes the demand's Euler step unstable: use dt below {2 / stiffness.max():.6g}."
        )
    inflation = 1 if environment.transition == "exact" else 1 / (1 - decay / 2)
    return Modes(decay, gamma / stiffness * inflation, axes, dt)


def stationary_covariance(environment: OrnsteinUhlenbeck, dt: Value = None) -> Any:
    """The covariance of the demand as it is stepped. It tends to Γ M⁻¹ as dt falls."""
    dims = ("metabolite", "other_metabolite")
    return over_points(lambda modes: modes.matrix(modes.variance), environment, dt, extra=(dims,))
