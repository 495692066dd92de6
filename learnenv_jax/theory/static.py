"""The learning circuit under a constant demand."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.learning import LearningCircuit
from ..errors import InputError
from ..model import Value
from ..support.checks import bounded, brief
from ..support.tracing import working_in
from .coverage import find_mismatch


class FixedPoint(NamedTuple):
    """`offset` is P - D. Where regulators are redundant, `activity` is one of several solutions."""

    activity: Value
    production: Value
    offset: Value


def regulation_of(circuit: Any) -> np.ndarray:
    """σ in float64, for a learning circuit that follows the paper's equation."""
    # Where a circuit starts, and what it reports, do not matter to its fixed points.
    if mismatch := find_mismatch(circuit, LearningCircuit, ignoring=("init", "activity")):
        raise InputError(
            f"circuit={brief(circuit)} is outside this theory, which {mismatch.reason()}: use a LearningCircuit."
        )
    extensions = (circuit.nonlinearity, circuit.copies, circuit.activators)
    if not circuit.self_activation or any(extension is not None for extension in extensions):
        raise InputError(
            f"circuit={brief(circuit)} is outside this theory: "
            "use a LearningCircuit with self-activation and the default rectifier, and without copies or activators."
        )
    with working_in(np.dtype("float64")):
        return np.asarray(circuit.regulation(), np.float64)


def _demand(demand: Value, metabolites: int) -> Value:
    values = bounded("demand", demand, above=0)
    if values.ndim and values.shape[-1] != metabolites:
        raise InputError(f"demand={brief(values)} does not fit {metabolites} metabolite(s): give one value for each.")
    if values.ndim and isinstance(demand, xr.DataArray):
        return demand
    return values * np.ones(metabolites)


def static_fixed_point(circuit: LearningCircuit, demand: ArrayLike = 1.0) -> FixedPoint:
    """Where the circuit settles, with no floor: the maximum of `lyapunov_function` over activities ≥ 0.

    Args:
        circuit: a `LearningCircuit` with self-activation and the default rectifier.
        demand: the constant demand, a positive number or shape (..., metabolites).

    Returns:
        A named tuple of `activity`, shape (..., regulators), and of `production` and `offset`, which is P - D,
        both of shape (..., metabolites).

    Examples:
        >>> circuit = le.LearningCircuit(le.ring(2), kappa=0.02)
        >>> le.theory.static_fixed_point(circuit, [1.0, 2.0]).production.round(3).tolist()
        [0.98, 1.96]
    """
    from scipy.optimize import nnls

    sigma = regulation_of(circuit)

    def solve(demand: np.ndarray, kappa: float, set_point: float) -> tuple[np.ndarray, ...]:
        # The dual is a least-distance problem, which non-negative least squares solves exactly.
        needs = set_point * sigma.sum(axis=1) - kappa
        matrix = np.vstack([-(sigma / np.sqrt(demand)).T, needs])
        target = np.append(np.zeros_like(demand), 1)
        weights, _ = nnls(matrix, target)
        activity = weights / (1 - needs @ weights)
        production = activity @ sigma
        return activity, production, production - demand

    solved = xr.apply_ufunc(
        np.vectorize(solve, signature="(i),(),()->(r),(i),(i)"),
        _demand(demand, sigma.shape[1]),
        circuit.kappa,
        circuit.set_point,
        input_core_dims=[["metabolite"], [], []],
        output_core_dims=[["regulator"], ["metabolite"], ["metabolite"]],
    )
    return FixedPoint(*solved)


def lyapunov_function(circuit: LearningCircuit, activity: ArrayLike, demand: ArrayLike = 1.0) -> Any:
    """F = -Σ (P - x₀D)²/(2D) - κ Σ a, which never falls under a constant demand.

    Args:
        circuit: a `LearningCircuit` with self-activation and the default rectifier.
        activity: the activities a, shape (..., regulators).
        demand: the constant demand, a positive number or shape (..., metabolites).

    Returns:
        F, with the leading shape or labels of the arguments.

    Examples:
        >>> circuit = le.LearningCircuit(le.ring(2), kappa=0.02)
        >>> round(float(le.theory.lyapunov_function(circuit, [1.0, 1.0])), 3)
        -0.04
    """
    sigma = regulation_of(circuit)

    def value(activity: Any, demand: Any, kappa: Any, set_point: Any) -> Any:
        activity = np.asarray(activity, np.float64)
        mismatch = activity @ sigma - np.asarray(set_point)[..., None] * demand
        return -np.sum(mismatch**2 / (2 * demand), axis=-1) - kappa * activity.sum(axis=-1)

    arguments = activity, _demand(demand, sigma.shape[1]), circuit.kappa, circuit.set_point
    return xr.apply_ufunc(value, *arguments, input_core_dims=[["regulator"], ["metabolite"], [], []])
