"""The discrete Ornstein-Uhlenbeck demand in its eigenbasis, and broadcasting over its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..environments.ornstein_uhlenbeck import CONTINUOUS, OrnsteinUhlenbeck, principal_stiffness
from ..errors import InputError
from ..model import Value
from ..results.provenance import DEMAND_STATISTICS, stored
from ..results.solvers import SOLVER_NAMES, WITH_THE_BIAS_OF_A_STEP
from ..support.checks import bounded, one_of
from .coverage import require_exact_theory

# The theory of continuous time is that of a step that is shorter than dt by this factor.
VANISHING = 1e-6


class Modes(NamedTuple):
    """One row a point. `decay` is the share of a departure that one step removes."""

    decay: np.ndarray  # [point][mode]
    variance: np.ndarray  # [point][mode]
    axes: np.ndarray  # [point][metabolite][mode]
    dt: np.ndarray  # [point][1], like the next
    run_dt: np.ndarray  # The step of a run, which differs from the theory's in continuous time.

    def matrix(self, diagonal: np.ndarray) -> np.ndarray:
        """The matrices with these eigenvalues along the modes."""
        return (self.axes * diagonal[:, None, :]) @ self.axes.swapaxes(1, 2)


def decay_of(stiffness: np.ndarray, dt: np.ndarray, transition: str) -> np.ndarray:
    return -np.expm1(-stiffness * dt) if transition != "euler" else stiffness * dt


def paper_axes(anisotropy: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of M, from one anisotropy and one angle a point."""
    stiffness = np.stack(principal_stiffness(anisotropy), axis=1)
    cos = np.cos(np.deg2rad(alpha))
    sin = np.sin(np.deg2rad(alpha))
    axes = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    return stiffness, axes


def make_modes(stiffness: np.ndarray, axes: np.ndarray, gamma: np.ndarray, dt: np.ndarray, transition: str) -> Modes:
    """The modes for these eigenvalues and eigenvectors of M. `gamma` and `dt` are columns, one row a point."""
    run_dt, dt = dt, dt * VANISHING if transition == CONTINUOUS else dt
    decay = decay_of(stiffness, dt, transition)
    if (decay >= 2).any():
        raise InputError(
            f"dt={dt.max():.6g} makes the demand's Euler step unstable: use dt below {2 / stiffness.max():.6g}."
        )
    # Euler's step overshoots, which widens the demand beyond the continuous Γ M⁻¹.
    inflation = 1 if transition != "euler" else 1 / (1 - decay / 2)
    return Modes(decay, gamma / stiffness * inflation, axes, dt, run_dt)


def as_solved(environment: Any, solver: str | None) -> Any:
    """The environment whose theory goes with this solver."""
    if solver is None or one_of("solver", solver, SOLVER_NAMES) in WITH_THE_BIAS_OF_A_STEP:
        return environment
    return environment._in_continuous_time()


def over_points(
    function: Callable[..., Any],
    environment: Any,
    dt: Value,
    *arguments: Value,
    output_dims: tuple[tuple, ...] = ((),),
    result: xr.Dataset | None = None,
) -> Any:
    """`function(modes, *arguments)` on columns with one row a point, with the inputs' shape or labels restored.

    `output_dims` names the trailing axes of each output. The parameters of a `result` replace the environment's.
    """
    require_exact_theory(environment)
    labelled = [argument for argument in arguments if isinstance(argument, xr.DataArray)]
    varied = _varied_parameters(labelled, result)
    if dt is None:
        dt = varied.get("dt", environment.default_dt())
    bounded("dt", dt, above=0)
    gamma = varied.get("gamma", environment.gamma)

    matrices = None
    if environment.stiffness is None:
        potential = [varied.get("anisotropy", environment.anisotropy), varied.get("alpha", environment.alpha)]
    elif np.ndim(environment.stiffness) == 0:
        potential = [varied.get("stiffness", environment.stiffness)]
    else:
        # A matrix does not broadcast, so each point gets the index of its own.
        if result is not None and "stiffness" in varied:
            stack = varied["stiffness"]
        else:
            stack = xr.DataArray(np.asarray(environment.stiffness))
        matrices = stack.values.reshape(-1, *stack.shape[-2:])
        indices = np.arange(len(matrices)).reshape(stack.shape[:-2])
        potential = [xr.DataArray(indices, dims=stack.dims[:-2]) if labelled else indices]

    def on_arrays(*values: Any) -> Any:
        arrays = np.broadcast_arrays(*(np.asarray(value, np.float64) for value in values))
        columns = [array.reshape(-1, 1) for array in arrays]
        argument_columns = columns[: len(arguments)]
        dt_column, gamma_column, *potential_columns = columns[len(arguments) :]
        stiffness, axes = _eigenbasis(potential_columns, matrices)
        modes = make_modes(stiffness, axes, gamma_column, dt_column, environment.transition)
        outputs = function(modes, *argument_columns)
        if len(output_dims) == 1:
            return _unflattened(outputs, arrays[0].shape)
        return tuple(_unflattened(output, arrays[0].shape) for output in outputs)

    # The arguments go first, so that the result has its dimensions in their order.
    inputs = [*arguments, dt, gamma, *potential]
    inputs = [value if isinstance(value, xr.DataArray) else np.asarray(value) for value in inputs]
    return xr.apply_ufunc(on_arrays, *inputs, output_core_dims=output_dims, keep_attrs=False)


def _varied_parameters(labelled: list[xr.DataArray], result: xr.Dataset | None) -> dict[str, Any]:
    """The values that replace the environment's own: the arguments' coordinates, and a result's parameters."""
    varied = {}
    for argument in labelled:
        for coordinate in argument.coords:
            varied[str(coordinate).removeprefix("environment.")] = argument[coordinate]
    if result is not None:
        for name in DEMAND_STATISTICS:
            values = stored(result, "environment", name)
            if values is not None:
                varied[name] = values
    elif "stiffness_index" in varied:
        raise InputError(
            "the data span several stiffness matrices, which one variable does not carry: pass the whole result, "
            "as in ceiling(data)."
        )
    return varied


def _eigenbasis(potential: list[np.ndarray], matrices: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """That of M. The columns are anisotropy and alpha, or a scalar stiffness, or an index into `matrices`."""
    if len(potential) == 2:
        anisotropy, alpha = potential
        return paper_axes(anisotropy[:, 0], alpha[:, 0])
    if matrices is None:
        return np.linalg.eigh(potential[0][..., None])
    indices = potential[0][:, 0].astype(int)
    return np.linalg.eigh(matrices[indices])


def _unflattened(output: np.ndarray, shape: tuple[int, ...]) -> Any:
    array = output.reshape(shape + output.shape[1:])
    return array if array.ndim else array[()]  # A plain number, if the inputs were.


def stationary_covariance(environment: OrnsteinUhlenbeck, dt: ArrayLike | None = None) -> Any:
    """The covariance of the demand as it is stepped. It tends to Γ M⁻¹ as dt falls.

    Args:
        environment: an `OrnsteinUhlenbeck` or a `HeavyTailed`.
        dt: the time step, a number or an array. By default the environment's own.

    Returns:
        An array of shape (..., metabolites, metabolites), which is a DataArray if an input is.

    Examples:
        >>> line = le.OrnsteinUhlenbeck(gamma=0.1, stiffness=2.0, transition="exact")
        >>> le.theory.stationary_covariance(line).round(4).tolist()
        [[0.05]]
    """
    dims = ("metabolite", "other_metabolite")
    return over_points(lambda modes: modes.matrix(modes.variance), environment, dt, output_dims=(dims,))
